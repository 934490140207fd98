"""`concordance` and its model in exact arithmetic.

A row is (treated events, treated total, control events, control total).
"""

from collections import Counter
from fractions import Fraction
from itertools import combinations, product
from math import comb

_BISECTION_STEPS = 42


def compute_interval(rows, level):
    """Return the interval with the one-sided error rate `level` at each end, rounded outward by under 1e-12."""
    size = sum(m + c for _, m, _, c in rows)
    count = sum(e1 + (c - e0) for e1, _, e0, c in rows)
    return 2 * find_lower_limit(count, size, level) - 1, 1 - 2 * find_lower_limit(size - count, size, level)


def compute_p_value(count, size, mean):
    """Return the P-value of `count` concordant subjects, against a concordance probability above `mean`."""
    if count == 1:
        return min(size * mean, 1)
    if count - 1 <= size * mean:
        return 1
    return sum(comb(size, k) * mean**k * (1 - mean) ** (size - k) for k in range(count, size + 1))


def find_lower_limit(count, size, level):
    lower, upper = Fraction(0), Fraction(1)
    for _ in range(_BISECTION_STEPS):
        middle = (lower + upper) / 2
        lower, upper = (middle, upper) if compute_p_value(count, size, middle) <= level else (lower, middle)
    return lower


def enumerate_block(arms, indices, treated_risks, control_risks):
    """Return the distribution of the row of one permuted block, over its allocations and outcomes.

    `arms` has a letter for each position: T, C, or another for a third arm. Only the subjects at `indices` are
    analysed, each with its own entry of the risks.
    """
    allocations = list(_list_permutations(arms))
    distribution = Counter()
    for allocation, outcomes in product(allocations, product((0, 1), repeat=len(indices))):
        probability, row = Fraction(1, len(allocations)), [0, 0, 0, 0]
        for index, outcome, treated_risk, control_risk in zip(
            indices, outcomes, treated_risks, control_risks, strict=True
        ):
            risk = treated_risk if allocation[index] == "T" else control_risk
            probability *= risk if outcome else 1 - risk
            if allocation[index] in "TC":
                offset = 2 * (allocation[index] == "C")
                row[offset] += outcome
                row[offset + 1] += 1
        distribution[tuple(row)] += probability
    return +distribution


def _list_permutations(arms):
    if not arms:
        yield ()
        return
    letter, rest = arms[0], arms.replace(arms[0], "")
    for indices, others in product(combinations(range(len(arms)), arms.count(letter)), _list_permutations(rest)):
        remaining = iter(others)
        yield tuple(letter if index in indices else next(remaining) for index in range(len(arms)))


def add_blocks(distributions):
    """Return the distribution of the sum of independent rows."""
    total = {(0, 0, 0, 0): 1}
    for distribution in distributions:
        sums = Counter()
        for (first, p), (second, q) in product(total.items(), distribution.items()):
            sums[tuple(a + b for a, b in zip(first, second, strict=True))] += p * q
        total = sums
    return total
