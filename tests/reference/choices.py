"""The randomization test of a choice of tables, for either estimand and any alternative."""

import math
from collections import Counter
from functools import cache
from itertools import product

from tests.reference.counts import enumerate_tables
from tests.reference.distributions import compute_probability, make_distribution

DIFFERENCE, RATIO = "risk-difference", "risk-ratio"


def sum_arm_totals(tables):
    """Return the events that there would be with everyone treated, and with nobody treated."""
    return sum(v11 + v10 for v11, v10, _, _ in tables), sum(v11 + v01 for v11, _, v01, _ in tables)


@cache
def maximize_p_values(strata, estimand, alternative):
    """For each pair of arm totals, the largest P-value of any compatible tables that have them."""
    largest = {}
    for tables in product(*map(enumerate_tables, strata)):
        totals = sum_arm_totals(tables)
        largest[totals] = max(compute_p_value(strata, tables, estimand, alternative), largest.get(totals, 0))
    return largest


def compute_p_value(strata, tables, estimand, alternative):
    scale = math.lcm(*(arm for counts in strata for arm in (counts.treated, counts.controls)))
    treated_total, control_total = sum_arm_totals(tables)

    def compute_statistic(treated, control):
        if estimand == RATIO:
            signed = control_total * treated - treated_total * control
        else:
            signed = treated - control - scale * (treated_total - control_total)
        return {"two-sided": abs(signed), "greater": signed, "less": -signed}[alternative]

    seen = compute_statistic(
        sum(scale * counts.size // counts.treated * counts.treated_events for counts in strata),
        sum(scale * counts.size // counts.controls * counts.control_events for counts in strata),
    )
    distribution = compute_estimate_distribution(
        tuple(zip(tables, (counts.treated for counts in strata), strict=True)), scale
    )
    return compute_probability(distribution, lambda estimates: compute_statistic(*estimates) >= seen)


@cache
def compute_estimate_distribution(design, scale):
    """Return the joint distribution of `scale` times the estimated arm totals. `design` has (table, treated) pairs."""
    if not design:
        return (((0, 0), 1),)
    table, treated = design[-1]
    per_treated, per_control = scale * sum(table) // treated, scale * sum(table) // (sum(table) - treated)
    return make_distribution(
        ((first + per_treated * treated_events, second + per_control * control_events), ways * more_ways)
        for (first, second), ways in compute_estimate_distribution(design[:-1], scale)
        for (treated_events, control_events), more_ways in count_allocations_by_events(table, treated).items()
    )


@cache
def count_allocations_by_events(table, treated):
    ways = Counter()
    for drawn in product(*(range(count + 1) for count in table)):
        if sum(drawn) == treated:
            left = [count - taken for count, taken in zip(table, drawn, strict=True)]
            ways[sum_arm_totals([drawn])[0], sum_arm_totals([left])[1]] += math.prod(map(math.comb, table, drawn))
    return ways
