"""A bound on the P-value of all risks in a cell, when there are two strata. See "Two strata" in the proofs.

An arm's risk and mix then fix both strata's risks, so every outcome can be listed.

Allowance: 1e-7 of the P-value, and 1e-15 on an estimate.
"""

import math
from typing import NamedTuple

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.chan_zhang.bounds.binomial_tails import ROUNDING, compute_tangent_weights
from stratci_methods.engine.chan_zhang.bounds.cells import Slab
from stratci_methods.engine.chan_zhang.bounds.extreme_outcomes import count_extreme_outcomes
from stratci_methods.engine.chan_zhang.statistic import ScoreStatistic
from stratci_methods.engine.numerics import Flags, Floats, Ints, slice_blocks
from stratci_methods.engine.population.model import ARM_SHARE, JOINT_SHARE, BinomialArm
from stratci_methods.engine.work import Task

_ESTIMATE_ROUNDING = 1e-15
_TIE_TOLERANCE = 1e-12
_CELLS_PER_STEP = 250


def split_risk(arm: BinomialArm, risk: Floats | float, mix: Floats | float) -> Floats:
    """Return the risks of the two strata of `arm`, by stratum. Both rise with `risk`, and are linear in `mix`."""
    first, second = arm.steps * arm.sizes
    least, greatest = np.maximum((risk - first) / second, 0.0), np.minimum(risk / second, 1.0)
    second_risk = least + (greatest - least) * mix
    return np.minimum(np.maximum([(risk - second * second_risk) / first, second_risk], 0.0), 1.0)


class _Outcomes(NamedTuple):
    """An arm's estimates in ascending order, and the index of each in the table of both strata's counts."""

    estimates: Floats
    indices: Ints


class TwoStrataBound:
    def __init__(self, statistic: ScoreStatistic) -> None:
        self._statistic, self._outcomes = statistic, []
        for arm, sign in zip(statistic.arms, (1, -1), strict=True):
            first, second = (step * np.arange(size + 1) for step, size in zip(arm.steps, arm.sizes, strict=True))
            estimates = np.clip(np.add.outer(first, second).ravel() + sign * _ESTIMATE_ROUNDING, 0.0, 1.0)
            indices = np.argsort(estimates, kind="stable")
            self._outcomes.append(_Outcomes(estimates[indices], indices))

    def bound_p_values(self, slab: Slab, level: float) -> Task[Floats]:
        """Bound the P-value in each cell of `slab`, by the greatest sum of tangents at its eight corners."""
        statistic, (treated, control) = self._statistic, self._outcomes
        test = np.array([slab.low]), np.array([slab.threshold])
        counts = yield from count_extreme_outcomes(statistic, treated.estimates, control.estimates, *test)
        is_as_high = (treated.estimates >= statistic.treated.estimate - _TIE_TOLERANCE).astype(float)
        as_low_count = control.estimates.searchsorted(statistic.control.estimate + _TIE_TOLERANCE)
        order, p_values = np.lexsort(slab.cells[::-1, 0]), np.empty(len(slab))
        for block in slice_blocks(len(slab), _CELLS_PER_STEP):
            cells = slab.select_cells(order[block])
            (weights, rows), (control_weights, columns) = (self._compute_weights(cells, k) for k in (0, 1))
            cumulative = np.zeros((*control_weights.shape[:3], len(control.indices) + 1))
            np.cumsum(control_weights, axis=3, out=cumulative[..., 1:])
            # Cells that are close in `order` share rows, so one product of all rows is quicker than one for each cell.
            shape = 2, -1, len(treated.indices)
            sums = weights.reshape(shape) @ cumulative.take(counts[0], axis=3).reshape(shape).swapaxes(1, 2)
            joint = sums.reshape(2, weights.shape[1], 2, -1, 2)[:, rows, :, columns]
            arm_tails = np.minimum(
                (weights @ is_as_high).max(axis=(0, 2))[rows], cumulative[..., as_low_count].max(axis=(0, 2))[columns]
            )
            p_values[order[block]] = np.minimum(joint.max(axis=(1, 2, 3)) / JOINT_SHARE, arm_tails / ARM_SHARE)
            yield costs.estimate_work(overhead=500, lookups=cumulative.size, products=sums.size * len(counts[0]))
        return np.asarray(np.fmin(p_values * (1 + ROUNDING), 1.0))

    def measure_cells(self, slab: Slab) -> Floats:
        """Return about how much each cell's bound loses to its length in each coordinate, in standard deviations."""
        sizes = np.zeros((3, len(slab)))
        for k, arm in enumerate(self._statistic.arms):
            arm_risks = self._statistic.get_line(slab.high).compute_risks(slab.positions)[k]
            risks = split_risk(arm, arm_risks[:, None], slab.mixes[k])
            middle = risks.mean(axis=(1, 2))
            information = arm.sizes[:, None] / np.maximum(middle * (1 - middle), 1e-300)
            by_position, by_mix = (
                (information * np.ptp(risks, axis=axis).max(axis=1) ** 2).sum(axis=0) for axis in (1, 2)
            )
            sizes[0] += np.where(_has_corner(arm, arm_risks), np.sqrt(by_position) / 3, by_position / 18)
            sizes[k + 1] = by_mix / 18
        return sizes

    def _compute_weights(self, slab: Slab, arm_index: int) -> tuple[Floats, Ints]:
        """Return one arm's tangents by end of the positions, row, end of the mixes and outcome; and each cell's row."""
        arm, coordinates = self._statistic.arms[arm_index], slab.cells[[0, arm_index + 1]].reshape(4, -1)
        order = np.lexsort(coordinates)
        is_new = np.append(True, np.diff(coordinates[:, order]).any(axis=0))
        rows = np.empty(len(slab), dtype=np.int64)
        rows[order] = is_new.cumsum() - 1
        distinct = slab.select_cells(order[is_new])
        arm_risks = self._statistic.get_line(slab.high).compute_risks(distinct.positions)[arm_index]
        # Where the strata's risks are not linear in the arm's, the more extreme end stands for both.
        arm_risks = np.where(_has_corner(arm, arm_risks), arm_risks[1 - arm_index], arm_risks)
        risks = split_risk(arm, arm_risks[:, None], distinct.mixes[arm_index]).reshape(2, 4, -1)
        first, second = (
            compute_tangent_weights(size, np.arange(size + 1), corners)
            for size, corners in zip(map(math.floor, arm.sizes), risks, strict=True)
        )
        first_counts, second_counts = np.divmod(self._outcomes[arm_index].indices, second.shape[2])
        first, second = (weights.reshape(2, 2, len(distinct), -1).swapaxes(1, 2) for weights in (first, second))
        return first.take(first_counts, axis=3) * second.take(second_counts, axis=3), rows


def _has_corner(arm: BinomialArm, risks: Floats) -> Flags:
    """Whether each range of arm `risks` contains a stratum's weight, where `split_risk` changes its slope."""
    weights = (arm.steps * arm.sizes)[:, None]
    return np.asarray(((risks[0] < weights) & (weights < risks[1])).any(axis=0))
