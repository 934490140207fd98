"""Runs a simulation on an executor, as a generator of updates."""

import hashlib
import time
from collections import Counter, deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import TypeAlias

from stratci_sdk.errors import InputError, StratciError
from stratci_sdk.executor import Executor
from stratci_sdk.simulation.enrolment import DrawnTrial
from stratci_sdk.simulation.outcomes import Outcome, outcome_to_trial
from stratci_sdk.simulation.probe import MISSING_RESULTS_ERROR, add_trial_context, probe_settings
from stratci_sdk.simulation.score import Refusal, Score, score_update
from stratci_sdk.simulation.setup import Simulation, is_common_to_strata
from stratci_sdk.simulation.source import TrialSource
from stratci_sdk.simulation.summary import Summary, Tally
from stratci_sdk.update import Update

_STRATA_PER_ROUND = 500_000
_NEW_SUBJECTS_PER_ROUND = 1_000_000
_MIN_ROUND_SIZE = 64
_TALLY_BATCH_SIZE = 64
_NOTHING_TO_COMPARE = Refusal("no stratum has both treated and control subjects, so there is nothing to compare")


@dataclass(frozen=True)
class SimulationUpdate:
    """The first `done` replications, or the first `done` outcomes of an exact sum."""

    simulation: Simulation
    exact: bool
    done: int
    total: int
    #: One for each of the settings, or none while nothing is done.
    summaries: tuple[Summary, ...] = ()
    seconds: float = 0.0

    @property
    def finished(self) -> bool:
        return self.done == self.total


@dataclass(frozen=True)
class SimulationLimits:
    """Bounds on a simulation's update rate and memory. They do not affect its result."""

    update_interval_seconds: float = 0.2
    #: The default is about 200 MB. Probable outcomes come early, so they are the ones cached.
    max_cached_scores: int = 500_000
    max_round_size: int = 4096


_DEFAULT_LIMITS = SimulationLimits()


def run_simulation(
    simulation: Simulation,
    executor: Executor,
    source: TrialSource | None = None,
    limits: SimulationLimits = _DEFAULT_LIMITS,
) -> Generator[SimulationUpdate, None, None]:
    """Yield the updates of `simulation`. The first precedes any work, and the last is `finished`.

    An outcome that a method refuses is counted as having no interval. Bad settings and any other failure are raised.
    """
    first = SimulationUpdate(simulation, simulation.is_exact, 0, simulation.total)
    started = sent_at = time.monotonic()
    yield first
    runner, sent = _SimulationRunner(simulation, executor, source or TrialSource(simulation.population), limits), 0
    with closing(runner.run_rounds()) as steps:
        for done in steps:
            now = time.monotonic()
            if done < first.total and (now - sent_at >= limits.update_interval_seconds or done > sent == 0):
                sent, sent_at = done, now
                yield replace(first, done=done, summaries=runner.make_summaries(), seconds=now - started)
    yield replace(first, done=first.total, summaries=runner.make_summaries(), seconds=time.monotonic() - started)


@dataclass(eq=False, slots=True)
class _Scores:
    """One outcome's scores so far, by the index of the settings. Trials of new subjects do not share scores."""

    drawn: DrawnTrial | None = None
    rows: dict[int, Score | Refusal] = field(default_factory=dict)


#: The outcomes that need an analysis, each with the scores that it fills.
_Unscored: TypeAlias = list[tuple[Outcome, list[_Scores]]]


