"""P-values of many tables of one stratum, by direct summation."""

import math
from fractions import Fraction
from functools import cache, cached_property

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.numerics import Floats, Ints, get_log_factorials
from stratci_methods.engine.work import Task
from stratci_sdk import Allocation, Alternative, Stratum, Table

_CELLS_PER_BATCH = 100_000
_MAX_DISCORDANT_DRAWS = 400_000
# The orders in which the four kinds of subject may be summed. The first kind's score is above the last's.
_ORDERS = np.array([(0, 1, 2, 3), (1, 0, 2, 3), (2, 0, 1, 3), (0, 2, 3, 1), (0, 1, 3, 2)])


class DirectSums:
    """A table's P-value, to within `allowance`, as one minus the mass of the accepted draws.

    Proofs, "`cpt`", under "Direct sums": n, m and c are `subjects`, `treated` and `controls`.
    """

    def __init__(self, stratum: Stratum, alternative: Alternative) -> None:
        self._stratum, self._alternative = stratum, alternative
        self._subjects, self._treated, self._controls = stratum.subjects, stratum.treated_total, stratum.control_total
        #: Bounds the error of a P-value: the mass outside the windows, and rounding in the log factorials.
        self.allowance = 3e-13 + 2e-14 * stratum.subjects * math.log(stratum.subjects)

    def estimate_microseconds(self, tables: Ints) -> Floats:
        """The estimated time to compute the P-value of each of `tables`."""
        return costs.estimate_direct_sum_times(self._count_cells(tables))

    def compute_p_values(self, tables: Ints) -> Task[Floats]:
        """The P-value of each of `tables`, for that table's effect."""
        values = np.empty(len(tables))
        # Tables of similar shape are batched together, since a batch is padded to its largest.
        order = np.lexsort((tables[:, 1], tables[:, 2] // 3))
        batch_of = np.cumsum(self._count_cells(tables)[order]) // _CELLS_PER_BATCH
        for batch in np.split(order, np.flatnonzero(np.diff(batch_of)) + 1):
            values[batch] = 1 - self._sum_accepted_mass(tables[batch])
            table_microseconds = float(self.estimate_microseconds(tables[batch].max(axis=0)))
            yield costs.estimate_work(overhead=130 + len(batch) * table_microseconds)
        return values

    def is_certain(self, table: Table) -> Task[bool]:
        """True only if the P-value of `table` is exactly 1: no allocation is less extreme than the observed one."""
        subjects, treated, controls = self._subjects, self._treated, self._controls
        below, highest = self._compute_accepted_sums(table)
        ascending = np.argsort(scores := np.array([subjects, controls, treated, 0]))
        min_sum, max_sum = (
            np.diff(np.minimum(np.cumsum(np.array(table)[order]), treated), prepend=0) @ scores[order]
            for order in (ascending, ascending[::-1])
        )
        yield costs.estimate_work(overhead=50)
        if below == highest or min_sum > highest or max_sum <= below:
            return True
        cells = (table.treated_only + 1) * (table.control_only + 1)
        if below < min_sum or max_sum <= highest or cells > _MAX_DISCORDANT_DRAWS:
            return False
        second, third = np.ogrid[: table.treated_only + 1, : table.control_only + 1]
        rest, remaining = controls * second + treated * third, treated - second - third
        min_both = np.maximum(np.maximum(remaining - table.neither, 0), (below - rest) // subjects + 1)
        max_both = np.minimum(np.minimum(remaining, table.both), (highest - rest) // subjects)
        yield costs.estimate_work(overhead=30, lookups=cells)
        return not (min_both <= max_both).any()

    def compute_log_p_value(self, table: Table) -> Task[float]:
        """The log P-value of `table`. All terms are positive, so P and 1 - P both have small relative errors."""
        subjects, treated, controls = self._subjects, self._treated, self._controls
        first, second, third = np.ogrid[: table.both + 1, : table.treated_only + 1, : table.control_only + 1]
        both, treated_only, control_only, neither = map(_get_binomial_row, table)
        ways = neither.take(treated + 1 - first - second - third, mode="clip")
        ways *= both[first + 1] * treated_only[second + 1] * control_only[third + 1]
        below, highest = self._compute_accepted_sums(table)
        sums = subjects * first + controls * second + treated * third
        is_accepted = (below < sums) & (sums <= highest)
        yield costs.estimate_work(overhead=50, elements=6 * ways.size)
        return -math.log1p(ways[is_accepted].sum() / ways[~is_accepted].sum())

    def compute_exact_p_value(self, table: Table) -> Task[Fraction]:
        allocation = Allocation.of(self._stratum)
        below, highest = (int(end[0]) for end in self.get_accepted_range(np.array([table.effect])))
        outcomes = allocation.ways(table).items()
        accepted = sum(ways for (a, c), ways in outcomes if below < self._controls * a - self._treated * c <= highest)
        yield costs.estimate_work(overhead=60, rows=2 * math.prod(size + 1 for size in table[:3]))
        return 1 - Fraction(accepted, allocation.count)

    def _compute_accepted_sums(self, table: Table) -> tuple[int, int]:
        """The accepted range of the treated subjects' scaled scores: n for `both`, c and m for the discordant kinds."""
        below, highest = self.get_accepted_range(np.array([table.effect]))
        shift = self._treated * (table.both + table.control_only)
        return int(below[0]) + shift, int(highest[0]) + shift

    def _sum_accepted_mass(self, tables: Ints) -> Floats:
        """1 - P for each of `tables`: a sum over the draws of two kinds, with a cumulative sum for the other two."""
        subjects, treated, controls = self._subjects, self._treated, self._controls
        widths = self._widths[tables].max(axis=0)
        kinds = _ORDERS[self._count_cells_by_order(widths).argmin()]
        counts, widths, scores = tables[:, kinds], widths[kinds], np.array([subjects, controls, treated, 0])[kinds]
        starts = np.rint(counts * (treated / subjects)).astype(np.int64) - widths // 2
        starts = np.maximum(np.minimum(starts, counts + 1 - widths), 0)
        first, second, third = (self._compute_binomial_pmf(counts[:, i], starts[:, i], widths[i]) for i in range(3))

        # The last kind fills the arm, so its draw falls by one for each further subject of another kind.
        sums, max_last = widths[1] + widths[2] - 1, treated - starts[:, :3].sum(axis=1)
        length = sums + widths[0] - 1
        last = self._compute_binomial_pmf(counts[:, 3], max_last - length + 1, length)[::-1]
        cumulative = np.zeros((widths[0] + 1, sums, len(tables)))
        for draw, probability in enumerate(first):
            np.multiply(last[draw : draw + sums], probability, out=cumulative[draw + 1])
            cumulative[draw + 1] += cumulative[draw]

        # The estimate, times treated * controls / subjects, is step * (draw of the first kind) + offset + rest.
        step, second_step, third_step = steps = scores[:3] - scores[3]
        of_second, of_third = np.divmod(np.arange(widths[1] * widths[2]), widths[2])
        offset = starts[:, :3] @ steps + treated * (scores[3] - tables[:, 0] - tables[:, 2])
        rest = (second_step * of_second + third_step * of_third)[:, None]
        indices = ((of_second + of_third) * len(tables))[:, None] + np.arange(len(tables))

        def get_mass_up_to(limit: Ints) -> Floats:
            draws = limit - offset + step - rest
            draws //= step
            np.clip(draws, 0, widths[0], out=draws)
            draws *= cumulative[0].size
            draws += indices
            return np.asarray(cumulative.take(draws))

        below, highest = self.get_accepted_range(tables[:, 1] - tables[:, 2])
        accepted = get_mass_up_to(highest)
        accepted -= get_mass_up_to(below)
        by_second = np.einsum("jkt,kt->jt", accepted.reshape(widths[1], widths[2], -1), third)
        return np.asarray(np.einsum("jt,jt->t", by_second, second) / self._arm_size_probability)

    def get_accepted_range(self, effects: Ints) -> tuple[Ints, Ints]:
        """For each of `effects`, the range (below, highest] of scaled estimates less extreme than the observed one."""
        subjects, treated, controls = self._subjects, self._treated, self._controls
        estimate = controls * self._stratum.treated_events - treated * self._stratum.control_events
        observed = np.full_like(effects, estimate)
        if self._alternative == Alternative.GREATER:
            return np.full_like(effects, -treated * controls - 1), observed - 1
        if self._alternative == Alternative.LESS:
            return observed, np.full_like(effects, treated * controls)
        centre = effects * treated * controls
        distance = np.abs(subjects * observed - centre)
        below = (centre - distance) // subjects
        return below, np.maximum((centre + distance - 1) // subjects, below)

    def _count_cells(self, tables: Ints) -> Floats:
        return np.asarray(self._count_cells_by_order(self._widths[tables]).min(axis=0))

    def _count_cells_by_order(self, widths: Ints) -> Floats:
        first, second, third = widths.T[_ORDERS.T[:3]]
        return np.asarray((second + third) * (first / 3 + 8) + 2 * second * third)

    @cached_property
    def _widths(self) -> Ints:
        """The window's width, by a kind's count. By Serfling's inequality, it omits a probability below 2 exp(-32)."""
        counts = np.arange(self._subjects + 1)
        half_width = np.ceil(4 * np.sqrt(counts * (1 - (counts - 1) / self._subjects))).astype(np.int64)
        return np.asarray(np.minimum(counts + 1, 2 * half_width + 3))

    @cached_property
    def _arm_size_probability(self) -> float:
        return float(self._compute_binomial_pmf(np.array([self._subjects]), np.array([self._treated]), 1)[0, 0])

    def _compute_binomial_pmf(self, sizes: Ints, starts: Ints, width: int) -> Floats:
        """Binomial probabilities, by draw and table. Their product is proportional to the allocation's."""
        successes = np.arange(1, width + 1)[:, None] + starts
        factorials, success_terms, failure_terms = self._log_terms
        logs = success_terms.take(successes, mode="clip") + failure_terms.take(sizes + 2 - successes, mode="clip")
        return np.asarray(np.exp(logs + factorials[sizes]))

    @cached_property
    def _log_terms(self) -> tuple[Floats, Floats, Floats]:
        """log k!, and log(p^k / k!) for each arm's probability p, with -inf at either end for impossible k."""
        counts, factorials = np.arange(self._subjects + 1), get_log_factorials(self._subjects)
        successes, failures = (
            counts * math.log(arm / self._subjects) - factorials for arm in (self._treated, self._controls)
        )
        return factorials, np.hstack([-np.inf, successes, -np.inf]), np.hstack([-np.inf, failures, -np.inf])


@cache
def _get_binomial_row(size: int) -> Floats:
    """The binomial coefficients of `size`, with a 0 at each end."""
    return np.array([0, *(math.comb(size, drawn) for drawn in range(size + 1)), 0], dtype=float)
