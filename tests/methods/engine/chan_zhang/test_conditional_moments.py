"""The bounds on an arm's estimate given its count, against exact conditional distributions."""

import numpy as np
import pytest

from stratci_methods.engine.chan_zhang.bounds.conditional_moments import CountedArm, Moments
from tests.methods.adversarial_risks import draw_offsets, shift_offsets
from tests.methods.engine.chan_zhang.cases import build_case, compute_mixes, draw_ranges_around, draw_rows

CELL_COUNT = 40


class ArmCase:
    """One arm, and random risks that each lie in their own cell. `joint` is by cell, count and outcome."""

    def __init__(self, random, stratum_count, max_size, weighting="mantel-haenszel"):
        statistic, test = build_case(draw_rows(random, stratum_count, max_size), False, weighting)
        self.arm, self.weights = test.treated, test.weights
        self.counted = CountedArm(statistic.treated, counts_events=True)
        self.arm_risks = random.beta(0.5, 0.5, CELL_COUNT) ** random.choice([1, 4], CELL_COUNT)
        self.risks = shift_offsets(draw_offsets(random, self.arm, CELL_COUNT), test.weights, self.arm_risks)
        self.counts = np.arange(sum(self.arm.sizes) + 1)
        self.has_count = self.arm.counts.sum(axis=1) == self.counts[:, None]
        self.joint = self.arm.compute_probabilities(self.risks)[:, None] * self.has_count
        self.count_pmf = self.joint.sum(axis=2)
        self.is_possible = self.count_pmf > 1e-200
        self.conditional = self.joint / np.where(self.is_possible, self.count_pmf, 1)[:, :, None]

    def bound_moments(self, random, counts):
        mixes = compute_mixes(self.counted, self.arm.sizes, self.weights, self.risks)
        excesses = self.count_pmf @ np.maximum(self.counts[:, None] - counts, 0)
        ranges = draw_ranges_around(random, self.risks @ self.weights, 0.05), draw_ranges_around(random, mixes, 0.5)
        return self.counted.bound_moments(*ranges, counts, excesses)


def draw_case(seed):
    random = np.random.default_rng(seed)
    shape = ((2, 3), (2, 25), (3, 8), (4, 4), (6, 2), (1, 9))[seed % 6]
    return random, ArmCase(random, *shape, ("mantel-haenszel", "size")[seed // 6 % 2])


@pytest.mark.parametrize("seed", range(6))
def test_the_ranges_of_the_estimate_and_of_the_mean_count_are_exact(seed):
    _, case = draw_case(seed)
    least, greatest = case.counted.bound_estimates(case.counts)
    assert least == pytest.approx([case.arm.estimates[row].min() for row in case.has_count], abs=1e-14)
    assert greatest == pytest.approx([case.arm.estimates[row].max() for row in case.has_count], abs=1e-14)
    for mix, sign in (0.0, 1), (1.0, -1):  # the least mean count fills the longest steps first
        ranks = (sign * case.arm.steps).argsort().argsort()
        risks = shift_offsets(np.tile(ranks, (CELL_COUNT, 1)), case.weights, case.arm_risks)
        assert case.counted.compute_mean_count(case.arm_risks, mix) == pytest.approx(risks @ case.arm.sizes, abs=1e-10)


@pytest.mark.quick_sample(8)
@pytest.mark.parametrize("seed", range(60))
def test_the_conditional_mean_and_tails_are_bounded(seed):
    random, case = draw_case(seed)
    counts = case.counts[random.choice([0, 0, 1, len(case.counts) // 2]) :]
    moments, conditional = case.bound_moments(random, counts), case.conditional[:, counts]
    assert (moments.mean >= conditional @ case.arm.estimates).all()
    order = np.argsort(-case.arm.estimates)
    tails = conditional[:, :, order].cumsum(axis=2).transpose(2, 0, 1)
    assert (moments.bound_tail(case.arm.estimates[order, None, None]) >= tails * (1 - 1e-12)).all()


@pytest.mark.quick_sample(3)
@pytest.mark.parametrize("seed", range(20))
def test_the_tails_of_a_sum_of_two_arms_are_bounded(seed):
    random = np.random.default_rng(seed)
    cases, coefficients = [ArmCase(random, 3, 5) for _ in range(2)], random.uniform(0.1, 3, 2)
    for _ in range(4):
        counts = [random.choice(case.counts, 1) for case in cases]
        first, second = (case.bound_moments(random, count) for case, count in zip(cases, counts, strict=True))
        values, pmfs = [], []
        for case, (count,), coefficient in zip(cases, counts, coefficients, strict=True):
            values.append(coefficient * case.arm.estimates[case.has_count[count]])
            pmfs.append(case.conditional[:, count, case.has_count[count]])
        sums, pmf = np.add.outer(*values).ravel(), (pmfs[0][:, :, None] * pmfs[1][:, None]).reshape(CELL_COUNT, -1)
        order = np.argsort(-sums)
        bounds = first.add(coefficients[0], second, coefficients[1]).bound_tail(sums[order])
        assert (bounds >= pmf[:, order].cumsum(axis=1) * (1 - 1e-12)).all()


def test_the_tail_bound_is_the_least_of_its_three_inequalities():
    """The three rows favour Markov's, Cantelli's and the normal bound."""
    moments = Moments(*np.array([(0.9, 9, 1, 5, 5), (-9, 9, 1, 0.25, 5), (-9, 9, 1, 0.25, 0.25)], dtype=float).T)
    assert moments.bound_tail(3.0) == pytest.approx([0.1 / 2.1, 0.25 / 4.25, np.exp(-8)])
    assert (moments.bound_tail(1.0).tolist(), moments.bound_tail(9.1).tolist()) == ([1] * 3, [0] * 3)
