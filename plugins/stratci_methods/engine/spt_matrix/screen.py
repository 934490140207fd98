"""Bounds the P-values of choices from their characteristic functions, which cost far less than their distributions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.distributions import characteristic
from stratci_methods.engine.distributions.contrast import Acceptance, Contrast
from stratci_methods.engine.distributions.window import Window
from stratci_methods.engine.numerics import Complexes, Floats, Ints
from stratci_methods.engine.spt_matrix.distributions import StratumDistributions
from stratci_methods.engine.spt_matrix.limits import DEFAULT_LIMITS, MatrixLimits
from stratci_methods.engine.tail_bounds.chernoff import compute_tail_extent
from stratci_methods.engine.work import Task

_WRAPPED = 0.01  # of alpha
_LONGEST_PERIOD = 1.35  # over the one that is needed
_ROUNDING = 1e-12


class WindowScreen:
    """Selberg's upper bound of one degree, with the window's allowance and `_ROUNDING`.

    Proofs, "Small trials", under "The screen". The window's extent is that of the effect's largest variance.
    """

    def __init__(
        self, distributions: Sequence[StratumDistributions], degree: int, limits: MatrixLimits = DEFAULT_LIMITS
    ) -> None:
        self._distributions, self._harmonics = distributions, np.arange(1, degree + 1)
        self._choices_per_block = limits.choices_per_block
        self._contrasts = [Contrast([each.stratum]) for each in distributions]
        self._error = sum(
            characteristic.get_rounding_allowance(contrast.allocations[0]) for contrast in self._contrasts
        )
        self._span = max(float(contrast.spans[0]) for contrast in self._contrasts)
        self._skew = max(float(contrast.skews[0]) for contrast in self._contrasts) / self._span
        self._period = 0.0
        self._functions: list[_StratumFunctions] = []

    def compute_bounds(
        self,
        rows: list[Ints],
        offset: int,
        variance: float,
        acceptance: Acceptance,
        alpha: float,
        controls: tuple[Floats, Floats] | None = None,
    ) -> Task[list[Floats]]:
        """Return, for each of `rows`, a bound on the P-value of every choice with `offset` that contains it.

        None of those may have more than `variance`. Only control totals within `controls` count.
        """
        wrapped, degree = _WRAPPED * alpha, len(self._harmonics)
        extent = compute_tail_extent(variance, self._span, wrapped, self._skew)
        window = Window.from_acceptance(acceptance, extent, wrapped)
        if not window.period <= self._period <= _LONGEST_PERIOD * window.period:
            self._period = 1.1 * window.period
            frequencies = replace(window, period=self._period).get_frequencies(self._harmonics)
            self._functions = [
                _StratumFunctions(*each, frequencies) for each in zip(self._distributions, self._contrasts, strict=True)
            ]
        # Another run may change the period between two steps, so this one keeps local copies.
        window, functions = replace(window, period=self._period), self._functions
        constant, weights = window.build_upper_bound(degree, self._harmonics, self._error)
        for each, subset in zip(functions, rows, strict=True):
            yield from each.compute_rows(subset)

        sums = [np.full(len(subset), -np.inf) for subset in rows]
        offsets = [each.offsets[subset] for each, subset in zip(self._distributions, rows, strict=True)]
        totals = [each.control_totals[subset] for each, subset in zip(self._distributions, rows, strict=True)]
        for first, picks in _iterate_blocks(offsets, offset, degree, self._choices_per_block):
            product = weights[None]
            for each, subset, pick in zip(functions[1:], rows[1:], picks, strict=True):
                product = product * each.get_rows(subset[pick])
            # The real part of a sum of products, as one real product.
            block = functions[0].get_rows(rows[0][first]).view(np.float64) @ product.conj().view(np.float64).T
            if controls:
                total = totals[0][first, None] + sum(each[pick] for each, pick in zip(totals[1:], picks, strict=True))
                block[(total < controls[0]) | (total > controls[1])] = -np.inf
            np.maximum(sums[0][first], block.max(axis=1), out=sums[0][first])
            largest = block.max(axis=0)
            for each_sums, pick in zip(sums[1:], picks, strict=True):
                np.maximum.at(each_sums, pick, largest)
            yield costs.estimate_work(overhead=20, elements=product.size * len(picks) + 1.5 * block.size * degree / 32)
        return [each + (float(constant) + _ROUNDING) for each in sums]


def _iterate_blocks(
    offsets: list[Ints], offset: int, min_rows: int, choices_per_block: int
) -> Iterator[tuple[slice, tuple[Ints, ...]]]:
    """Yield blocks of the choices with `offset`: a run of the first stratum's tables, by choices for the others."""
    needed = reduce(np.subtract.outer, offsets[1:], np.array([offset])).ravel().astype(np.int16)
    order = needed.argsort(kind="stable")
    levels = np.arange(offsets[0][0], offsets[0][-1] + 2)
    edges, other_edges = offsets[0].searchsorted(levels).tolist(), needed[order].searchsorted(levels).tolist()
    for level in range(len(levels) - 1):
        first, others = slice(*edges[level : level + 2]), order[slice(*other_edges[level : level + 2])]
        length = math.ceil(choices_per_block / max(first.stop - first.start, 2 * min_rows))
        for start in range(0, len(others) if first.start < first.stop else 0, length):
            yield first, np.unravel_index(others[start : start + length], [1, *map(len, offsets[1:])])[1:]


class _StratumFunctions:
    """One stratum's characteristic functions at some frequencies, for the tables requested so far."""

    def __init__(self, distribution: StratumDistributions, contrast: Contrast, frequencies: Floats) -> None:
        self._tables, self._contrast, self._frequencies = distribution.tables, contrast, frequencies
        self._cache_rows = np.full(len(distribution.tables), -1)
        self._values = np.empty((0, len(frequencies)), dtype=np.complex128)

    def compute_rows(self, rows: Ints) -> Task[None]:
        if not len(new := rows[self._cache_rows[rows] < 0]):
            return
        if len(new) > 0.7 * len(self._tables):  # the rest cost little now, and a second call would cost as much again
            new = np.flatnonzero(self._cache_rows < 0)
        allocation, scores = self._contrast.allocations[0], self._contrast.scores[0]
        values = yield from characteristic.compute_characteristic_functions(
            allocation, scores, self._tables[new], self._frequencies
        )
        self._cache_rows[new] = len(self._values) + np.arange(len(new))
        self._values = np.concatenate([self._values, values]) if len(self._values) else values

    def get_rows(self, rows: Ints) -> Complexes:
        return self._values.take(self._cache_rows[rows], axis=0)
