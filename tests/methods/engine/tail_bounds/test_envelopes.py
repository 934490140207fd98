"""Each envelope lies on its side of the indicator at every point, and no further from it than theory says."""

import numpy as np
import pytest

from stratci_methods.engine.tail_bounds.envelopes import build_selberg_polynomial, build_tilted_majorant


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("degree", [1, 2, 7, 32, 150])
@pytest.mark.parametrize(("low", "high"), [(-3.0, 3.0), (-7.5, 1.25), (2.0, 2.0), (4.0, 4.1), (-9.0, 10.5)])
def test_selbergs_polynomial_stays_on_its_side(low, high, degree, sign):
    period, harmonics = 20.0, np.arange(1, degree + 1)
    constant, weights = build_selberg_polynomial(low, high, period, degree, harmonics, sign)
    offsets = np.concatenate([np.linspace(0, period, 2000, endpoint=False), [high - low, 1e-7, period - 1e-7]])
    values = constant + (np.exp(2j * np.pi / period * np.outer(low + offsets, harmonics)) @ weights).real
    if sign == 1:
        assert (values >= (offsets <= high - low) - 1e-12).all()
    else:
        assert (values <= ((offsets > 0) & (offsets < high - low)) + 1e-12).all()
    assert constant == pytest.approx((high - low) / period + sign / (degree + 1))
    assert np.abs(weights).sum() < 2 + np.log(degree)  # the window's margin relies on it


def test_many_intervals_and_degrees_at_once_are_the_same_polynomials():
    lows, highs, degrees = np.array([-4.0, -1.0]), np.array([2.0, 6.5]), np.array([1, 5, 12])
    constants, weights = build_selberg_polynomial(lows[:, None], highs[:, None], 17.0, degrees, np.arange(1, 13), -1)
    for i, j in np.ndindex(2, 3):
        constant, single_weights = build_selberg_polynomial(
            lows[i], highs[i], 17.0, degrees[j], np.arange(1, degrees[j] + 1), -1
        )
        assert constants[i, j] == pytest.approx(constant)
        assert weights[i, j] == pytest.approx(np.pad(single_weights, (0, 12 - degrees[j])))


@pytest.mark.parametrize("tilt", [0.01, 0.2, 1.5])
@pytest.mark.parametrize(("resolution", "period"), [(1.0, 40.0), (8.0, 101.3), (3.0, 3.5), (5.0, 2.0)])
def test_the_tilted_sum_lies_above_the_tail(tilt, resolution, period):
    distances = np.array([0.0, 2.7, 30.0])
    nodes, weights = build_tilted_majorant(distances, tilt, resolution, period)
    assert (nodes.real == tilt).all()
    assert (np.abs(nodes.imag) < 2 * np.pi / resolution).all()
    beyond = np.append(np.linspace(-2 * period, 2 * period, 3000), 0.0)
    for distance, row in zip(distances, weights, strict=True):
        values = (np.exp(np.outer(distance + beyond, nodes)) @ row).real
        assert (values >= (beyond >= 0) - 1e-11 * np.exp(tilt * beyond)).all()


def test_the_tilted_sum_is_close_to_the_tail_away_from_its_edge():
    nodes, weights = build_tilted_majorant(np.array([10.0]), 0.1, 1.0, 300.0)
    values = (np.exp(np.outer([-20.3, 0.4, 15.5, 25.2], nodes)) @ weights[0]).real
    assert values == pytest.approx([0, 0, 1, 1], abs=0.01)
