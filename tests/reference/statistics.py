"""The five statistics and the Monte Carlo P-value, by listing every outcome of every choice of tables."""

import math
from collections import Counter
from fractions import Fraction
from functools import cache
from itertools import accumulate, product

import numpy as np

from tests.reference.counts import Counts, compute_effect, enumerate_tables

_KINDS = ((1, 1), (1, 0), (0, 1), (0, 0))


def observe_counts(table, treated):
    """Return the counts seen when the subjects at these indices are treated."""
    subjects = [kind for kind, count in zip(_KINDS, table, strict=True) for _ in range(count)]
    treated_events = sum(subjects[j][0] for j in treated)
    control_events = sum(kind[1] for j, kind in enumerate(subjects) if j not in treated)
    return Counts(treated_events, len(treated), control_events, len(subjects) - len(treated))


@cache
def count_stratum_outcomes(table, treated):
    """Return the number of allocations that give each outcome. Only the number treated of each kind matters."""
    ways, starts = Counter(), [0, *accumulate(table[:-1])]
    for drawn in product(*(range(count + 1) for count in table)):
        if sum(drawn) == treated:
            chosen = [start + j for start, count in zip(starts, drawn, strict=True) for j in range(count)]
            ways[observe_counts(table, chosen)] += math.prod(map(math.comb, table, drawn))
    return ways


def enumerate_outcomes(tables, treated):
    """Return the probability of each outcome of the whole trial."""
    total = math.prod(math.comb(sum(table), size) for table, size in zip(tables, treated, strict=True))
    strata = (count_stratum_outcomes(table, size).items() for table, size in zip(tables, treated, strict=True))
    return {
        tuple(counts for counts, _ in parts): Fraction(math.prod(ways for _, ways in parts), total)
        for parts in product(*strata)
    }


@cache
def estimate_effect(strata):
    return sum(counts.estimate for counts in strata)


@cache
def estimate_variance(strata):
    def estimate_mean_variance(events, total, size):
        if total == 1:
            return Fraction(size, 4 * (size - 1))
        mean = Fraction(events, total)
        return (events * (1 - mean) ** 2 + (total - events) * mean**2) / (total - 1) / total

    return sum(
        s.size**2
        * (
            estimate_mean_variance(s.treated_events, s.treated, s.size)
            + estimate_mean_variance(s.control_events, s.controls, s.size)
        )
        for s in strata
    )


@cache
def compute_score(statistic, strata, total, alternative):
    value = estimate_effect(strata) - total
    if statistic == "studentized" and value:
        value = (
            value * abs(value) / estimate_variance(strata)
            if estimate_variance(strata)
            else math.copysign(math.inf, value)
        )
    return {"two-sided": abs(value), "greater": value, "less": -value}[alternative]


def compute_p_value(statistic, strata, tables, alternative="two-sided"):
    total, probabilities = (
        sum(map(compute_effect, tables)),
        enumerate_outcomes(tables, [counts.treated for counts in strata]),
    )
    if statistic in ("absolute", "studentized") or alternative != "two-sided":
        seen = compute_score(statistic, strata, total, alternative)
        return sum(
            p for other, p in probabilities.items() if compute_score(statistic, other, total, alternative) >= seen
        )
    distribution, seen = Counter(), estimate_effect(strata)
    for other, p in probabilities.items():
        distribution[estimate_effect(other)] += p

    def compute_smaller_tail(value):
        return min(
            sum(p for x, p in distribution.items() if x <= value), sum(p for x, p in distribution.items() if x >= value)
        )

    if statistic == "equal-tailed":
        return min(2 * compute_smaller_tail(seen), 1)
    rank = {"sterne": distribution.get, "blaker": compute_smaller_tail}[statistic]
    limit = rank(seen)
    return sum(p for value, p in distribution.items() if rank(value) <= limit)


@cache
def draw_outcomes(table, treated, draws, seed, stream):
    row = np.arange(sum(table)) < treated
    rows = np.random.default_rng((seed, stream)).permuted(np.tile(row, (draws, 1)), axis=1)
    return [observe_counts(table, np.flatnonzero(chosen).tolist()) for chosen in rows]


def simulate_p_value(statistic, strata, tables, alternative, draws, seed, first_stream=0):
    total = sum(map(compute_effect, tables))
    drawn = [
        draw_outcomes(table, counts.treated, draws, seed, first_stream + k)
        for k, (counts, table) in enumerate(zip(strata, tables, strict=True))
    ]
    seen = compute_score(statistic, strata, total, alternative)
    hits = sum(compute_score(statistic, other, total, alternative) >= seen for other in zip(*drawn, strict=True))
    return Fraction(hits + 1, draws + 1)


def compute_p_curve(strata, p_value_function):
    """For each effect, the largest P-value of any tables that have it."""
    curve = {}
    for tables in product(*map(enumerate_tables, strata)):
        total = sum(map(compute_effect, tables))
        curve[total] = max(p_value_function(tables), curve.get(total, 0))
    return curve
