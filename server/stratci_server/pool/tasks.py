"""The long parts of a simulation, other than its analyses: the tasks, and the server's calls of them.

A task depends only on its arguments, so any worker can run it or repeat it. A sequence of draws is split into short
tasks, each of which starts from the state in which the one before left the random generator.
"""

import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import islice
from typing import Any

import numpy as np

from stratci_sdk.errors import InputError, PluginError
from stratci_sdk.estimands import Estimand
from stratci_sdk.plan import resolve_plugins
from stratci_sdk.population import Population
from stratci_sdk.registry import load_registry
from stratci_sdk.request import Request
from stratci_sdk.simulation import enrolment, outcomes
from stratci_sdk.simulation.enrolment import DrawnTrial, Enrolment
from stratci_sdk.simulation.outcomes import DRAW_BATCH_SIZE, Outcome, OutcomeGroup
from stratci_sdk.simulation.setup import prefix_settings_errors
from stratci_sdk.simulation.source import TrialSource

# A task ends at the first of these that it reaches. They bound the wait of other RPCs, and the server's memory.
_SECONDS_PER_TASK = 0.5
_MAX_STRATA_PER_TASK = 100_000
_MAX_DRAWS_PER_TASK = 4096

_RunTask = Callable[[str, Sequence[object]], Iterator[Any]]


class WorkerTrialSource(TrialSource):
    """Draws trials by calling `run_task` with a task's name and arguments, which returns its items."""

    def __init__(self, population: Population, run_task: _RunTask, draws_per_task: int = _MAX_DRAWS_PER_TASK) -> None:
        super().__init__(population)
        self._run_task = run_task
        self._max_draws = min(_MAX_STRATA_PER_TASK // len(population.tables), draws_per_task)
        self._encoded_population = [population.tables, population.treated, population.rates, population.levels]

    def check_names(self, requests: Sequence[Request]) -> None:
        """Raise for a plugin or an option that is unknown, or a value of the wrong type, before any trial is made."""
        settings = [(item.method, item.estimand.value, item.missing, dict(item.options)) for item in requests]
        for index, problem, field in self._run_task("check_names", [settings]):
            with prefix_settings_errors(index):
                raise InputError(problem, field)

    def enumerate_outcomes(self) -> Iterator[tuple[Outcome, int]]:
        groups: defaultdict[int, OutcomeGroup] = defaultdict(list)
        for group, rows, weight in self._run_task("enumerate_outcome_groups", [self._encoded_population]):
            groups[group].append((_decode_outcome(rows), int.from_bytes(weight)))
        yield from outcomes.combine_groups(groups.values())

    def draw_outcomes(self, seed: int, count: int) -> Iterator[Outcome]:
        return map(_decode_outcome, self._run_draw_tasks("draw_outcomes", seed, count))

    def draw_trials(self, enrolment: Enrolment, seed: int, count: int) -> Iterator[DrawnTrial]:
        scheme = enrolment.allocation.value, enrolment.block_size
        for rows, risks, (treated, control) in self._run_draw_tasks("draw_trials", seed, count, *scheme):
            subjects_risks = (Fraction(*treated), Fraction(*control))
            yield DrawnTrial(rows and _decode_outcome(rows), np.frombuffer(risks).reshape(-1, 2), subjects_risks)

    def _run_draw_tasks(self, task: str, seed: int, count: int, *arguments: object) -> Iterator[Any]:
        state = _encode_generator(np.random.default_rng(seed))
        while count:
            for item in self._run_task(task, [self._encoded_population, state, count, self._max_draws, *arguments]):
                if isinstance(item, str):
                    state = item
                else:
                    count -= 1
                    yield item


def _check_names(settings: list[Any]) -> Iterator[object]:
    for index, (method, estimand, missing, options) in enumerate(settings):
        try:
            resolve_plugins(load_registry(), method, Estimand(estimand), missing, options)
        except InputError as error:
            yield index, error.problem, error.field
            return
        except PluginError:
            continue  # its first analysis reports this


def _enumerate_outcome_groups(encoded_population: list[Any]) -> Iterator[object]:
    for group_index, group in enumerate(outcomes.enumerate_outcome_groups(_decode_population(*encoded_population))):
        for outcome, weight in group:
            yield group_index, outcome, weight.to_bytes(weight.bit_length() // 8 + 1)


def _draw_outcomes(encoded_population: list[Any], state: str, count: int, max_draws: int) -> Iterator[object]:
    population, generator = _decode_population(*encoded_population), _decode_generator(state)
    yield from _limit_draws(outcomes.draw_outcomes(population, generator), count, max_draws, DRAW_BATCH_SIZE)
    yield _encode_generator(generator)


def _draw_trials(
    encoded_population: list[Any], state: str, count: int, max_draws: int, *scheme: Any
) -> Iterator[object]:
    population, generator = _decode_population(*encoded_population), _decode_generator(state)
    trials = enrolment.draw_trials(population, Enrolment(*scheme), generator)
    for trial in _limit_draws(trials, count, max_draws, 1):
        yield trial.outcome, trial.risks.tobytes(), [risk.as_integer_ratio() for risk in trial.subjects_risks]
    yield _encode_generator(generator)


TASKS: dict[str, Callable[..., Iterator[object]]] = {
    "check_names": _check_names,
    "enumerate_outcome_groups": _enumerate_outcome_groups,
    "draw_outcomes": _draw_outcomes,
    "draw_trials": _draw_trials,
}


def _limit_draws(draws: Iterator[Any], count: int, max_draws: int, multiple: int) -> Iterator[Any]:
    """Yield `count` draws, or stop at the first multiple of `multiple` after `max_draws` or the time limit."""
    deadline = None
    for draw_count, draw in enumerate(islice(draws, count), 1):
        yield draw
        deadline = deadline or time.monotonic() + _SECONDS_PER_TASK  # the first draw includes setting up
        if draw_count % multiple == 0 and (draw_count >= max_draws or time.monotonic() > deadline):
            return


def _decode_population(tables: Any, treated: Any, rates: Iterable[Any], levels: Iterable[Any]) -> Population:
    return Population(tables, treated, tuple(pair and tuple(pair) for pair in rates), tuple(map(tuple, levels)))


def _decode_outcome(rows: Iterable[Any]) -> Outcome:
    return tuple((tuple(index), copies) for index, copies in rows)


def _encode_generator(generator: np.random.Generator) -> str:
    """Return the state of `generator` as JSON, since its integers are too large for msgpack."""
    return json.dumps(generator.bit_generator.state)


def _decode_generator(state: str) -> np.random.Generator:
    generator = np.random.default_rng()
    generator.bit_generator.state = json.loads(state)
    return generator
