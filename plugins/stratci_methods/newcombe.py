"""Yan and Su's (2010) stratified Newcombe interval with Mantel-Haenszel weights, as SAS's PROC FREQ has it."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from stratci_methods.cmh import MantelHaenszelWeighted, compute_weighted_risks
from stratci_methods.engine.numerics import Floats
from stratci_methods.wald import check_mantel_fleiss, compute_normal_quantile
from stratci_sdk import Alternative, Bounds, Interval, Method, Notice, Problem, Step, hookimpl

_CONSTANT_ARM = Notice(
    "constant-arm",
    "In one arm the outcomes do not vary within any stratum, which leaves the level of its Wilson limits undefined. "
    "The level for equal risks in all strata stands in, so other software may give another interval, or none.",
)


class Newcombe(MantelHaenszelWeighted):
    name = "newcombe"
    summary = "The stratified Newcombe interval for the difference, with Mantel-Haenszel weights."

    def run(self, problem: Problem) -> Iterator[Step]:
        strata, subjects, z = problem.trial.strata, problem.trial.subjects, compute_normal_quantile(problem)
        counts = [(s.treated_events, s.treated_total, s.control_events, s.control_total) for s in strata]
        e1, m, e0, c = np.array(counts, dtype=float).T
        weights = np.array(self.weights(problem.trial))
        weights /= weights.sum()
        treated, control = compute_weighted_risks(strata)

        def compute_end(z: float) -> float:
            """Return the upper end, or the lower one if `z` is negative."""
            variance = _compute_variance_at_limit(e1, m, weights, z) + _compute_variance_at_limit(e0, c, weights, -z)
            return subjects * min(max(treated - control + z * math.sqrt(variance), -1), 1)

        lower = -subjects if problem.alternative == Alternative.LESS else compute_end(-z)
        upper = subjects if problem.alternative == Alternative.GREATER else compute_end(z)
        interval = Interval(lower, upper)
        is_undefined = len(strata) > 1 and (_is_constant(e1, m) or _is_constant(e0, c))
        yield Bounds(interval, interval, notices=(_CONSTANT_ARM,) * is_undefined + check_mantel_fleiss(strata))


def _compute_variance_at_limit(events: Floats, totals: Floats, weights: Floats, z: float) -> float:
    """Return the variance of an arm's weighted risk at its upper Wilson limit, or its lower one if `z` is negative."""
    variances = 1 if _is_constant(events, totals) else events * (totals - events) / totals**2
    spreads = weights * np.sqrt(variances / totals)
    # Weighted limits add standard errors, not variances, so each stratum's limit takes a smaller quantile.
    z *= math.sqrt(spreads @ spreads) / spreads.sum()
    limit = weights @ _compute_wilson_limits(events, totals, z)
    complement = weights @ _compute_wilson_limits(totals - events, totals, -z)  # 1 - limit, with no cancellation
    return float(limit * complement * (weights**2 / totals).sum())


def _compute_wilson_limits(events: Floats, totals: Floats, z: float) -> Floats:
    """Return the upper root of Wilson's quadratic; or for negative `z` the lower, from their product, so 0 is exact."""
    upper = (events + z**2 / 2 + abs(z) * np.sqrt(events * (totals - events) / totals + z**2 / 4)) / (totals + z**2)
    return upper if z >= 0 else events**2 / (totals * (totals + z**2) * upper)


def _is_constant(events: Floats, totals: Floats) -> bool:
    return not (events * (totals - events)).any()


@hookimpl
def register_methods(register: Callable[[Method], None]) -> None:
    register(Newcombe())
