import math
from collections import Counter
from fractions import Fraction
from itertools import combinations, product

import pytest

from stratci_sdk import Estimand, InputError, Trial
from stratci_sdk.population import Population, enumerate_populations
from tests.reference.statistics import observe_counts


@pytest.mark.parametrize("design", [[(5, 2)], [(3, 1), (2, 1)], [(2, 1), (2, 0), (0, 0)]])
def test_the_outcomes_are_those_of_listing_every_allocation(design):
    populations = list(enumerate_populations(*design))
    assert len(set(populations)) == math.prod(math.comb(size + 3, 3) for size, _ in design)
    for population in populations:
        allocations = product(*(combinations(range(size), treated) for size, treated in design))
        listed = Counter(Trial.from_counts(map(observe_counts, population.tables, chosen)) for chosen in allocations)
        assert Counter(population.enumerate_outcomes()) == Counter(listed.items())
        assert population.allocation_count == listed.total()


@pytest.mark.parametrize(
    ("tables", "difference", "ratio"),
    [
        ([(1, 2, 0, 1), (1, 1, 1, 0)], Fraction(2, 7), Fraction(5, 3)),
        ([(0, 1, 0, 2)], Fraction(1, 3), math.inf),
        ([(0, 0, 0, 2)], 0, None),
    ],
)
def test_the_true_values(tables, difference, ratio):
    population = Population(tables, [1] * len(tables))
    assert [population.compute_true_value(each) for each in (Estimand.RISK_DIFFERENCE, Estimand.RISK_RATIO)] == [
        difference,
        ratio,
    ]


@pytest.mark.parametrize(
    ("table", "treated", "pattern"),
    [
        ((1, 1, 1, 1), [1, 1], "2 numbers treated for 1 tables"),
        ((1, 1, 1, 1), [5], "cannot treat 5 of 4"),
        ((1, 1, 1, 1), [4], "nothing to compare"),
        ((3, -1, 1, 1), [2], "negative"),
    ],
)
def test_an_impossible_population_is_refused(table, treated, pattern):
    with pytest.raises(InputError, match=pattern):
        Population([table], treated)
