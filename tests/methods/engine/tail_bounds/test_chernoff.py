"""Chernoff's and Chebyshev's bounds against exact tails. A tail is largest, for its distance, at an atom."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from stratci_methods.engine.tail_bounds.chernoff import bound_log_tail, compute_tail_extent
from tests.methods.engine.cases import LARGE, WEIGHTS, every_design


def check_tail_bounds(distribution, case):
    span = case.contrast.spans.max()
    relative_skews = [
        stratum_span / span * abs(row.controls - row.treated) / row.size
        for stratum_span, row in zip(case.contrast.spans, case.rows, strict=True)
    ]
    assert case.contrast.skews / span == pytest.approx(relative_skews)
    relative_skew = max(relative_skews)
    variance, distances = distribution.compute_moment(2), np.abs(distribution.points)
    order = np.argsort(-distances)
    tails = [
        (1, distribution.points, np.cumsum(distribution.probabilities[::-1])[::-1]),
        (1, -distribution.points, np.cumsum(distribution.probabilities)),
        (2, distances[order], np.cumsum(distribution.probabilities[order])),
    ]
    for sides, atoms, tail in tails:
        bounds = bound_log_tail(
            np.array([[variance], [1.5 * variance]]), span, atoms, sides, np.array([[[relative_skew]], [[1.0]]])
        )
        assert (np.log(tail) <= bounds + 1e-12).all()
    for mass in 0.9, 0.1, 1e-3, 1e-6, 1e-14:
        assert (
            distribution.sum_probability(
                distances
                >= min(
                    compute_tail_extent(variance, span, mass), compute_tail_extent(variance, span, mass, relative_skew)
                )
            )
            <= mass
        )


@pytest.mark.quick_sample(1)
@pytest.mark.parametrize("weights", WEIGHTS, ids=str)
def test_every_small_table(weights):
    for case in every_design([2, 3, 4, 7], weights):
        for distribution in case.distributions[0]:
            check_tail_bounds(distribution, case)


@pytest.mark.parametrize("name", LARGE)
def test_large_trials(name):
    case, choice = LARGE[name]
    check_tail_bounds(case.get_distribution(choice), case)


@pytest.mark.parametrize("sides", [1, 2])
def test_bennetts_bound_is_chernoffs_for_a_poisson_count(sides):
    mean, step, count = 5.0, 3.0, 20.0
    chernoff = count - mean - count * np.log(count / mean)
    bound = bound_log_tail(np.array(mean * step**2), step, np.array((count - mean) * step), sides)
    assert bound == pytest.approx(np.log(sides) + chernoff)


@pytest.mark.parametrize("variance", [0.01, 1.0, 400.0, 1e6])
@pytest.mark.parametrize("mass", [0.01, 1e-6, 1e-14])
def test_bennetts_inequality_proves_the_extent(variance, mass):
    ratio = 4.0 * compute_tail_extent(variance, 4.0, mass) / variance
    assert 2 * np.exp(-variance / 4.0**2 * ((1 + ratio) * np.log1p(ratio) - ratio)) <= mass


def compute_skellam_chernoff_bound(variance, span, distance, relative_skew):
    """For span * (one count - another), centred. Their means give it this variance, and relative skew * span times that
    as its third cumulant.
    """
    up, down = variance / span**2 * np.array([1 + relative_skew, 1 - relative_skew]) / 2

    def compute_exponent(tilt):
        return up * (np.expm1(tilt) - tilt) + down * (np.expm1(-tilt) + tilt) - tilt * distance / span

    return minimize_scalar(compute_exponent, bounds=(0, 30), options={"xatol": 1e-10}).fun


@pytest.mark.parametrize("relative_skew", [0.0, 0.3, 0.9, 1.0])
def test_with_a_relative_skew_the_bound_and_the_extent_are_chernoffs_for_two_poisson_counts(relative_skew):
    for variance in 0.5, 40.0, 1e5:
        for mass in 1e-4, 1e-14:
            distance = compute_tail_extent(variance, 4.0, mass, relative_skew)
            chernoff = np.log(2) + compute_skellam_chernoff_bound(variance, 4.0, distance, relative_skew)
            assert np.log(mass) - 0.5 <= chernoff <= np.log(mass)
            assert bound_log_tail(np.array(variance), 4.0, np.array(distance), 2, relative_skew) == pytest.approx(
                chernoff
            )
