"""The exact end when each arm is one binomial: with one stratum, or with equal steps and equal risks.

Every round bounds the P-value of all remaining cells at once, and divides those that it cannot drop.
"""

import math
from statistics import NormalDist

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.chan_zhang.bounds.binomial_tails import BinomialTails
from stratci_methods.engine.chan_zhang.bounds.extreme_outcomes import count_extreme_outcomes
from stratci_methods.engine.chan_zhang.search.score_search import ScoreSearch
from stratci_methods.engine.chan_zhang.statistic import TIE_TOLERANCE
from stratci_methods.engine.numerics import Floats, Ints, expand_counts, sort_unique
from stratci_methods.engine.work import Task

#: The gap between the outer and the inner end at which the search stops, on the estimand's scale.
PRECISION = 4e-5
_P_VALUE_PRECISION = 2e-5  # relative
_RELATIVE_PRECISION = 0.005  # in standard errors; finer than PRECISION in a large trial with few events
_ELEMENTS_PER_ROUND = 30_000  # about what a round's overhead is worth; fewer are not worth a round
_MAX_ROUNDS, _MAX_CELLS = 60, 100_000


class BinomialSearch(ScoreSearch):
    """The slabs and cells that remain are in these arrays.

    _slabs         the low and the high effect of each slab
    _brackets      by slab and treated count, the least and the greatest number of extreme control counts
    _slab_of_cell  the slab of each cell
    _angles        the low and the high angle of each cell, whose position is sin^2 of its angle
    """

    precision, p_value_precision = PRECISION, _P_VALUE_PRECISION

    def compute_initial_bound(self) -> Task[None]:
        self._tails = BinomialTails(self.statistic)
        self._slab_of_cell: Ints = np.zeros(0, dtype=np.int64)
        self.drop_below(self.statistic.compute_far_bound(self.level))
        if not self.seeks_p_value:
            yield from self.try_extreme_witnesses()
        self._can_drop = self.outer >= self.statistic.min_effect
        if self.should_stop:
            return
        edges, (rows, columns) = self._list_first_edges(), map(len, self._tails.estimates)
        count = 4 + int(1.2 * math.sqrt(rows + columns))
        self._slabs = np.array([edges[:-1], edges[1:]])
        self._brackets = np.zeros((2, len(edges) - 1, rows), dtype=np.int64)
        self._brackets[1] = columns
        slabs, parts = np.divmod(np.arange(count * (len(edges) - 1)), count)
        angles = np.array([parts, parts + 1]) * (np.pi / 2 / count)
        # Divide at once the slabs that are too wide to be dropped, by the normal approximation.
        margins = self.statistic.compute_observed_score(edges[1:]) + NormalDist().inv_cdf(self.level)
        widths = np.maximum(0.8 * margins - 0.2, np.where(margins > -0.3, 0.3, np.inf))
        self._divide_cells(slabs, angles, self._measure_slabs(slabs, angles) / widths[slabs], np.ones_like(slabs))
        yield from self._run_round()

    def refine_bound(self) -> Task[None]:
        precision = min(self.precision, self.convert_errors(_RELATIVE_PRECISION))
        for _ in range(_MAX_ROUNDS):
            gap = self.comparison.compute_distance(self.outer, self.inner)
            if not 0 < len(self._slab_of_cell) < _MAX_CELLS or gap <= precision or self.should_stop:
                break
            yield from self._run_round()
        if self.seeks_p_value and not self.should_stop and self._can_drop:  # as for outcomes within rounding of a tie
            self.level = max(self.level, self._max_bound)
            self.drop_below(math.inf)

    def _run_round(self) -> Task[None]:
        """Drop the cells whose P-values are within the level. Test the middle of each other one, and divide it."""
        statistic, (low, high), slabs = self.statistic, self._slabs, self._slab_of_cell
        observed, positions = statistic.compute_observed_score(self._slabs), np.sin(self._angles) ** 2
        (treated, control), (least, greatest) = self._tails.estimates, self._brackets
        is_used = self._tails.find_used_counts(high[slabs], positions, slabs, self.level)
        thresholds, brackets = (
            statistic.lower_threshold(observed[1], low, high),
            (np.where(is_used, least, greatest), greatest),
        )
        self._brackets[1] = yield from count_extreme_outcomes(statistic, treated, control, low, thresholds, brackets)
        bounds = yield from self._tails.bound_p_values(high[slabs], positions, self._brackets[1], slabs, self.level)
        self._max_bound = float(bounds.max())
        cells = np.flatnonzero(bounds > self.level)
        slabs, bounds, angles = slabs[cells], bounds[cells], self._angles[:, cells]
        if len(cells):
            at_middle = yield from self._test_middles(slabs, angles, observed)
            # The logs of the factors by which the bound can fall, by dividing the positions and the effects.
            position_slack = np.log(bounds / np.maximum(at_middle, 1e-300))
            effect_slack = self._measure_slabs(slabs, angles) * (1 + np.abs(observed[1, slabs]))
            is_middle_kept = at_middle > self.level * (1 + 1e-6)
            cells = np.flatnonzero((bounds > self.level) & (low[slabs] < self.ceiling))
            growth = _ELEMENTS_PER_ROUND / (len(cells) * self._tails.estimate_width() + 1)
            slab_parts = np.where(is_middle_kept | (effect_slack > position_slack / 3), min(max(growth**0.6, 2), 16), 1)
            position_parts = np.where(is_middle_kept, 1, min(max(round(growth**0.4), 2), 7))
            slabs = slabs[cells]
            self._divide_cells(slabs, angles[:, cells], slab_parts[cells], position_parts[cells])
        else:
            self._slab_of_cell = cells
        if self._can_drop:
            self.drop_below(float(low[slabs].min(initial=math.inf)))
        yield costs.estimate_work(overhead=600, elements=10 * self._brackets.size)

    def _test_middles(self, slabs: Ints, angles: Floats, observed: Floats) -> Task[Floats]:
        """Record the P-value at each cell's middle and greatest effect. Return it with the whole slab's outcomes."""
        statistic, distinct, (treated, control) = self.statistic, sort_unique(slabs), self._tails.estimates
        high, middles = self._slabs[1, slabs], np.sin(angles.sum(axis=0) / 2) ** 2
        is_used = self._tails.find_used_counts(high, np.sin(angles) ** 2, distinct.searchsorted(slabs), self.level)
        least, greatest = self._brackets[:, distinct]
        # The outcomes that are extreme at the greatest effect, and those that are at every effect of the slab.
        thresholds = (observed[::-1, distinct] - TIE_TOLERANCE / 2).ravel()
        brackets = np.concatenate([least] * 2), np.concatenate([np.where(is_used, greatest, least)] * 2)
        effects = np.concatenate([self._slabs[1, distinct]] * 2)
        counts = yield from count_extreme_outcomes(statistic, treated, control, effects, thresholds, brackets)
        self._brackets[0, distinct] = counts[len(distinct) :]
        counts[len(distinct) :] = greatest
        regions = distinct.searchsorted(slabs) + np.array([[0], [len(distinct)]])
        exact, in_slab = yield from self._tails.compute_p_values(high, middles, counts, regions, self.level)
        self._record_points(high, middles, exact)
        return np.asarray(in_slab)

    def _record_points(self, effects: Floats, positions: Floats, p_values: Floats) -> None:
        if self.seeks_p_value:
            self.witnessed_p_value = max(self.witnessed_p_value, float(p_values.max()))
            self.level = max(self.level, self.witnessed_p_value * (1 + self.p_value_precision))
            return
        is_kept = p_values > self.level * (1 + 1e-6)
        if is_kept.any():
            best = np.where(is_kept, effects, np.inf).argmin()
            treated, control = self.statistic.get_line(effects[best]).compute_risks(positions[best, None])
            if (effect := float(self.comparison.compute_effect(treated[0], control[0]))) < self.inner:
                self.inner, self.witness = effect, (treated, control)

    def _measure_slabs(self, slabs: Ints, angles: Floats) -> Floats:
        """Return the width of each cell's slab, in standard deviations at the cell's middle."""
        middles, (low, high) = np.sin(angles.sum(axis=0) / 2) ** 2, self._slabs[:, slabs]
        line = self.statistic.get_line(low)
        first, second = line.compute_positions(*self.statistic.get_line(high).compute_risks(middles))
        return np.asarray((first - second) / np.sqrt(sum(self.statistic.compute_variances(line, middles))))

    def _divide_cells(self, slabs: Ints, angles: Floats, slab_parts: Floats, position_parts: Ints) -> None:
        """Replace all cells by parts of those given. `slab_parts` becomes a power of 2, so that cells share slabs."""
        parents, fractions = _list_parts(position_parts)
        angles = angles[0, parents] * (1 - fractions) + angles[1, parents] * fractions
        exponents = np.log2(np.minimum(np.maximum(slab_parts * 1.7, 1), 2**7)).astype(np.int64)
        keys = (8 * slabs + exponents)[parents]
        distinct = sort_unique(keys)
        counts = 2 ** (distinct % 8)
        sources, fractions = _list_parts(counts)
        low, high = ends = self._slabs[:, distinct[sources] // 8]
        self._brackets = self._brackets[:, distinct[sources] // 8]
        start, end = self.statistic.to_unbounded(ends)
        edges = np.minimum(np.maximum(self.statistic.from_unbounded(start + (end - start) * fractions), low), high)
        self._slabs = np.where(fractions == 0, low, np.where(fractions == 1, high, edges))

        indices = distinct.searchsorted(keys)
        parents, parts = expand_counts(counts[indices])
        self._slab_of_cell = (counts.cumsum() - counts)[indices[parents]] + parts
        self._angles = angles[:, parents]


def _list_parts(counts: Ints) -> tuple[Ints, Floats]:
    """Divide interval i into `counts[i]` equal parts. Return each part's interval, and its ends as fractions of it."""
    parents, parts = expand_counts(counts)
    return parents, np.array([parts, parts + 1]) / counts[parents]
