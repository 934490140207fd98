"""The tangent bound on a segment of an effect's line, against sums over every outcome."""

import numpy as np
import pytest

from stratci_methods.engine.chan_zhang.bounds.binomial_tails import BinomialTails
from stratci_methods.engine.work import run_to_completion
from tests.methods.adversarial_risks import compute_arm_risks
from tests.methods.engine.chan_zhang.cases import both_estimands, build_case, draw_effect_near_end, draw_ranges_around

ROWS = [
    [(1, 1, 0, 1)],
    [(9, 11, 4, 12)],
    [(0, 9, 7, 7)],
    [(5, 5, 0, 70)],
    [(36, 154, 12, 77)],
    [(3, 400, 1, 30)],
    [(4, 6, 1, 3), (1, 4, 0, 2)],
    [(5, 64, 0, 2), (1, 32, 0, 1)],
]
pytestmark = [both_estimands, pytest.mark.parametrize("rows", ROWS, ids=str)]


class LineCase:
    """One effect, with equal risks in all strata. Row 1 of `extreme_counts` is its region, and row 0 is empty."""

    def __init__(self, random, rows, is_ratio):
        statistic, self.test = build_case(rows, is_ratio)
        self.tails, self.effect = BinomialTails(statistic), draw_effect_near_end(random, self.test)
        self.is_extreme = self.test.find_extreme_outcomes(self.effect)
        indices = [np.unique(arm.counts.sum(axis=1), return_index=True)[1] for arm in self.test.arms]
        self.extreme_counts = self.is_extreme[np.ix_(*indices)].sum(axis=1) * np.array([[0], [1]])

    def compute_expected(self, positions):
        arm_risks = compute_arm_risks(self.effect, self.test.is_ratio, positions)
        risks = [np.multiply.outer(risk, np.ones_like(self.test.weights)) for risk in arm_risks]
        return self.test.compute_p_values(self.is_extreme, *risks)

    def bound_p_values(self, ends, level):
        effects, regions = np.full(ends.shape[1], self.effect), np.ones(ends.shape[1], dtype=np.int64)
        return run_to_completion(self.tails.bound_p_values(effects, ends, self.extreme_counts, regions, level))


@pytest.mark.quick_sample(4)
def test_the_bound_is_above_every_p_value_of_its_segment(rows, is_ratio):
    random = np.random.default_rng(rows[0])
    for level in 1e-6, 0.025, 0.9:
        case = LineCase(random, rows, is_ratio)
        ends = draw_ranges_around(random, np.append(random.beta(0.5, 0.5, 30), [0, 0, 1, 1]), 0.3)
        expected = case.compute_expected(np.linspace(*ends, 9)).max(axis=0)
        assert (case.bound_p_values(ends, level) >= np.minimum(expected, 1)).all()


@pytest.mark.quick_sample(3)
def test_the_bound_is_tight_on_short_segments(rows, is_ratio):
    case = LineCase(np.random.default_rng(rows[0]), rows, is_ratio)
    ends = np.linspace(0.05, 0.95, 20) + np.array([[0], [1e-4]])
    expected = case.compute_expected(ends).max(axis=0)
    assert case.bound_p_values(ends, 0.025) == pytest.approx(expected, rel=1e-4, abs=1e-7)


@pytest.mark.quick_sample(3)
def test_the_p_value_at_a_point_is_rounded_down(rows, is_ratio):
    case, positions = LineCase(np.random.default_rng(rows[0]), rows, is_ratio), np.linspace(0.001, 0.999, 30)
    effects, regions = np.full(30, case.effect), np.repeat([[0], [1]], 30, axis=1)
    task = case.tails.compute_p_values(effects, positions, case.extreme_counts, regions, 0.025)
    (of_empty_region, p_values), expected = run_to_completion(task), case.compute_expected(positions)
    assert not of_empty_region.any()
    assert (p_values <= expected + 1e-300).all()
    assert p_values == pytest.approx(expected, rel=1e-6, abs=1e-7)
