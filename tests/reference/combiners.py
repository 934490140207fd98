"""The combining functions, and `cpt` with any of them, by trying every split."""

import math
from fractions import Fraction
from functools import cache
from itertools import product

from scipy import stats

from tests.reference import fisher
from tests.reference.counts import Counts, compute_effect, enumerate_tables
from tests.reference.distributions import compute_probability
from tests.reference.spt import compute_estimator_distribution, compute_integer_scale, compute_scaled_estimate

NAMES = ("fisher", "pearson", "george", "tippett", "stouffer")


@cache
def is_combination_kept(name, p_values, alpha):
    """Whether the combination of these fractions is above alpha. A result within 1e-13 of alpha is taken as a tie."""
    count = len(p_values)
    if name == "fisher":
        return fisher.combine_product(math.prod(p_values), count) > alpha
    if name == "tippett":
        return 1 - (1 - min(p_values)) ** count > alpha
    if 1 in p_values:
        return True
    if name == "pearson":
        return 1 - fisher.combine_product(math.prod(1 - p for p in p_values), count) > alpha
    if name == "stouffer":
        combined = stats.norm.cdf(sum(map(_compute_normal_quantile, p_values)) / math.sqrt(count))
    else:
        freedom, logits = 5 * count + 4, math.log(math.prod(p / (1 - p) for p in p_values))
        combined = stats.t.cdf(logits * math.sqrt(3 * freedom / (count * (freedom - 2))) / math.pi, freedom)
    return bool(combined > alpha + 1e-13)


def find_kept_effects(name, curves, alpha):
    """Given {effect: largest P-value} for each stratum."""
    splits = (zip(*split, strict=True) for split in product(*(curve.items() for curve in curves)))
    return {sum(effects) for effects, p_values in splits if is_combination_kept(name, tuple(sorted(p_values)), alpha)}


def compute_p_curve(row, p_value):
    """Return the largest of `p_value(row, table)` at each effect."""
    largest = {}
    for table in enumerate_tables(Counts(*row)):
        largest[compute_effect(table)] = max(p_value(row, table), largest.get(compute_effect(table), 0))
    return largest


@cache
def compute_estimate_p_value(row, table, test="two-sided"):
    """The test is an alternative, or else `equal-tailed`, `blaker` or `sterne`."""
    strata = (Counts(*row),)
    scale, seen = compute_integer_scale(strata), compute_scaled_estimate(strata)
    distribution, centre = compute_estimator_distribution(table, row[1], scale), scale * compute_effect(table)

    def compute_smaller_tail(start):
        return min(
            compute_probability(distribution, lambda value: value >= start),
            compute_probability(distribution, lambda value: value <= start),
        )

    if test == "equal-tailed":
        return min(2 * compute_smaller_tail(seen), Fraction(1))
    extremeness = {
        "two-sided": lambda value: abs(value - centre),
        "greater": lambda value: value,
        "less": lambda value: -value,
        "blaker": lambda value: -compute_smaller_tail(value),
        "sterne": lambda value: -dict(distribution)[value],
    }[test]
    return compute_probability(distribution, lambda value: extremeness(value) >= extremeness(seen))


def compute_studentized_score(row, total_effect):
    """Return the signed square of the ratio. Both arms need two subjects."""
    counts, (a, m, c, k) = Counts(*row), row
    variance = counts.size**2 * (Fraction(a * (m - a), m * m * (m - 1)) + Fraction(c * (k - c), k * k * (k - 1)))
    distance = counts.estimate - total_effect
    if variance == 0:
        return math.copysign(math.inf, distance) if distance else 0
    return distance * abs(distance) / variance


def enumerate_outcomes(table, treated):
    """Yield each way to draw the kinds of subject: the row that it gives, and its probability."""
    size = sum(table)
    for drawn in product(*(range(count + 1) for count in table)):
        if sum(drawn) == treated:
            row = drawn[0] + drawn[1], treated, table[0] - drawn[0] + table[2] - drawn[2], size - treated
            yield row, Fraction(math.prod(map(math.comb, table, drawn)), math.comb(size, treated))


@cache
def _compute_normal_quantile(p):
    return stats.norm.ppf(float(p)) if p < 0.5 else stats.norm.isf(float(1 - p))
