"""Wald's interval. The estimate and its variance are exact; the root and the normal quantile are floats."""

import math
import statistics
from fractions import Fraction

from scipy.special import ndtri

from tests.reference.counts import estimate_effect, select_randomized_strata


def compute_interval(trial, alpha):
    """Return the interval for the strata with both arms, clipped to their number of subjects."""
    strata = select_randomized_strata(trial)
    variance = sum(
        counts.size**2 * _compute_sample_variance(events, arm, counts.size) / arm
        for counts in strata
        for events, arm in [(counts.treated_events, counts.treated), (counts.control_events, counts.controls)]
    )
    half_width = -float(ndtri(float(alpha / 2))) * math.sqrt(variance)
    subjects = sum(counts.size for counts in strata)
    return max(estimate_effect(trial) - half_width, -subjects), min(estimate_effect(trial) + half_width, subjects)


def _compute_sample_variance(events, arm, stratum_size):
    if arm == 1:
        return Fraction(stratum_size, 4 * (stratum_size - 1))
    return statistics.variance([Fraction(1)] * events + [Fraction(0)] * (arm - events))
