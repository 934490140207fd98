"""Each scheme's sequences have the probabilities that its literal definition gives them."""

from collections import Counter
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from scipy.stats import chisquare

from stratci_sdk.simulation.schemes import allocate_by_minimization, allocate_in_blocks, allocate_independently

DRAWS = 4000


def assert_distribution(draw, subjects, next_probability):
    """`next_probability` gives the probability of treatment for the next subject, given the arms of those before."""
    distribution = {}
    for arms in product((True, False), repeat=subjects):
        probability = Fraction(1)
        for k, arm in enumerate(arms):
            probability = probability and probability * (
                next_probability(arms[:k]) if arm else 1 - next_probability(arms[:k])
            )
        if probability:
            distribution[arms] = probability
    generator = np.random.default_rng(1)
    seen = Counter(tuple(draw(generator).tolist()) for _ in range(DRAWS))
    assert set(seen) <= set(distribution)
    assert (
        chisquare(
            [seen[arms] for arms in distribution], [float(DRAWS * probability) for probability in distribution.values()]
        ).pvalue
        > 0.001
    )


def compute_minimization_probability(levels, ratio, before):
    def compute_imbalance(arm):
        total = 0
        for factor, level in enumerate(levels[len(before)]):
            arms = [each for each, row in zip([*before, arm], levels, strict=False) if row[factor] == level]
            counts = Fraction(arms.count(True), ratio[0]), Fraction(arms.count(False), ratio[1])
            total += max(counts) - min(counts)
        return total

    probabilities = {(1, 1): ("4/5", "1/2", "1/5"), (2, 1): ("13/15", "2/3", "4/15")}[ratio]
    treated, control = compute_imbalance(True), compute_imbalance(False)
    return Fraction(probabilities[0 if treated < control else 1 if treated == control else 2])


@pytest.mark.parametrize("ratio", [(1, 1), (2, 1)])
def test_simple_randomization(ratio):
    assert_distribution(
        lambda generator: allocate_independently(4, generator, ratio), 4, lambda _: Fraction(ratio[0], sum(ratio))
    )


@pytest.mark.quick_sample(1)
@pytest.mark.parametrize(("ratio", "block"), [((1, 1), "TC"), ((1, 1), "TTCC"), ((2, 1), "TTC"), ((2, 1), "TTTTCC")])
def test_permuted_blocks(ratio, block):
    strata = [2, 0, 2, 2, 0, 2, 2]

    def next_probability(before):
        left = []
        for stratum, arm in zip(strata, before, strict=False):
            if stratum == strata[len(before)]:
                left = left or list(block)
                left.remove("T" if arm else "C")
        left = left or block
        return Fraction(left.count("T"), len(left))

    assert_distribution(
        lambda generator: allocate_in_blocks(strata, generator, ratio, len(block)), len(strata), next_probability
    )


def test_a_block_must_hold_the_ratio():
    with pytest.raises(ValueError, match="block of 4 cannot hold the ratio 2:1"):
        allocate_in_blocks([0], np.random.default_rng(0), (2, 1), 4)


@pytest.mark.parametrize("ratio", [(1, 1), (2, 1)])
@pytest.mark.parametrize("factors", [[3], [2, 5, 3]])
def test_minimization_draw_by_draw(ratio, factors):
    levels = np.random.default_rng(2).integers(factors, size=(300, len(factors))).tolist()
    arms = []
    for uniform in np.random.default_rng(3).random(len(levels)):
        arms.append(bool(uniform < compute_minimization_probability(levels, ratio, arms)))
    assert allocate_by_minimization(levels, np.random.default_rng(3), ratio).tolist() == arms


def test_minimization_keeps_an_unequal_ratio():
    generator = np.random.default_rng(4)
    levels = generator.integers([2, 3], size=(3000, 2))
    assert abs(allocate_by_minimization(levels, generator, (2, 1)).sum() - 2000) < 10
