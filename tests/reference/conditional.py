"""The conditional distribution of the treated events under a common odds ratio, in whole numbers."""

from collections import Counter
from fractions import Fraction
from math import comb


def compute_weights(rows, odds_ratio):
    """In proportion to the probability of each total of treated events, less the total seen."""
    ways = {0: 1}
    for e1, m, e0, c in rows:
        stratum_ways = {
            x - e1: comb(m, x) * comb(c, e1 + e0 - x) for x in range(max(0, e1 + e0 - c), min(m, e1 + e0) + 1)
        }
        before, ways = ways, Counter()
        for total, count in before.items():
            for excess, more in stratum_ways.items():
                ways[total + excess] += count * more
    (top, bottom), min_total, max_total = Fraction(odds_ratio).as_integer_ratio(), min(ways), max(ways)
    return {total: count * top ** (total - min_total) * bottom ** (max_total - total) for total, count in ways.items()}


def compute_p_value(rows, odds_ratio, alternative):
    distribution, sign = compute_weights(rows, odds_ratio), 1 if alternative == "greater" else -1
    return Fraction(
        sum(weight for total, weight in distribution.items() if sign * total >= 0), sum(distribution.values())
    )


def compute_mean_excess(rows, odds_ratio):
    distribution = compute_weights(rows, odds_ratio)
    return Fraction(sum(total * weight for total, weight in distribution.items()), sum(distribution.values()))
