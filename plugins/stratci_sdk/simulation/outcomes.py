"""The outcomes of a population's trial: all of them with their weights, or a seeded sample.

An analysis sees the strata in a canonical order, so trials that differ only in that order are one outcome.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, product
from typing import TypeAlias

import numpy as np

from stratci_sdk.population import Population
from stratci_sdk.tables import Table
from stratci_sdk.trial import Stratum, Trial

#: A stratum's treated events, treated total, control events and control total.
Row: TypeAlias = tuple[int, int, int, int]
#: The distinct rows in order, each with the number of strata that show it.
Outcome: TypeAlias = tuple[tuple[Row, int], ...]
#: Every outcome of some strata, with the number of their allocations that give it.
OutcomeGroup: TypeAlias = list[tuple[Outcome, int]]

DRAW_BATCH_SIZE = 64  # changing this changes what a seed draws


def count_outcomes(population: Population) -> int:
    """Return the length of `enumerate_outcomes`, in time that is linear in the subjects."""
    return math.prod(
        math.comb(
            sum(len(both) + len(other) - 1 for _, both, other in _enumerate_splits(*stratum)) + copies - 1, copies
        )
        for stratum, copies in _count_identical_strata(population).items()
    )


def enumerate_outcomes(population: Population) -> Iterator[tuple[Outcome, int]]:
    """Yield each outcome and its allocation count, probable ones first. Unequal strata can repeat an outcome."""
    return combine_groups(enumerate_outcome_groups(population))


def enumerate_outcome_groups(population: Population) -> Iterator[OutcomeGroup]:
    """Yield the outcomes of independent groups of strata. This is the slow part of `enumerate_outcomes`.

    Identical strata form a group. So do all those that have just one outcome, which leaves few groups.
    """
    certain: list[OutcomeGroup] = []
    for stratum, copies in _count_identical_strata(population).items():
        if len(group := _enumerate_copies(*stratum, copies)) == 1:
            certain.append(group)
        else:
            yield group
    yield list(combine_groups(certain))


def combine_groups(groups: Iterable[OutcomeGroup]) -> Iterator[tuple[Outcome, int]]:
    for parts in product(*groups):
        yield _merge_rows(chain.from_iterable(rows for rows, _ in parts)), math.prod(ways for _, ways in parts)


def draw_outcomes(population: Population, seed: int | np.random.Generator) -> Iterator[Outcome]:
    """Yield random outcomes indefinitely, so that more replications continue the same sequence.

    After each `DRAW_BATCH_SIZE` outcomes, the generator's state is all that is needed to continue.
    """
    generator = np.random.default_rng(seed)
    both, treated_only, control_only, neither = np.array(population.tables).T
    treated = np.tile(population.treated, (DRAW_BATCH_SIZE, 1))
    controls = both + treated_only + control_only + neither - treated
    while True:
        of_both = generator.hypergeometric(both, treated_only + control_only + neither, treated)
        events = of_both + generator.hypergeometric(treated_only, control_only + neither, treated - of_both)
        of_control_only = generator.hypergeometric(control_only, neither, treated - events)
        control_events = both - of_both + control_only - of_control_only
        for rows in np.stack([events, treated, control_events, controls], axis=-1):
            yield tuple(sorted(Counter(map(tuple, rows.tolist())).items()))


def outcome_to_trial(outcome: Outcome) -> Trial:
    return Trial(tuple(stratum for row, copies in outcome for stratum in [Stratum(*row)] * copies))


def _count_identical_strata(population: Population) -> Counter[tuple[Table, int]]:
    return Counter(zip(population.tables, population.treated, strict=True))


def _merge_rows(rows: Iterable[tuple[Row, int]]) -> Outcome:
    strata: Counter[Row] = Counter()
    for row, copies in rows:
        strata[row] += copies
    return tuple(sorted(strata.items()))


def _enumerate_copies(table: Table, treated: int, copies: int) -> OutcomeGroup:
    ways = list(_count_allocations(table, treated).items())

    def enumerate_completions(rows: Outcome, weight: int, first: int, remaining: int) -> Iterator[tuple[Outcome, int]]:
        """Yield each way to distribute the `remaining` strata among the rows from `first` on."""
        if not remaining:
            yield rows, weight
            return
        for index in range(first, len(ways)):
            row, each = ways[index]
            factor = each**remaining  # comb(remaining, count) * each**count, as count goes down
            for count in range(remaining, 0, -1) if index + 1 < len(ways) else [remaining]:
                yield from enumerate_completions((*rows, (row, count)), weight * factor, index + 1, remaining - count)
                factor = factor * count // ((remaining - count + 1) * each)

    return sorted(enumerate_completions((), 1, 0, copies), key=lambda outcome: outcome[1], reverse=True)


def _count_allocations(table: Table, treated: int) -> Counter[Row]:
    """As `Allocation.ways`, but visiting only the support, so a large stratum with few outcomes is fast."""
    both, treated_only, control_only, neither = map(_list_binomial_coefficients, table)
    ways: Counter[Row] = Counter()
    for events, of_both, of_control_only in _enumerate_splits(table, treated):
        with_event = [(i, both[i] * treated_only[events - i]) for i in of_both]
        without = [(k, control_only[k] * neither[treated - events - k]) for k in of_control_only]
        for (i, first), (k, second) in product(with_event, without):
            ways[events, treated, table.arm_totals[1] - i - k, table.subjects - treated] += first * second
    return ways


def _enumerate_splits(table: Table, treated: int) -> Iterator[tuple[int, range, range]]:
    """Yield each number of treated events, with how many of `both` and of `control_only` can then be treated.

    The two vary independently, and their sum fixes the control events.
    """
    support = _get_hypergeometric_support(table.both + table.treated_only, table.control_only + table.neither, treated)
    for events in support:
        of_control_only = _get_hypergeometric_support(table.control_only, table.neither, treated - events)
        yield events, _get_hypergeometric_support(table.both, table.treated_only, events), of_control_only


def _get_hypergeometric_support(successes: int, failures: int, sample: int) -> range:
    return range(max(0, sample - failures), min(successes, sample) + 1)


def _list_binomial_coefficients(size: int) -> list[int]:
    row = [1]
    for drawn in range(size):
        row.append(row[-1] * (size - drawn) // (drawn + 1))
    return row
