"""One stratum's tables with given effects, listed by variance and screened in bulk."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.cpt.fourier_terms import bound_weighted_sums
from stratci_methods.engine.distributions.contrast import Contrast
from stratci_methods.engine.distributions.direct_sums import DirectSums
from stratci_methods.engine.distributions.exact_test import ExactTest
from stratci_methods.engine.distributions.pairs import compute_pair_coefficients, compute_score_gaps
from stratci_methods.engine.distributions.window import Window
from stratci_methods.engine.numerics import Floats, Ints
from stratci_methods.engine.work import Task

_CELLS_PER_SPAN = 4.0
_SLACK_PER_TOLERANCE = 8.0  # for the frequencies that are skipped, and again for the terms
_TABLES_PER_SUBJECT = 30  # with more, bounding each term costs less than the pairing inequality for each table
_ROOT_SATURATION_SUBJECTS = 60  # subjects; beyond this, the number of roots that matter at a frequency hardly grows


@dataclass(frozen=True)
class TableRuns:
    """By effect and control total: the table of largest variance, that variance, and how many tables there are.

    Taking subjects out of a `widest` table's `both`, one at a time, gives the others, each of less variance.
    """

    widest: Ints
    variances: Floats
    lengths: Ints
    step: float

    @classmethod
    def from_effects(cls, contrast: Contrast, effects: Ints) -> Task[TableRuns]:
        (stratum,) = contrast.strata
        control = np.arange(stratum.control_events, stratum.control_arm_range[1] + 1) + 0 * effects[:, None]
        treated = control + effects[:, None]
        widest = contrast.build_widest_tables(treated, control, 0)
        possible = (stratum.treated_events <= treated) & (treated <= stratum.treated_arm_range[1])
        lengths = np.where(possible, widest[..., 0] - contrast.compute_min_both(treated, control, 0) + 1, 0)
        yield costs.estimate_work(overhead=60, lookups=3.5 * lengths.size)
        variances = np.where(possible, contrast.compute_variances(widest, 0), -1.0)
        return cls(widest, variances, lengths, contrast.get_variance_step(0))

    def get_widest_by_effect(self) -> Ints:
        return np.asarray(self.widest[np.arange(len(self.widest)), self.variances.argmax(axis=1)])

    def select_band(self, above: Floats, down_to: Floats) -> VarianceBand:
        """Select each effect's tables with a variance from `above` `down_to`. Adjacent bands omit no table."""

        def count_above(floors: Floats) -> Ints:
            depths = (self.variances - (floors[:, None] * (1 - 1e-9) - 1e-9)) / self.step
            return np.asarray(np.clip(np.floor(depths) + 1, 0, self.lengths), dtype=np.int64).ravel()

        skipped = count_above(above)
        counts = count_above(down_to) - skipped
        return VarianceBand(self.widest.reshape(-1, 4)[counts > 0], skipped[counts > 0], counts[counts > 0])


@dataclass(frozen=True)
class VarianceBand:
    """Parts of runs: from each of `widest`, `counts` tables after the first `skipped`."""

    widest: Ints
    skipped: Ints
    counts: Ints

    def __len__(self) -> int:
        return int(self.counts.sum())

    def list_tables(self, sample_size: int | None = None) -> Ints:
        """Return all the tables, or an evenly spaced sample of `sample_size`."""
        ends = np.cumsum(self.counts)
        if sample_size is None:
            indices, run = np.arange(len(self)), np.repeat(np.arange(len(ends)), self.counts)
        else:
            indices = np.linspace(0, len(self) - 1, sample_size).astype(np.int64)
            run = ends.searchsorted(indices, "right")
        taken = indices + (self.skipped + self.counts - ends).take(run)
        tables = self.widest.T.take(run, axis=1)  # a kind's counts lie together, since they are read together
        tables[::3] -= taken
        tables[1:3] += taken
        return tables.T


