"""The experiments. Each is a value that names all its settings, and `compute_numbers` gives its raw numbers."""

import math
from collections import deque
from dataclasses import dataclass
from statistics import fmean, stdev

import numpy as np

from benchmarks.performance.trials import draw_trial
from stratci_sdk import Table, Trial
from stratci_sdk.errors import StratciError
from stratci_sdk.population import Population
from stratci_sdk.request import Request
from stratci_sdk.simulation import Simulation, run_simulation

SEED = 1


@dataclass(frozen=True)
class MethodSetting:
    method: str
    options: tuple[tuple[str, str], ...] = ()
    effort: float = 1

    def build_keywords(self, **extra_options):
        return {"method": self.method, "options": dict(self.options) | extra_options, "effort": self.effort}


@dataclass(frozen=True)
class SimulatedExperiment:
    """Random allocations of one population. Every setting sees the same ones."""

    population: Population
    setting: MethodSetting
    replications: int

    def compute_numbers(self, executor):
        simulation = Simulation(self.population, (self.setting.build_keywords(),), self.replications, SEED, exact=False)
        (summary,) = deque(run_simulation(simulation, executor), maxlen=1).pop().summaries
        return {
            "width": summary.mean_width.value,
            "width_error": summary.mean_width.error,
            "coverage": summary.coverage.value,
            "gap": summary.mean_gap,
            "settled": summary.settled,
        }


@dataclass(frozen=True)
class BalancedExperiment:
    """Equal strata with equal arms, and a new population in each replication."""

    subjects: int
    effects: tuple[float, ...]
    setting: MethodSetting
    replications: int

    def compute_numbers(self, executor):
        generator, size = np.random.default_rng([SEED, self.subjects]), self.subjects // len(self.effects)
        requests = []
        for _ in range(self.replications):
            tables = [draw_table(size, round(effect * size), generator) for effect in self.effects]
            trial = draw_trial(Population(tables, [size // 2] * len(tables)), generator)
            requests.append(Request(trial, **self.setting.build_keywords()))
        return summarize_requests(requests, executor)


@dataclass(frozen=True)
class ObservedExperiment:
    """One trial's interval, in subjects."""

    trial: Trial
    setting: MethodSetting

    def compute_numbers(self, executor):
        (result,) = _run_requests([Request(self.trial, **self.setting.build_keywords())], executor)
        return {"ends": [round(end * result.subjects, 6) for end in result.interval], "settled": result.settled}


def draw_table(subjects, effect, generator):
    """Return a table in which `effect` subjects benefit.

    The others have Bernoulli(1/2) outcomes if treated, and a permutation of those outcomes if not.
    """
    others = subjects - effect
    events = int(generator.binomial(others, 0.5))
    both = int(generator.hypergeometric(events, others - events, events))
    return Table(both, effect + events - both, events - both, others - 2 * events + both)


def summarize_widths(widths):
    return {"width": fmean(widths), "width_error": stdev(widths) / math.sqrt(len(widths))}


def summarize_requests(requests, executor):
    results = _run_requests(requests, executor)
    widths = [result.interval.upper - result.interval.lower for result in results]
    return summarize_widths(widths) | {"settled": fmean(result.settled for result in results)}


def _run_requests(requests, executor):
    results = [result for _, result in executor.run(requests)]
    for result in results:
        if isinstance(result, StratciError):
            raise result
    return results
