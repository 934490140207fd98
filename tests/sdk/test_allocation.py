from collections import Counter
from fractions import Fraction
from itertools import combinations, product

import numpy as np
import pytest
from scipy import stats

from stratci_sdk import Allocation, InputError, Stratum, Table


def enumerate_tables(subjects):
    return [Table(*counts) for counts in product(range(subjects + 1), repeat=4) if sum(counts) == subjects]


def observe_events(table, treated):
    """What is seen when the subjects at the indices in `treated` are treated."""
    kinds = [(1, 1), (1, 0), (0, 1), (0, 0)]
    subjects = list(enumerate(kind for kind, count in zip(kinds, table, strict=True) for _ in range(count)))
    return sum(y for j, (y, _) in subjects if j in treated), sum(y for j, (_, y) in subjects if j not in treated)


@pytest.mark.parametrize("subjects", range(8))
def test_the_distribution_is_that_of_all_subsets(subjects):
    for treated, table in product(range(subjects + 1), enumerate_tables(subjects)):
        allocation, subsets = Allocation(subjects, treated), list(combinations(range(subjects), treated))
        ways = Counter(observe_events(table, subset) for subset in subsets)
        assert allocation.ways(table) == dict(ways)
        assert allocation.distribution(table) == {seen: Fraction(count, len(subsets)) for seen, count in ways.items()}


def test_the_distribution_stays_exact_beyond_64_bits():
    allocation = Allocation.of(Stratum(0, 45, 0, 55))
    assert allocation.count > 2**64
    assert sum(allocation.distribution(Table(20, 30, 10, 40)).values()) == 1


def test_draws_follow_the_distribution():
    allocation, table, draws = Allocation(9, 4), Table(2, 3, 1, 3), 20_000
    seen = Counter(map(tuple, allocation.draw(table, draws, seed=1).tolist()))
    exact = allocation.distribution(table)
    assert seen.keys() == exact.keys()
    assert stats.chisquare([seen[key] for key in exact], [float(draws * p) for p in exact.values()]).pvalue > 0.001


def test_the_seed_alone_decides_the_draws():
    def draw_outcomes(seed):
        return Allocation(12, 5).draw(Table(3, 4, 2, 3), 50, seed).tolist()

    assert draw_outcomes(7) == draw_outcomes(7) != draw_outcomes(8)
    assert draw_outcomes([7, 1]) == draw_outcomes([7, 1]) != draw_outcomes([7, 2])


def test_one_set_of_allocations_serves_every_table():
    allocation, tables, draws = Allocation(6, 2), enumerate_tables(6), 25
    # A table whose first j subjects always have the event shows how many of them were treated.
    among_first = np.array([allocation.draw(Table(j, 0, 0, 6 - j), draws, seed=3)[:, 0] for j in range(7)])
    subsets = [set(np.flatnonzero(is_treated)) for is_treated in np.diff(among_first, axis=0).T]
    assert {len(subset) for subset in subsets} == {2}
    expected = [[list(observe_events(table, subset)) for subset in subsets] for table in tables]
    assert allocation.draw(tables, draws, seed=3).tolist() == expected


@pytest.mark.parametrize("treated", [-1, 6])
def test_the_treated_must_be_among_the_subjects(treated):
    with pytest.raises(InputError, match=f"cannot treat {treated} of 5"):
        Allocation(5, treated)


@pytest.mark.parametrize("table", [Table(1, 1, 1, 1), Table(3, 3, -1, 0)])
def test_a_table_of_other_subjects_is_refused(table):
    with pytest.raises(InputError, match="5 subjects"):
        Allocation(5, 2).distribution(table)
    with pytest.raises(InputError, match="5 subjects"):
        Allocation(5, 2).draw(table, 10, seed=0)
