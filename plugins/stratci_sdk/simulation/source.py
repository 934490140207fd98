"""Where a simulation's trials come from."""

from collections.abc import Iterator
from itertools import islice

from stratci_sdk.population import Population
from stratci_sdk.simulation.enrolment import DrawnTrial, Enrolment, draw_trials
from stratci_sdk.simulation.outcomes import Outcome, draw_outcomes, enumerate_outcomes


class TrialSource:
    """Generates trials in the caller's thread. A server's subclass has its workers compute the same ones."""

    def __init__(self, population: Population) -> None:
        self.population = population

    def enumerate_outcomes(self) -> Iterator[tuple[Outcome, int]]:
        return enumerate_outcomes(self.population)

    def draw_outcomes(self, seed: int, count: int) -> Iterator[Outcome]:
        return islice(draw_outcomes(self.population, seed), count)

    def draw_trials(self, enrolment: Enrolment, seed: int, count: int) -> Iterator[DrawnTrial]:
        return islice(draw_trials(self.population, enrolment, seed), count)
