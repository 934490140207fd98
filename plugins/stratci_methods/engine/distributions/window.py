"""Turns a P-value into a finite sum over the characteristic function, from above and from below."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from stratci_methods.engine.distributions.contrast import Acceptance
from stratci_methods.engine.numerics import Complexes, Floats, Ints
from stratci_methods.engine.tail_bounds.envelopes import build_selberg_polynomial


@dataclass(frozen=True)
class Window:
    """The accepted values, or an array of such ranges, with a period that at most `wrapped` of the mass lies beyond.

    Proofs, "The P-value of one choice", under "Windows": the step is `lattice`, and u = 2 pi harmonic / `period`.

    Allowance: the wrapped mass; the error per value times 2 + log(degree), which exceeds the sum of the weights' sizes;
    and 1e-14 times the degree, for rounding in the angles at high frequencies.
    """

    lowest: Floats
    highest: Floats
    lattice: float
    period: float
    wrapped: float

    @classmethod
    def from_acceptance(cls, acceptance: Acceptance, extent: float, wrapped: float) -> Window:
        lowest = -math.inf if acceptance.lowest is None else float(acceptance.lowest)
        highest = math.inf if acceptance.highest is None else float(acceptance.highest)
        return cls.from_range(np.array(lowest), np.array(highest), float(acceptance.lattice), extent, wrapped)

    @classmethod
    def from_range(cls, lowest: Floats, highest: Floats, lattice: float, extent: float, wrapped: float) -> Window:
        """The window from `lowest` to `highest`, clipped to `extent`, with at most `wrapped` mass beyond that."""
        lowest, highest = np.maximum(lowest, -extent), np.minimum(highest, extent)
        min_period = extent + min(max(-lowest.min(), highest.max(), 0.0), extent) + 2 * lattice
        # Rounded up to one of few lengths, so that neighbouring effects share their frequencies.
        return cls(lowest, highest, lattice, 2 ** (math.ceil(8 * math.log2(min_period)) / 8), wrapped)

    def get_frequencies(self, harmonics: Ints) -> Floats:
        return 2 * np.pi * harmonics / self.period

    def build_upper_bound(self, degree: Ints | int, harmonics: Ints, error: float) -> tuple[Floats, Complexes]:
        """A constant and weights with P <= constant + Re sum of weight * E exp(iuX), each known to within `error`."""
        constant, weights = self._build_complement(self.lattice, degree, harmonics, -1)
        return constant + self._bound_error(degree, error), weights

    def build_lower_bound(self, degree: int, harmonics: Ints, error: float) -> tuple[Floats, Complexes]:
        """A constant and weights with P >= constant + Re sum of weight * E exp(iuX), each known to within `error`."""
        constant, weights = self._build_complement(0.0, degree, harmonics, 1)
        return constant - self._bound_error(degree, error), weights

    def _build_complement(
        self, widening: float, degree: Ints | int, harmonics: Ints, sign: int
    ) -> tuple[Floats, Complexes]:
        """One minus Selberg's polynomial for the region extended by `widening`.

        No value lies between the region and the next lattice points, so a minorant may extend to those.
        """
        low, high = self.lowest - widening, self.highest + widening
        constant, weights = build_selberg_polynomial(low, high, self.period, degree, harmonics, sign)
        is_nonempty = np.asarray(self.lowest <= self.highest)
        return 1 - constant * is_nonempty, -weights * is_nonempty[..., None]

    def _bound_error(self, degree: Ints | int, error: float) -> Floats:
        """The allowance at this `degree`, for an `error` per value. The class docstring derives it."""
        return np.asarray(self.wrapped + (2 + np.log(degree)) * error + 1e-14 * degree)
