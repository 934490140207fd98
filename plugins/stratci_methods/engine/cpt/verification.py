"""Combines the P-values of one given table for each stratum: by bounds first, and exactly near the threshold."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from stratci_methods.engine.cpt.curve_factory import compute_log_floors
from stratci_methods.engine.cpt.exhaustive_curve import TailBounds
from stratci_methods.engine.cpt.p_value_curve import compute_precise_log
from stratci_methods.engine.cpt.rule import Rule
from stratci_methods.engine.distributions.contrast import Acceptance, Contrast
from stratci_methods.engine.distributions.direct_sums import DirectSums
from stratci_methods.engine.distributions.exact_test import ExactTest
from stratci_methods.engine.exhaustive.options import get_statistic, has_exact_tails, uses_exact_estimate_test
from stratci_methods.engine.exhaustive.randomization import ExhaustiveTest
from stratci_methods.engine.inversion.confidence_set import SIDES
from stratci_methods.engine.numerics import Floats
from stratci_methods.engine.work import run_to_completion
from stratci_sdk import Alternative, Problem, Stratum, Table

_MAX_MICROSECONDS = 50_000  # for one table's direct sum
_MAX_EXACT_CELLS, _MAX_PRECISE_CELLS = 300_000, 3e7
_MAX_PRECISE_SUBJECTS = 1000  # beyond this the counts of allocations overflow
_WIDENING = np.array([1 + 1e-12, 1 - 1e-12])  # of a log P-value


def is_kept_by_combiner(problem: Problem, tables: Sequence[Table], rule: Rule) -> bool | None:
    """Return whether `rule` keeps `tables`, one for each stratum, or None if that cannot be decided."""
    strata, floors = problem.trial.strata, np.array(compute_log_floors(problem))
    logs = _bound_log_p_values(problem, tables)  # a lower and an upper bound for each stratum

    def decide_by_bounds() -> bool | None:
        if rule.score_lower(np.maximum(logs[:, 0], floors)).sum() > rule.keep_threshold:
            return True
        return False if rule.score_upper(logs[:, 1]).sum() <= rule.drop_threshold else None

    exact = []
    for k, (stratum, table) in enumerate(zip(strata, tables, strict=True)):
        if (kept := decide_by_bounds()) is not None:
            return kept
        if (p_value := _compute_exact_p_value(problem, k, table)) is not None:
            exact.append(p_value)
            logs[k] = compute_precise_log(p_value) * _WIDENING
        elif uses_exact_estimate_test(problem) and _is_small_enough(table, _MAX_PRECISE_CELLS):
            logs[k] = run_to_completion(DirectSums(stratum, problem.alternative).compute_log_p_value(table)) * _WIDENING
    kept = decide_by_bounds()
    return rule.break_tie(exact) if kept is None and len(exact) == len(strata) else kept


def _bound_log_p_values(problem: Problem, tables: Sequence[Table]) -> Floats:
    """Bound each table's log P-value by the tails of the estimate, which can be computed at any size."""

    def bound_log_tails(alternative: Alternative) -> Floats:
        tail_bounds = [_bound_tail(*pair, alternative) for pair in zip(problem.trial.strata, tables, strict=True)]
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.clip(tail_bounds, 0.0, 1.0)))

    if uses_exact_estimate_test(problem):
        return bound_log_tails(problem.alternative)
    if has_exact_tails(problem) and (bounds := TailBounds.from_statistic(get_statistic(problem.options))):
        smaller = np.minimum(*map(bound_log_tails, SIDES))
        return np.column_stack([bounds.lower(smaller[:, 0]), bounds.upper(smaller[:, 1])])
    return np.tile([-np.inf, 0.0], (len(tables), 1))


def _bound_tail(stratum: Stratum, table: Table, alternative: Alternative) -> tuple[float, float]:
    tails, choice = DirectSums(stratum, alternative), np.array([table])
    if run_to_completion(tails.is_certain(table)):
        return 1.0, 1.0
    if tails.estimate_microseconds(choice)[0] <= _MAX_MICROSECONDS:
        p_value = float(run_to_completion(tails.compute_p_values(choice))[0])
        return p_value - tails.allowance, p_value + tails.allowance
    contrast = Contrast([stratum])
    acceptance = Acceptance.from_contrast(contrast, table.effect, alternative)
    test = ExactTest(contrast)
    return run_to_completion(test.bound_p_value_below(choice, acceptance, scale=1e-6, tolerance=1e-4)), 1.0


def _compute_exact_p_value(problem: Problem, k: int, table: Table) -> Fraction | None:
    stratum = problem.trial.strata[k]
    if not uses_exact_estimate_test(problem):
        test = ExhaustiveTest([stratum], problem.alternative, problem.options, k)
        return run_to_completion(test.compute_p_value([table]))
    if not _is_small_enough(table, _MAX_EXACT_CELLS):
        return None
    return run_to_completion(DirectSums(stratum, problem.alternative).compute_exact_p_value(table))


def _is_small_enough(table: Table, max_cells: float) -> bool:
    return table.subjects <= _MAX_PRECISE_SUBJECTS and math.prod(size + 1 for size in table[:3]) <= max_cells
