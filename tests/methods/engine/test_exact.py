"""The yardstick itself, against the methods' definitions and against textbook laws."""

import numpy as np
import pytest
from scipy.stats import binom, hypergeom

from stratci_sdk import Alternative, Trial
from tests.methods.engine.cases import LARGE, SMALL
from tests.reference import arm_totals, spt


@pytest.mark.parametrize("case", [case for case in SMALL if case.weights == (1, 1)], ids=repr)
def test_two_sided_p_values_are_spts(case):
    assert case.largest_p_values(Alternative.TWO_SIDED) == spt.compute_p_curve(Trial.from_counts(case.rows))


@pytest.mark.parametrize("case", [case for case in SMALL if case.weights == (1, 0)], ids=repr)
def test_one_arms_p_values_are_wendell_and_schmees(case):
    for alternative, end in (Alternative.GREATER, "lower"), (Alternative.LESS, "upper"):
        expected = arm_totals.compute_p_curve("ws", Trial.from_counts(case.rows), "treated", end)
        assert case.largest_p_values(alternative) == expected


@pytest.mark.parametrize(
    ("name", "step", "count"),
    [
        ("2500 pairs", 4, binom(2500, 0.5)),
        ("nearly Poisson", 2500 / 49, binom(250, 0.02)),
        ("hypergeometric", 4, hypergeom(4000, 2000, 2000)),
        ("one arm", 10, hypergeom(3000, 900, 300)),
    ],
)
def test_large_laws_are_the_textbook_ones(name, step, count):
    case, choice = LARGE[name]
    law = case.get_distribution(choice)
    counts, common = law.points / step + count.mean(), law.probabilities > 1e-50
    assert counts == pytest.approx(np.rint(counts), abs=1e-9)
    assert law.probabilities[common] == pytest.approx(count.pmf(np.rint(counts[common])), rel=1e-9, abs=0)
