"""Tail bounds that need only the variance, the span and the relative skew.

Proofs, "Real arguments". V is `variance`, A `span`, L `relative_skew`, D `distance` and x `tilt`. The relative skew,
from 0 to 1, bounds |third cumulant| / (A V). With L = 1 the bound is Bennett's inequality.

Allowance: 1e-9 on the log, relative and absolute, and 1e-9 of the extent. D is reduced by 1e-14 of the numbers
subtracted to get it.
"""

import math

import numpy as np

from stratci_methods.engine.numerics import Floats


def bound_log_mgf_rate(tilt: Floats, relative_skew: Floats | float) -> Floats:
    """G(x), which bounds log E exp(sX) * A^2 / V for real s, where x = |s| A."""
    return np.asarray(2 * np.sinh(tilt / 2) ** 2 + relative_skew * (np.sinh(tilt) - tilt))


def compute_optimal_tilt(ratio: Floats, relative_skew: Floats | float) -> Floats:
    """The x that solves G'(x) = `ratio` = A D / V, and so minimizes Chernoff's bound."""
    surplus = ratio * (ratio + 2 * relative_skew)
    return np.asarray(np.log1p((ratio + surplus / (1 + np.sqrt(1 + surplus))) / (1 + relative_skew)))


def bound_log_tail(
    variance: Floats, span: Floats | float, distance: Floats, sides: int, relative_skew: Floats | float = 1.0
) -> Floats:
    """Bounds log P(X >= distance), or with two sides log P(|X| >= distance), when Var X is at most `variance`.

    The better of Chernoff's bound and Chebyshev's or Cantelli's.

    Proofs, "Real arguments": V is `variance`, A `span`, D `distance` and L `relative_skew`.
    """
    variance, distance = np.maximum(variance, 1e-100), np.maximum(distance, 1e-100)
    ratio = span * distance / variance
    tilt = compute_optimal_tilt(ratio, relative_skew)
    chernoff = math.log(sides) - variance / span**2 * (tilt * ratio - bound_log_mgf_rate(tilt, relative_skew))
    chebyshev = np.log(variance) - np.log(distance**2 + (variance if sides == 1 else 0.0))
    return np.asarray(np.minimum(np.minimum(chernoff, chebyshev) * (1 - 1e-9) + 1e-9, 0.0))


def compute_tail_extent(variance: float, span: float, mass: float, relative_skew: float = 1.0) -> float:
    """The extent: a distance D with P(|X| >= D) <= `mass`, when Var X is at most `variance`.

    Proofs, "Real arguments": `scaled_variance` is V / A^2 and `ratio` is A D / V. Chernoff's bound gives a D for any
    tilt x, and a few iterations choose a good one.
    """
    scaled_variance = max(variance / span**2, 1e-3)
    exponent = math.log(2 / mass) / scaled_variance
    ratio = np.array(math.sqrt(2 * exponent))
    for _ in range(3):
        tilt = compute_optimal_tilt(ratio, relative_skew)
        ratio = (exponent + bound_log_mgf_rate(tilt, relative_skew)) / tilt
    return float(ratio) * scaled_variance * span * (1 + 1e-9)
