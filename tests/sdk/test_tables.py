"""Compatibility has a closed form. It is checked here against filling in every unseen outcome."""

from itertools import product

import pytest

from stratci_sdk import Stratum, Table, compatible_tables
from tests.reference.counts import Counts, enumerate_tables
from tests.reference.generators import enumerate_rows


def list_strata_with_tables(subjects):
    return [(Stratum(*row), enumerate_tables(Counts(*row))) for row in enumerate_rows(subjects, smallest_arm=0)]


@pytest.mark.parametrize("subjects", range(10))
def test_each_compatible_table_is_listed_once(subjects):
    for stratum, possible in list_strata_with_tables(subjects):
        assert sorted(compatible_tables(stratum)) == sorted(possible), stratum


@pytest.mark.parametrize("subjects", range(5))
def test_no_other_table_is_compatible(subjects):
    candidates = [Table(*counts) for counts in product(range(-1, subjects + 2), repeat=4)]
    for stratum, possible in list_strata_with_tables(subjects):
        assert {table for table in candidates if table.is_compatible(stratum)} == possible, stratum


@pytest.mark.parametrize("subjects", range(8))
def test_ranges_are_those_of_the_compatible_tables(subjects):
    for stratum, possible in list_strata_with_tables(subjects):
        quantities = [(v11 + v10, v11 + v01, v10 - v01) for v11, v10, v01, _ in possible]
        ranges = [(min(values), max(values)) for values in zip(*quantities, strict=True)]
        assert [stratum.treated_arm_range, stratum.control_arm_range, stratum.effect_range] == ranges, stratum


@pytest.mark.parametrize("subjects", range(8))
def test_arm_totals_give_the_table_with_most_in_both(subjects):
    for stratum, possible in list_strata_with_tables(subjects):
        last_with_totals = {(v[0] + v[1], v[0] + v[2]): v for v in sorted(possible)}
        for totals, expected in last_with_totals.items():
            assert Table.from_arm_totals(stratum, *totals) == expected, stratum


def test_a_table_knows_its_totals():
    table = Table(both=1, treated_only=7, control_only=2, neither=4)
    assert (table.subjects, table.arm_totals, table.effect) == (14, (8, 3), 5)