class _SimulationRunner:
    """Tallies outcomes in the order drawn, since order of completion would favour the fast analyses."""

    def __init__(
        self, simulation: Simulation, executor: Executor, source: TrialSource, limits: SimulationLimits
    ) -> None:
        self._simulation, self._executor, self._requests = simulation, executor, simulation.requests
        self._source, self._limits = source, limits
        weight = simulation.population.allocation_count if simulation.is_exact else None
        self._tallies = [Tally(example, weight) for example in probe_settings(simulation, executor, source)]
        self._cache: dict[bytes, _Scores] = {}
        self._pending: deque[tuple[_Scores, int]] = deque()
        self._done = 0

    def run_rounds(self) -> Generator[int, None, None]:
        """Yield the number of outcomes tallied, after each analysis. Rounds bound the memory and the update latency."""
        simulation, population = self._simulation, self._simulation.population
        size = min(_STRATA_PER_ROUND // len(population.tables), self._limits.max_round_size)
        if simulation.enrolment:
            trials = self._source.draw_trials(simulation.enrolment, simulation.seed, simulation.total)
            size = max(_MIN_ROUND_SIZE, min(_NEW_SUBJECTS_PER_ROUND // population.subjects, size))
            while self._done < simulation.total:
                new = yield from self._enqueue_trials(islice(trials, size))
                yield from self._run_round(new)
            return
        if simulation.is_exact:
            outcomes = self._source.enumerate_outcomes()
        else:
            outcomes = ((drawn, 1) for drawn in self._source.draw_outcomes(simulation.seed, simulation.total))
        for _ in range(0, simulation.total, size := max(_MIN_ROUND_SIZE, size)):
            yield from self._run_round(self._enqueue_outcomes(islice(outcomes, size)))

    def make_summaries(self) -> tuple[Summary, ...]:
        return tuple(tally.make_summary() for tally in self._tallies if self._done)

    def _enqueue_outcomes(self, outcomes: Iterable[tuple[Outcome, int]]) -> _Unscored:
        """Queue the outcomes to be counted, and return those that need analysing."""
        new: dict[bytes, tuple[Outcome, _Scores]] = {}
        for outcome, weight in outcomes:
            key = hashlib.sha256(repr(outcome).encode()).digest()
            scores = self._cache[key] if key in self._cache else new.setdefault(key, (outcome, _Scores()))[1]
            self._pending.append((scores, weight))
        if len(self._cache) * len(self._requests) < self._limits.max_cached_scores:
            self._cache.update((key, scores) for key, (_, scores) in new.items())
        return [(outcome, [scores]) for outcome, scores in new.values()]

    def _enqueue_trials(self, trials: Iterator[DrawnTrial]) -> Generator[int, None, _Unscored]:
        """As `_enqueue_outcomes`. Trials with the same counts share an analysis, though their true values differ."""
        new: dict[Outcome, list[_Scores]] = {}
        for trial in trials:
            self._pending.append((scores := _Scores(trial), 1))
            if trial.outcome is None:
                scores.rows.update(dict.fromkeys(range(len(self._requests)), _NOTHING_TO_COMPARE))
            else:
                new.setdefault(trial.outcome, []).append(scores)
            yield self._done  # a large trial takes a while to draw, and the caller may want to stop
        return list(new.items())

    def _run_round(self, new: _Unscored) -> Iterator[int]:
        if new:
            yield from self._score_outcomes(new)
        yield from self._tally_ready_scores()
        if self._pending:
            raise StratciError(MISSING_RESULTS_ERROR)

    def _score_outcomes(self, new: _Unscored) -> Iterator[int]:
        trials = (replace(outcome_to_trial(outcome), context=self._simulation.trial_context) for outcome, _ in new)
        requests = (replace(request, trial=trial) for trial in trials for request in self._requests)
        with closing(self._executor.run(requests)) as finished:
            for request_index, result in finished:
                index, row = divmod(request_index, len(self._requests))
                outcome, sharing = new[index]
                for scores in sharing:
                    if isinstance(result, InputError):  # the settings have passed, so the counts are the cause
                        scores.rows[row] = Refusal(result.problem)
                    elif isinstance(result, StratciError):
                        raise add_trial_context(result, self._requests[row], outcome_to_trial(outcome))
                    else:
                        scores.rows[row] = score_update(result, self._get_true_value(row, scores.drawn, result))
                yield from self._tally_ready_scores()

    def _get_true_value(self, row: int, drawn: DrawnTrial | None, update: Update) -> float:
        if drawn is None or is_common_to_strata(update.estimand):
            return self._simulation.true_values[row]
        return drawn.compute_true_value(update)

    def _tally_ready_scores(self) -> Iterator[int]:
        """Tally the completed scores at the head of the queue, in batches so that the caller can cancel."""
        while True:
            weights: Counter[_Scores] = Counter()
            while self._is_next_scored() and len(weights) < _TALLY_BATCH_SIZE:
                scores, weight = self._pending.popleft()
                weights[scores] += weight
                self._done += 1
            for scores, weight in weights.items():
                for row, tally in enumerate(self._tallies):
                    tally.add_score(scores.rows[row], weight)
            yield self._done
            if not self._is_next_scored():
                return

    def _is_next_scored(self) -> bool:
        return bool(self._pending) and len(self._pending[0][0].rows) == len(self._requests)
