"""Builds each stratum's P-value curve, of the type that its test needs, with its initial bounds."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.cpt.estimate_curve import DEFAULT_LIMITS, CurveLimits, EstimateCurve
from stratci_methods.engine.cpt.exhaustive_curve import ExhaustiveCurve, TailBounds, TwoTailedCurve
from stratci_methods.engine.cpt.p_value_curve import PValueCurve, compute_log_floor
from stratci_methods.engine.cpt.rule import Rule
from stratci_methods.engine.distributions.contrast import Box, Contrast
from stratci_methods.engine.exhaustive.options import get_statistic, has_exact_tails, uses_exact_estimate_test
from stratci_methods.engine.exhaustive.randomization import ExhaustiveTest
from stratci_methods.engine.inversion.confidence_set import ENDS, SIDES
from stratci_methods.engine.numerics import Floats, expand_counts
from stratci_methods.engine.tables.variance import Plane, VarianceBound
from stratci_methods.engine.tail_bounds.chernoff import bound_log_tail
from stratci_methods.engine.work import Task
from stratci_methods.statistics import EqualTailed
from stratci_sdk import Allocation, Alternative, Problem, Stratum

_MAX_EFFORT_IF_TOO_LARGE = 0.1  # spent on the other strata, when one is too large to enumerate
_MAX_SUBJECTS_FOR_WHOLE, _MIN_ALPHA_FOR_WHOLE = 300, 1e-4


def can_compute_whole_curves(problem: Problem, rule: Rule) -> bool:
    """Return whether exact curves cost little more than initial bounds, which a tiny alpha or a margin needs anyway."""
    is_usual = problem.margin is None and problem.alpha >= _MIN_ALPHA_FOR_WHOLE and not rule.is_unbounded
    if not (is_usual and problem.trial.subjects <= _MAX_SUBJECTS_FOR_WHOLE and uses_exact_estimate_test(problem)):
        return False
    return all(DEFAULT_LIMITS.can_compute_all_entries(stratum, rule) for stratum in problem.trial.strata)


def compute_log_floors(problem: Problem) -> list[float]:
    return [compute_log_floor(stratum, problem.options.get("draws")) for stratum in problem.trial.strata]


def build_curves(
    problem: Problem, rule: Rule, *, whole: bool = False, limits: CurveLimits = DEFAULT_LIMITS
) -> Task[list[PValueCurve]]:
    """Build a curve for each stratum of `problem`. Equal strata share one, unless their P-values are simulated."""
    strata = [replace(stratum, label="") for stratum in problem.trial.strata]
    if problem.options.get("draws") is not None:
        return (yield from _build_exhaustive_curves(strata, problem, rule))
    distinct = list(dict.fromkeys(strata))
    curves: list[PValueCurve] = []
    if whole:  # requires `can_compute_whole_curves`
        for stratum in distinct:
            curves.append(EstimateCurve(stratum, problem.alternative, rule, np.zeros(stratum.subjects + 1), limits))
            yield from curves[-1].compute_all_entries()
    elif uses_exact_estimate_test(problem):
        bounds = yield from compute_chernoff_log_bounds(distinct, problem.alternative)
        for stratum in distinct:
            curves.append(EstimateCurve(stratum, problem.alternative, rule, bounds[stratum], limits))
            yield costs.estimate_work(overhead=15)
    else:
        curves = yield from _build_exhaustive_curves(distinct, problem, rule)
    by_stratum = dict(zip(distinct, curves, strict=True))
    return [by_stratum[stratum] for stratum in strata]


def sum_exhaustive_effort(curves: Sequence[PValueCurve]) -> float:
    """Return the effort to enumerate the tables of those `curves` that have no other way to drop an effect."""
    return sum(curve.effort for curve in dict.fromkeys(curves) if type(curve) is ExhaustiveCurve)


def _build_exhaustive_curves(strata: Sequence[Stratum], problem: Problem, rule: Rule) -> Task[list[PValueCurve]]:
    statistic, draws = get_statistic(problem.options), problem.options.get("draws")
    tail_bounds, log_tails = TailBounds.from_statistic(statistic) if has_exact_tails(problem) else None, {}
    for side in SIDES if tail_bounds else ():
        log_tails[side] = yield from compute_chernoff_log_bounds(strata, side)
    counts_allocations = type(statistic) is EqualTailed or not getattr(statistic, "gives_p_values", False)
    curves: list[ExhaustiveCurve] = []
    for k, stratum in enumerate(strata):
        test = ExhaustiveTest([stratum], problem.alternative, problem.options, k)
        floor = compute_log_floor(stratum, draws)
        denominator = None
        if counts_allocations and not test.is_too_large:
            denominator = Allocation.of(stratum).count if draws is None else draws + 1
        if tail_bounds:
            tails = {side: log_tails[side][stratum] for side in SIDES}
            curves.append(TwoTailedCurve(stratum, rule, test, floor, denominator, tail_bounds, tails))
        else:
            curves.append(ExhaustiveCurve(stratum, rule, test, floor, denominator))
        yield costs.estimate_work(overhead=300 + 20 * min(stratum.subjects, 400))
    if sum_exhaustive_effort(curves) == math.inf:
        for curve in curves:
            curve.effort = curve.effort if curve.effort <= _MAX_EFFORT_IF_TOO_LARGE / len(curves) else math.inf
    return list(curves)


def compute_chernoff_log_bounds(strata: Sequence[Stratum], alternative: Alternative) -> Task[dict[Stratum, Floats]]:
    """Bound each stratum's log P-value at every effect, with the variance under a few planes that all strata share.

    Proofs, "Real arguments" and "The largest variance": V is `variances`, D `distances`, and x each `price`.
    """
    contrast = Contrast(strata)
    variance_bound = VarianceBound(contrast, Box.from_contrast(contrast))
    yield costs.estimate_work(overhead=300 + 15 * len(strata))
    stratum_of, entry = expand_counts(contrast.subjects + 1)
    effects = (contrast.min_totals[0] - contrast.max_totals[1])[stratum_of] + entry
    variances = np.full(len(effects), np.inf)
    for price in np.linspace(-1.5, 1.5, 13) * np.median(contrast.sampling_factor * contrast.spans**2):
        heights = variance_bound.compute_stratum_heights(Plane(0.0, price, 0.0))
        np.minimum(variances, heights[stratum_of] + price * effects, out=variances)
        yield costs.estimate_work(overhead=60, rows=len(strata), elements=len(effects))
    estimates = contrast.treated_step * contrast.treated_events - contrast.control_step * contrast.control_events
    excess = estimates[stratum_of] - effects
    distances = {Alternative.TWO_SIDED: np.abs(excess), Alternative.GREATER: excess, Alternative.LESS: -excess}
    sides = len(ENDS[alternative])
    distance = distances[alternative] - 1e-14 * contrast.subjects[stratum_of]
    spans, skews = contrast.spans[stratum_of], contrast.skews[stratum_of]
    bounds = bound_log_tail(variances, spans, distance, sides, skews / spans)
    yield costs.estimate_work(overhead=50, lookups=2.5 * len(effects))
    return dict(zip(contrast.strata, np.split(bounds, np.cumsum(contrast.subjects + 1)[:-1]), strict=True))
