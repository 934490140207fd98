"""Chooses the bounds for a trial, and their precision. The choice affects only width and speed."""

import math
from typing import NamedTuple

from stratci_methods.engine.chan_zhang.statistic import ScoreStatistic
from stratci_methods.engine.population.model import ArmComparison

_MAX_EXACT_SUBJECTS, _MAX_LISTED_OUTCOMES = 10_000, 2700
_MIN_CHORD_VARIANCE, _MAX_COUNT_VARIANCE = 8, 600  # of the two counts together
_EQUAL_LOSS = 70  # counts lose width in proportion to the spread, and chords to about 1 / variance^2
_PRECISION, _EQUAL_STEP_PRECISION = 0.02, 0.005


class Routes(NamedTuple):
    #: The count bound is tried on cells in which the two counts' total variance is below this.
    max_count_variance: float
    uses_chords: bool
    #: The share of the level for the extreme outcomes that a chord leaves out.
    corner_share: float
    #: The size, in standard deviations, below which a slab or a cell is not divided.
    precision: float
    #: If counts leave more cells than this in a slab, they are not divided further.
    max_cells: int = 150


def has_exact_search(comparison: ArmComparison) -> bool:
    """Whether there is one stratum, small enough for `BinomialSearch`."""
    sizes = [arm.stratum_sizes for arm in comparison.arms]
    return len(sizes[0]) == 1 and int(sizes[0][0] + sizes[1][0]) <= _MAX_EXACT_SUBJECTS


def has_two_small_strata(statistic: ScoreStatistic) -> bool:
    """Whether there are two strata with different steps, and few enough outcomes for `TwoStrataBound`."""
    return all(
        len(arm.stratum_sizes) == len(arm.steps) == 2 and (arm.sizes + 1).prod() <= _MAX_LISTED_OUTCOMES
        for arm in statistic.arms
    )


def choose_routes(statistic: ScoreStatistic) -> Routes:
    """Choose by the variance of the counts, which a chord needs, and the spread of the steps, which counts ignore."""
    variances = [arm.estimate * (1 - arm.estimate) / arm.inverse_size + 0.5 for arm in statistic.arms]
    variance, spread = sum(variances), max(float(arm.steps[0] / arm.steps[-1]) for arm in statistic.arms) - 1
    corner_share = min(max(0.3 * sum(1 / variance for variance in variances), 0.002), 0.06)
    if not statistic.is_stratified:
        return Routes(_MAX_COUNT_VARIANCE, True, corner_share, _PRECISION)
    if has_two_small_strata(statistic):
        return Routes(math.inf, False, corner_share, _PRECISION, max_cells=600)
    if variance < _MIN_CHORD_VARIANCE or (variance < _MAX_COUNT_VARIANCE and spread * variance**2 < _EQUAL_LOSS):
        return Routes(math.inf, False, corner_share, min(_EQUAL_STEP_PRECISION + spread / 4, _PRECISION))
    return Routes(0, True, corner_share, _PRECISION)