class SelbergScreen:
    """Bounds each table's P-value by Selberg's polynomial, at a much lower cost than its exact sum.

    The characteristic function is computed only where it could matter. Elsewhere the pairing inequality bounds it.

    Proofs, "`cpt`", under "The screen": n / (m c) is `step`, and the frequencies not skipped are `active`.
    The allowance is the window's, with the tolerance given to the roots added to the error of each value.
    """

    def __init__(
        self,
        exact_test: ExactTest,
        tails: DirectSums,
        effects: Ints,
        variance: float,
        tolerance: float,
        fineness: int = 1,
    ) -> None:
        self._contrast, self._error = exact_test.contrast, exact_test.error
        self._effects, self._tolerance = effects, tolerance
        (allocation,) = exact_test.contrast.allocations
        step = allocation.subjects / (allocation.treated * allocation.controls)
        below, highest = tails.get_accepted_range(effects)
        extent = exact_test.compute_extent(variance, tolerance)
        ends = (below + 1) * step - effects, highest * step - effects
        self._window = Window.from_range(*ends, step, extent, tolerance)
        degree = fineness * int(np.clip(_CELLS_PER_SPAN * self._window.period / exact_test.span, 24, 600))
        self._harmonics = np.arange(1, 1 + degree)
        self._frequencies = self._window.get_frequencies(self._harmonics)
        self._sines = np.sin(np.outer(compute_score_gaps(self._contrast)[0], self._frequencies / 2)) ** 2

    def estimate_microseconds(self, sample: Ints, count: int) -> float:
        """Estimate the time to screen `count` tables like `sample`. Their extent matters more than `count`."""
        subjects, rectangles = int(self._contrast.subjects[0]), 1 + np.ptp(sample[:, 0] + sample[:, 3]) if count else 0
        share_of_roots = min(_ROOT_SATURATION_SUBJECTS / subjects, 1.0) ** 0.5
        frequencies = round(share_of_roots * len(self._select_frequencies(self._bound_moduli(sample))))
        return costs.estimate_screen_time(count, rectangles, subjects, frequencies)

    def bound_p_values(self, tables: Ints, max_batch_values: int = 200_000) -> Task[Floats]:
        contrast, degree, folded = self._contrast, len(self._harmonics), self._tolerance / 8
        constants, weights = self._window.build_upper_bound(degree, self._harmonics, self._error + folded)
        yield costs.estimate_work(overhead=60, lookups=3 * weights.size)
        moduli, active = np.zeros(degree), np.arange(degree)
        if len(tables) < _TABLES_PER_SUBJECT * contrast.subjects[0]:
            for batch in np.array_split(tables, 1 + len(tables) * degree // max_batch_values):
                moduli = np.maximum(moduli, self._bound_moduli(batch))
                yield costs.estimate_work(overhead=30, products=8 * len(batch) * degree)
            active = self._select_frequencies(moduli)
        moduli[active] = 0.0
        constants, weights = constants + np.abs(weights) @ moduli, weights[:, active]
        allocation, scores, frequencies = contrast.allocations[0], contrast.scores[0], self._frequencies[active]
        slack = _SLACK_PER_TOLERANCE * self._tolerance
        bounds = yield from bound_weighted_sums(
            allocation, scores, tables, frequencies, self._effects, weights, folded, slack
        )
        bounds += constants[np.searchsorted(self._effects, contrast.compute_effects(tables))]
        return np.where(np.isnan(bounds), 1.0, np.clip(bounds, 1e-300, 1.0))

    def _bound_moduli(self, tables: Ints) -> Floats:
        """Bound the modulus of the characteristic function at each frequency, over all `tables`."""
        decays = compute_pair_coefficients(self._contrast, tables) @ self._sines
        return np.asarray(np.exp(-decays.min(axis=0, initial=np.inf)))

    def _select_frequencies(self, moduli: Floats) -> Ints:
        """Select all frequencies but those whose terms, with weights of about 1/harmonic, sum within the tolerance."""
        order = np.argsort(moduli / self._harmonics)
        return np.sort(order[np.cumsum((moduli / self._harmonics)[order]) > _SLACK_PER_TOLERANCE * self._tolerance])
