"""Bounds on the P-value of given risks. See "The score test's P-value at given risks" in the proofs."""

import numpy as np

from stratci_methods.engine.chan_zhang.bounds.extreme_outcomes import count_extreme_outcomes
from stratci_methods.engine.chan_zhang.bounds.half_planes import build_half_plane, find_position_range
from stratci_methods.engine.chan_zhang.statistic import TIE_TOLERANCE, RatioScore, ScoreStatistic
from stratci_methods.engine.population.bounds.p_value import (
    ArmBinomials,
    PValueBounds,
    bound_arm_p_value,
    bound_linear_tail,
)
from stratci_methods.engine.population.model import JOINT_SHARE
from stratci_methods.engine.tail_bounds.chernoff import compute_tail_extent
from stratci_methods.engine.work import Task

_PIECE_COUNT = 2000
_ROUNDING = 1e-8


def bound_p_value(statistic: ScoreStatistic, treated: ArmBinomials, control: ArmBinomials) -> Task[PValueBounds]:
    """Bound the P-value: the tail of T, or with several strata the minimum of three tests' P-values."""
    if isinstance(statistic, RatioScore) and not (treated.risk and control.risk):
        is_possible = all(arm.risk or not arm.events.any() for arm in (treated, control))
        return PValueBounds(float(is_possible), float(is_possible))
    joint = yield from _bound_score_tail(statistic, treated, control)
    tests = [joint]
    if statistic.is_stratified:
        tests = [PValueBounds(joint.lower / JOINT_SHARE, joint.upper / JOINT_SHARE)]
        tests += [(yield from bound_arm_p_value(treated, 1.0)), (yield from bound_arm_p_value(control, -1.0))]
    return PValueBounds(min(1.0, *(test.lower for test in tests)), min(1.0, *(test.upper for test in tests)))


def _bound_score_tail(statistic: ScoreStatistic, treated: ArmBinomials, control: ArmBinomials) -> Task[PValueBounds]:
    effect = statistic.compute_effect(treated.risk, control.risk)
    threshold = float(statistic.compute_observed_score(effect)) - TIE_TOLERANCE
    if not (treated.outcomes and control.outcomes):
        return (yield from _bound_by_half_planes(statistic, treated, control, effect, threshold))
    estimates = [
        np.clip(arm.estimate + outcomes[0], 0.0, 1.0)
        for arm, outcomes in zip(statistic.arms, (treated.outcomes, control.outcomes), strict=True)
    ]
    counts = yield from count_extreme_outcomes(
        statistic, estimates[0], estimates[1], *np.array([[effect], [threshold]])
    )
    tail = float(treated.outcomes[1] @ np.append(0.0, control.outcomes[1].cumsum())[counts[0]])
    return PValueBounds(tail * (1 - _ROUNDING), tail * (1 + _ROUNDING) + 6 * treated.neglected_mass)


def _bound_by_half_planes(
    statistic: ScoreStatistic, treated: ArmBinomials, control: ArmBinomials, effect: float, threshold: float
) -> Task[PValueBounds]:
    """Bound the tail by those of an inner and an outer half-plane, which hold on a box of likely outcomes."""
    sides, mass = [], 1000 * treated.neglected_mass
    for arm in treated, control:
        variance = float((arm.sizes * arm.risks * (1 - arm.risks)) @ arm.steps**2)
        extent = compute_tail_extent(variance, float(arm.steps.max()), mass)
        sides.append((np.array([max(arm.risk - extent, 0.0)]), np.array([min(arm.risk + extent, 1.0)])))
    positions, tails = find_position_range(statistic, effect, *sides), []
    for is_inner in True, False:
        plane = build_half_plane(statistic, effect, threshold, positions, _PIECE_COUNT, is_inner=is_inner)
        first, second, intercept = (float(value[0]) for value in plane)
        excess = intercept - first * statistic.treated.estimate + second * statistic.control.estimate
        tails.append((yield from bound_linear_tail([(treated, first), (control, -second)], excess)))
    return PValueBounds(max(tails[0].lower - 2 * mass, 0.0), tails[1].upper + 2 * mass)
