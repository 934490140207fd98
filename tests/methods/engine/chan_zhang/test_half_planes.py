"""Outer and inner half-planes, against the reference's score on a grid of outcomes."""

import numpy as np
import pytest

from stratci_methods.engine.chan_zhang.bounds.half_planes import build_half_plane, find_position_range
from tests.methods.adversarial_risks import compute_arm_risks
from tests.methods.engine.chan_zhang.cases import both_estimands, build_case, draw_effect
from tests.reference import chan_zhang as reference


def draw_box(random, statistic, effect):
    """Return the ends of a box of outcomes, by arm, around a point within a few standard errors of the line."""
    risks = np.array(statistic.get_line(effect).compute_risks(random.beta(0.5, 0.5)))
    inverse_sizes = np.array([arm.inverse_size for arm in statistic.arms])
    errors = np.sqrt((risks * (1 - risks) + inverse_sizes) * inverse_sizes)
    centres = np.clip(risks + random.normal(0, 2, 2) * errors, 0, 1)
    return np.clip(centres[:, None] + np.outer(errors * 10 ** random.uniform(-2, 1, 2), [-1, 1]), 0, 1)


def find_boundary_points(test, effect, threshold, box):
    """Return outcomes in `box` on either side of T = `threshold`, at a distance of at most 1e-7 of its height."""
    treated, (low, high) = np.linspace(*box[0], 40), np.outer(box[1], np.ones(40))
    for _ in range(24):
        middle = (low + high) / 2
        is_extreme = reference.compute_score(treated, middle, test.sizes, effect, test.is_ratio, 45) >= threshold
        low, high = np.where(is_extreme, middle, low), np.where(is_extreme, high, middle)
    return np.tile(treated, 2), np.append(low, high)


@pytest.mark.quick_sample(6)
@both_estimands
@pytest.mark.parametrize("seed", range(30))
def test_the_extreme_outcomes_lie_between_the_inner_and_the_outer_half_plane(seed, is_ratio):
    random = np.random.default_rng(seed)
    treated_size, control_size = (10 ** random.uniform(0, 3.5, 2)).astype(int).tolist()
    statistic, test = build_case([(0, treated_size, 0, control_size)], is_ratio)
    box = draw_box(random, statistic, effect := draw_effect(random, is_ratio))
    threshold = float(reference.compute_score(*box.mean(axis=1), test.sizes, effect, is_ratio))
    grid = np.reshape(np.meshgrid(*np.linspace(*box.T, 12, axis=1)), (2, -1))
    treated, control = np.hstack([grid, find_boundary_points(test, effect, threshold, box)])
    scores = reference.compute_score(treated, control, test.sizes, effect, is_ratio)
    positions = find_position_range(statistic, effect, *box[:, :, None])
    for piece_count in 1, 3, 2000:
        outer, inner = (
            build_half_plane(statistic, effect, threshold, positions, piece_count, is_inner=is_inner)
            for is_inner in (False, True)
        )
        assert min(*outer[:2], *inner[:2]) > 0
        is_in_outer, is_in_inner = (p.treated * treated - p.control * control >= p.intercept for p in (outer, inner))
        assert is_in_outer[scores >= threshold + 1e-11].all()
        assert not is_in_inner[scores < threshold - 1e-11].any()


@both_estimands
def test_the_position_range_contains_the_estimated_risks_of_a_box(is_ratio):
    random = np.random.default_rng(0)
    for _ in range(20):
        statistic, test = build_case([(0, int(random.integers(1, 99)), 0, int(random.integers(1, 99)))], is_ratio)
        box = draw_box(random, statistic, effect := draw_effect(random, is_ratio))
        low, high = (
            compute_arm_risks(effect, is_ratio, end)[1] for end in find_position_range(statistic, effect, *box)
        )
        _, risks = reference.estimate_risks(*np.meshgrid(*np.linspace(*box.T, 6, axis=1)), test.sizes, effect, is_ratio)
        assert low - 1e-15 <= risks.min() <= low + 1e-8
        assert high - 1e-8 <= risks.max() <= high + 1e-15


@both_estimands
@pytest.mark.parametrize("threshold", [-2.0, 2.0])
def test_the_half_planes_nearly_coincide_on_a_short_range(threshold, is_ratio):
    statistic, _ = build_case([(0, 40, 0, 70)], is_ratio)
    effect, positions = 1.5 if is_ratio else 0.1, (np.array([0.3]), np.array([0.301]))
    outer, inner = (build_half_plane(statistic, effect, threshold, positions, 20, is_inner=k) for k in (False, True))
    assert 0 < inner.intercept - outer.intercept < 1e-5
