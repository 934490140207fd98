"""The stratified permutation test of abs(estimate - effect)."""

import math
from functools import cache, reduce

from tests.reference.counts import Counts, compute_effect, enumerate_tables, select_randomized_strata
from tests.reference.distributions import CERTAIN_ZERO, compute_probability, convolve_distributions, make_distribution


def compute_p_value(trial, tables):
    """Return the P-value of one table for each stratum. Tables of strata without both arms play no part."""
    pairs = zip(map(Counts.of, trial.strata), map(tuple, tables), strict=True)
    strata, tables = zip(*(pair for pair in pairs if pair[0].is_randomized), strict=True)
    return compute_p_value_from_counts(strata, tables)


def compute_p_curve(trial):
    """For each effect of the strata with both arms, the largest P-value of any tables that have it."""
    return compute_p_curve_from_counts(select_randomized_strata(trial))


def compute_p_value_from_counts(strata, tables):
    scale = compute_integer_scale(strata)
    distributions = (
        compute_estimator_distribution(table, counts.treated, scale)
        for counts, table in zip(strata, tables, strict=True)
    )
    return _compute_two_sided_tail(
        reduce(convolve_distributions, distributions),
        compute_scaled_estimate(strata),
        scale * sum(map(compute_effect, tables)),
    )


@cache
def compute_p_curve_from_counts(strata):
    scale, seen, curve = compute_integer_scale(strata), compute_scaled_estimate(strata), {}
    for total, distribution in _enumerate_hypotheses(strata, scale):
        curve[total] = max(_compute_two_sided_tail(distribution, seen, scale * total), curve.get(total, 0))
    return curve


def _enumerate_hypotheses(strata, scale):
    """Yield the effect and the estimator's distribution for every choice of tables. Duplicates may be merged."""
    if not strata:
        yield 0, CERTAIN_ZERO
        return
    *others, last = strata
    choices = {
        (compute_effect(table), compute_estimator_distribution(table, last.treated, scale))
        for table in enumerate_tables(last)
    }
    for total, distribution in set(_enumerate_hypotheses(others, scale)):
        for last_effect, last_distribution in choices:
            yield total + last_effect, convolve_distributions(distribution, last_distribution)


def _compute_two_sided_tail(distribution, seen, centre):
    distance = abs(seen - centre)
    return compute_probability(distribution, lambda value: abs(value - centre) >= distance)


def compute_integer_scale(strata):
    """Return a multiplier that makes every possible estimate a whole number."""
    return math.lcm(*(arm for counts in strata for arm in (counts.treated, counts.controls)))


def compute_scaled_estimate(strata):
    return int(compute_integer_scale(strata) * sum(counts.estimate for counts in strata))


@cache
def compute_estimator_distribution(table, treated, scale):
    """Return the distribution of `scale` times a stratum's estimate, over the numbers treated of each kind."""
    always, helped, harmed, never = table
    size = sum(table)
    per_treated_event, per_control_event = scale * size // treated, scale * size // (size - treated)
    return make_distribution(
        (
            per_treated_event * (i + j) - per_control_event * (always - i + harmed - k),
            math.comb(always, i) * math.comb(helped, j) * math.comb(harmed, k) * math.comb(never, treated - i - j - k),
        )
        for i in range(min(always, treated) + 1)
        for j in range(min(helped, treated - i) + 1)
        for k in range(max(0, treated - i - j - never), min(harmed, treated - i - j) + 1)
    )
