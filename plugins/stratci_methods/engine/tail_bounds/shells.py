"""Bounds a sum over E exp(sX) at several nodes s, for all choices of tables in each shell of variance."""

import math
from dataclasses import dataclass

import numpy as np

from stratci_methods.engine.numerics import Complexes, Floats

ROUNDING_ALLOWANCE = 1e-9  # relative to the sum of the terms' sizes


@dataclass(frozen=True)
class Expansion:
    """log E exp(sX) is within `radius` of variance s^2/2 + third cumulant s^3/6 + `shift`. By shell and node."""

    shift: Complexes
    radius: Floats


class Shells:
    """Encloses E exp(sX) at each node, in cells of variance and third cumulant.

    Within a cell, the first nodes are expanded to first order in those two numbers, which all nodes share, so that
    their effects can cancel as they really do. The remainders, and the other nodes, count by modulus alone.

    Proofs, "The certificate": Z is `centre`, dV s^2/2 is `by_variance`, dk s^3/6 is `by_cumulant`, `expansion.radius`
    bounds |rho|, and `departure` bounds |eps|.
    """

    def __init__(
        self,
        edges: Floats,
        cumulants: tuple[Floats, Floats],
        nodes: Complexes,
        expansion: Expansion,
        log_modulus: Floats,
    ) -> None:
        """`cumulants` is each shell's minimum and maximum third cumulant. `nodes` are those that are expanded."""
        variance, variance_half_width = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        min_cumulant, spread = cumulants[0], cumulants[1] - cumulants[0]
        sensitivity = max(2.5 / math.sqrt(edges[-1]), 1.3 * np.abs(nodes.real).max(initial=0.0)) ** 3 / 6
        slices = int(np.clip(1 + 10 * sensitivity * spread.max(), 1, 9))
        cumulant = min_cumulant[:, None] + np.outer(spread, (np.arange(slices) + 0.5) / slices)
        self.cells = cumulant.size

        by_variance = np.outer(variance_half_width, nodes**2 / 2)
        by_cumulant = np.outer(spread / (2 * slices), nodes**3 / 6)
        departure = np.minimum(np.abs(by_variance) + np.abs(by_cumulant) + expansion.radius, 100.0)
        exponent = (np.outer(variance, nodes**2 / 2) + expansion.shift)[:, None] + cumulant[:, :, None] * (nodes**3 / 6)
        size = np.exp(np.clip(exponent.real, -400.0, 400.0))
        error = size * (expansion.radius + np.expm1(departure) - departure + ROUNDING_ALLOWANCE)[:, None]
        modulus = np.exp(np.minimum(log_modulus, 600.0)) * (1 + ROUNDING_ALLOWANCE)
        # A clipped value is no longer a bound, so such a node falls back on its modulus too.
        usable = (error < modulus[:, None, : len(nodes)]) & (np.abs(exponent.real) < 400) & (departure < 100)[:, None]
        centre = np.where(usable, size * np.exp(1j * exponent.imag), 0.0)
        self._terms = np.stack([centre, centre * by_variance[:, None], centre * by_cumulant[:, None]])
        self._error = np.where(usable, error, modulus[:, None, : len(nodes)])
        self._modulus = modulus[:, len(nodes) :]
        self._overflows = (log_modulus > 600).any(axis=1, keepdims=True)

    def bound_sum(self, weights: Complexes) -> Floats:
        """Bounds Re sum of weight * E exp(sX), by shell and by row of weights. The last nodes may be left off."""
        *shape, expanded = self._terms.shape
        cells, sizes = math.prod(shape[1:]), np.abs(weights)
        sums = (self._terms.reshape(3 * cells, expanded) @ weights[:, :expanded].T).real.reshape(3, cells, -1)
        near = sums[0] + np.abs(sums[1]) + np.abs(sums[2])
        near += self._error.reshape(cells, expanded) @ sizes[:, :expanded].T
        far_terms = self._modulus[:, : sizes.shape[1] - expanded] @ sizes[:, expanded:].T
        total = near.reshape(*shape[1:], -1).max(axis=1) + far_terms
        return np.where(self._overflows, np.inf, total)
