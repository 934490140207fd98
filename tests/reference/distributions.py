"""Distributions as tuples of (value, number of allocations), in integers throughout."""

from collections import Counter
from fractions import Fraction

CERTAIN_ZERO = ((0, 1),)


def make_distribution(weighted_values):
    ways = Counter()
    for value, count in weighted_values:
        ways[value] += count
    return tuple(sorted(ways.items()))


def convolve_distributions(first, second):
    """Return the distribution of the sum of two independent variables."""
    return make_distribution((x + y, ways_x * ways_y) for x, ways_x in first for y, ways_y in second)


def compute_probability(distribution, event):
    return Fraction(sum(ways for value, ways in distribution if event(value)), sum(ways for _, ways in distribution))
