"""Distinguishes invalid settings from refused counts, though both are an `InputError`.

Invalid settings are refused for any counts. So once some trial of this design has a result with them, every later
refusal is due to the outcome. The trials go to the executor, since a server's main process runs no plugin.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain

from stratci_sdk.errors import InputError, PluginError, StratciError
from stratci_sdk.executor import Executor
from stratci_sdk.population import Population
from stratci_sdk.request import Request
from stratci_sdk.simulation.outcomes import outcome_to_trial
from stratci_sdk.simulation.setup import Simulation, prefix_settings_errors
from stratci_sdk.simulation.source import TrialSource
from stratci_sdk.trial import Stratum, Trial
from stratci_sdk.update import Update

MISSING_RESULTS_ERROR = "the executor ended before it had answered every analysis"
_PROBE_COUNT = 8
_PROBE_EFFORT = 1e-9
_MIN_STRATA_FOR_SCREENING = 100
_SMALL_TRIAL = Trial.from_counts([(2, 3, 1, 3), (1, 3, 1, 3)])


def probe_settings(simulation: Simulation, executor: Executor, source: TrialSource) -> list[Update]:
    """Return a result at minimal effort for each of the settings. Raises the error of any that every trial fails."""
    failed_rows = _screen_settings(simulation, executor)
    other_rows = [row for row in range(len(simulation.requests)) if row not in failed_rows]
    drawn = list(dict.fromkeys(source.draw_outcomes(0, _PROBE_COUNT)))
    updates: dict[int, Update] = {}
    for rows in filter(None, [*([row] for row in failed_rows), other_rows]):
        for row, result in _run_probes(simulation, rows, outcome_to_trial(drawn[0]), executor).items():
            if isinstance(result, InputError):
                others = chain(map(outcome_to_trial, drawn[1:]), _make_nondegenerate_trials(simulation.population))
                updates[row] = _retry_settings(simulation, row, result, others, executor)
            else:
                updates[row] = result
    return [updates[row] for row in sorted(updates)]


def add_trial_context(error: StratciError, request: Request, trial: Trial) -> StratciError:
    """Return `error`, extended with `trial` if it is a `PluginError`, so that the author can reproduce it."""
    if isinstance(error, PluginError):
        return PluginError(f"{error} (simulating {request.method} on {trial!r})")
    return error


def _screen_settings(simulation: Simulation, executor: Executor) -> list[int]:
    """Return the rows that fail on a small trial, to be probed first, since a probe of many strata is slow."""
    if len(simulation.population.tables) < _MIN_STRATA_FOR_SCREENING or len(simulation.requests) == 1:
        return []
    trial = replace(_SMALL_TRIAL, context=simulation.trial_context)
    requests = (replace(request, trial=trial, effort=_PROBE_EFFORT) for request in simulation.requests)
    with closing(executor.run(requests)) as finished:
        return sorted(row for row, result in finished if isinstance(result, StratciError))


def _retry_settings(
    simulation: Simulation, row: int, refusal: InputError, trials: Iterable[Trial], executor: Executor
) -> Update:
    """Return the first result for the settings at `row` on any of `trials`, or raise the last refusal."""
    problems = {refusal.problem}
    for trial in trials:
        if not isinstance(result := _run_probes(simulation, [row], trial, executor)[row], InputError):
            return result
        refusal = result
        problems.add(refusal.problem)
    preamble = "every trial that was tried with these arm sizes was refused: " if len(problems) > 1 else ""
    with prefix_settings_errors(row):
        raise InputError(preamble + refusal.problem, refusal.field)


def _run_probes(
    simulation: Simulation, rows: list[int], trial: Trial, executor: Executor
) -> dict[int, Update | InputError]:
    trial = replace(trial, context=simulation.trial_context)
    requests = (replace(simulation.requests[row], trial=trial, effort=_PROBE_EFFORT) for row in rows)
    with closing(executor.run(requests)) as finished:
        results = dict(finished)
    if len(results) < len(rows):
        raise StratciError(MISSING_RESULTS_ERROR)
    by_row: dict[int, Update | InputError] = {}
    for index, row in enumerate(rows):
        if not isinstance(result := results[index], Update | InputError):
            raise add_trial_context(result, simulation.requests[row], trial)
        by_row[row] = result
    return by_row


def _make_nondegenerate_trials(population: Population) -> Iterator[Trial]:
    """Yield two trials of the same design, since all outcomes of `population` may be degenerate."""
    strata = sorted(population.design.strata, key=lambda stratum: stratum.has_both_arms)
    for start in (0, 1):
        yield Trial(tuple(_set_half_events(stratum, index % 2) for index, stratum in enumerate(strata, start)))


def _set_half_events(stratum: Stratum, round_up: int) -> Stratum:
    """Give half of each arm the event. Arms round in opposite directions, so that even pairs vary."""
    treated, controls = stratum.treated_total, stratum.control_total
    return Stratum((treated + round_up) // 2, treated, (controls + 1 - round_up) // 2, controls)
