"""The P-value when each arm is one binomial, over segments of an effect's line. See "One stratum" in the proofs.

Allowance: 1e-7 of the P-value, and the mass outside the windows of counts.
"""

import math
from functools import lru_cache

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.chan_zhang.statistic import ScoreStatistic
from stratci_methods.engine.numerics import Flags, Floats, Ints, get_log_factorials, slice_blocks
from stratci_methods.engine.population.bounds.p_value import compute_count_window
from stratci_methods.engine.population.model import ARM_SHARE, JOINT_SHARE
from stratci_methods.engine.work import Task

ROUNDING = 1e-7
_NEGLECTED_FRACTION = 5e-7  # of the level, for each tail outside a window
_MAX_SIZE_WITHOUT_WINDOW = 60
_ELEMENTS_PER_STEP = 30_000
_MAX_EXPONENT = 150.0


class BinomialTails:
    """The tails of both arms' total counts, if each arm has one step and all its subjects have one risk."""

    def __init__(self, statistic: ScoreStatistic) -> None:
        self._statistic = statistic
        self._sizes = [int(arm.sizes[0]) for arm in statistic.arms]
        #: Every value of each arm's estimate.
        self.estimates = [np.arange(size + 1) / size for size in self._sizes]

    def estimate_width(self) -> float:
        """Return about how many counts of both arms a segment's P-value sums."""
        return sum(min(size + 1, 20 + 6 * math.sqrt(size)) for size in self._sizes)

    def find_used_counts(self, effects: Floats, positions: Floats, regions: Ints, level: float) -> Flags:
        """Return which treated counts are likely on some segment, by region. The others need only a valid bound."""
        size = self._sizes[0]
        if size <= _MAX_SIZE_WITHOUT_WINDOW:
            return np.array(True)
        first, length = self._find_window(size, self._statistic.get_line(effects).compute_risks(positions)[0], level)
        starts, total = regions * (size + 1) + first, (regions.max() + 1) * (size + 1)
        changes = np.bincount(starts, minlength=total + 1) - np.bincount(starts + length, minlength=total + 1)
        return np.asarray(changes.cumsum()[:-1].reshape(-1, size + 1) > 0)

    def bound_p_values(
        self, effects: Floats, positions: Floats, extreme_counts: Ints, regions: Ints, level: float
    ) -> Task[Floats]:
        """Bound the P-value on each segment, given its effect and its two `positions` on that effect's line.

        `regions` selects each segment's row of `extreme_counts`. A binomial probability is log-concave in the risk, so
        it is below the exponential of its tangent at the middle. That is convex, and so greatest at an end.
        """
        tails = yield from self._sum_tangents(effects, positions, extreme_counts, regions[None], level)
        return np.asarray(tails[0] * (1 + ROUNDING) + 4 * _NEGLECTED_FRACTION * level)

    def compute_p_values(
        self, effects: Floats, positions: Floats, extreme_counts: Ints, regions: Ints, level: float
    ) -> Task[Floats]:
        """Return the P-values at single `positions`, or slightly less, for each row of `regions`."""
        tails = yield from self._sum_tangents(effects, positions[None], extreme_counts, regions, level)
        return np.asarray(tails * (1 - ROUNDING))

    def _sum_tangents(
        self, effects: Floats, positions: Floats, extreme_counts: Ints, regions: Ints, level: float
    ) -> Task[Floats]:
        risks = self._statistic.get_line(effects).compute_risks(positions)
        windows = [self._find_window(*arm, level) for arm in zip(self._sizes, risks, strict=True)]
        width = sum(length for _, length in windows)
        p_values = np.empty(regions.shape)
        for block in slice_blocks(len(effects), _ELEMENTS_PER_STEP // width):
            starts = [first[block, None] if len(first) > 1 else first[:, None] for first, _ in windows]
            counts = [start + np.arange(length) for start, (_, length) in zip(starts, windows, strict=True)]
            treated, control = (compute_tangent_weights(self._sizes[k], counts[k], risks[k][:, block]) for k in (0, 1))
            ends, cells, length = control.shape
            cumulative = np.zeros((ends, cells, length + 1))
            np.cumsum(control, axis=2, out=cumulative[:, :, 1:])
            for row, region in enumerate(regions[:, block]):
                columns = np.minimum(np.maximum(extreme_counts[region[:, None], counts[0]] - starts[1], 0), length)
                columns += (length + 1) * np.arange(cells)[:, None]
                joint = np.einsum("eck,eck->ec", treated, cumulative.reshape(ends, -1).take(columns, axis=1))
                p_values[row, block] = joint.max(axis=0)
            if self._statistic.is_stratified:
                events = [arm.events[0] for arm in self._statistic.arms]
                arm_tails = treated * (counts[0] >= events[0]), control * (counts[1] <= events[1])
                arm_p_values = np.minimum(*(tail.sum(axis=2).max(axis=0) for tail in arm_tails)) / ARM_SHARE
                p_values[:, block] = np.minimum(p_values[:, block] / JOINT_SHARE, arm_p_values)
            yield costs.estimate_work(overhead=120, lookups=0.5 * cells * width * (ends + len(regions)))
        return np.asarray(np.fmin(p_values, 1.0))

    def _find_window(self, size: int, risks: Floats, level: float) -> tuple[Ints, int]:
        """Return each segment's first likely count, or one for all, and a number of counts that suffices for each."""
        if size <= _MAX_SIZE_WITHOUT_WINDOW:
            return np.zeros(1, dtype=np.int64), size + 1
        mass = _NEGLECTED_FRACTION * level * (ARM_SHARE if self._statistic.is_stratified else 1)
        first, last = compute_count_window(np.array(size), risks[0], risks[-1], mass)
        length = int((last - first).max()) + 1
        return np.minimum(first, size + 1 - length), length


def compute_tangent_weights(size: int, counts: Ints, risks: Floats) -> Floats:
    """Return upper bounds on the binomial probabilities of `counts`, by row of `risks`, cell and count.

    Each is the exponential of the log probability's tangent at the mean of the cell's `risks`, so it is convex in the
    risk. Where that would overflow it is NaN, which the callers turn into a P-value of 1.
    """
    middle = np.minimum(np.maximum(risks.sum(axis=0) / len(risks), 1e-200), 1 - 2**-53)
    offsets = risks - middle
    per_event, per_non_event = np.log(middle) + offsets / middle, np.log1p(-middle) - offsets / (1 - middle)
    exponents = (per_event - per_non_event)[:, :, None] * counts
    exponents += _get_log_coefficients(size)[counts]
    exponents += size * per_non_event[:, :, None]
    if exponents.max() > _MAX_EXPONENT:
        exponents[exponents > _MAX_EXPONENT] = np.nan
    return np.asarray(np.exp(exponents, out=exponents))


@lru_cache(maxsize=16)
def _get_log_coefficients(size: int) -> Floats:
    logs = get_log_factorials(size)
    return np.asarray(logs[-1] - logs - logs[::-1])
