"""The P-value of every choice of tables that has one effect, by matrix products of the strata's distributions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, reduce
from typing import SupportsIndex

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.distributions.contrast import Acceptance, Box, Contrast, compute_arm_totals
from stratci_methods.engine.distributions.convolution import p_value_exceeds
from stratci_methods.engine.numerics import Floats, Ints, convolve_max_plus, split_blocks
from stratci_methods.engine.spt_matrix.distributions import StratumDistributions, count_tables
from stratci_methods.engine.spt_matrix.limits import DEFAULT_LIMITS, MatrixLimits
from stratci_methods.engine.spt_matrix.screen import WindowScreen
from stratci_methods.engine.work import Task
from stratci_sdk import Alternative, Stratum

_NEGLIGIBLE = 1e-14  # a probability
_DEGREES = (32, 96)  # of the screens
_INFINITY = 2**62  # beyond every value of the estimate
_ZERO = np.zeros(1)


def order_largest_first(strata: Sequence[Stratum]) -> list[int]:
    return sorted(range(len(strata)), key=lambda k: -count_tables(strata[k]))


class MatrixTrial:
    """The data of a trial that do not depend on alpha. `distributions` is in the order of `order_largest_first`."""

    def __init__(self, strata: Sequence[Stratum], limits: MatrixLimits = DEFAULT_LIMITS) -> None:
        self.strata, self.limits, self._positions = strata, limits, order_largest_first(strata)
        self.scale = math.lcm(*(arm for s in strata for arm in (s.treated_total, s.control_total)))
        self.distributions = [StratumDistributions(strata[k], self.scale) for k in self._positions]
        self.observed = sum(each.observed for each in self.distributions)
        self.estimate = Fraction(self.observed, self.scale)
        self.min_effect = sum(stratum.effect_range[0] for stratum in strata)
        self.allocations = math.prod(math.comb(stratum.subjects, stratum.treated_total) for stratum in strata)
        #: Bounds the error of a P-value: from the probabilities, omitting negligible ones, and as much again for sums.
        self.allowance = sum(each.allowance + 2 * _NEGLIGIBLE * each.outcomes for each in self.distributions)

    @cached_property
    def all_tables(self) -> TableSelection:
        return TableSelection(self.distributions, [np.arange(len(each.tables)) for each in self.distributions])

    @cached_property
    def contrast(self) -> Contrast:
        return Contrast(self.strata)

    @cached_property
    def screens(self) -> list[WindowScreen]:
        return [WindowScreen(self.distributions, degree, self.limits) for degree in _DEGREES]

    def estimate_microseconds(self, rows: Sequence[Ints]) -> float:
        """Estimate the time for the exact P-values of all the choices from `rows` that have one effect."""
        return costs.estimate_small_effect_time(list(map(len, rows)), [each.outcomes for each in self.distributions])

    def compute_threshold(self, alpha: Fraction) -> float:
        """Return a threshold equivalent to `alpha`: halfway between two multiples of 1 / `allocations`."""
        return (2 * (alpha.numerator * self.allocations // alpha.denominator) + 1) / (2 * self.allocations)

    def find_accepted_ranges(self, effects: Ints, sums: Ints, alternative: Alternative) -> tuple[Ints, Ints]:
        """Return the ranges of the first stratum's values that, added to `sums`, are less extreme than observed."""
        mirror = 2 * self.scale * effects - self.observed
        if alternative != Alternative.TWO_SIDED:
            mirror[:] = -_INFINITY if alternative == Alternative.GREATER else _INFINITY
        values = self.distributions[0].values
        stops = values.searchsorted(np.maximum(mirror, self.observed) - sums)
        return np.minimum(values.searchsorted(np.minimum(mirror, self.observed) - sums, side="right"), stops), stops

    def get_tables(self, rows: Iterable[SupportsIndex]) -> Ints:
        """Return the choice that has one of `rows` from each of `distributions`, in the order of the trial's strata."""
        chosen = {k: each.tables[row] for k, each, row in zip(self._positions, self.distributions, rows, strict=True)}
        return np.array([chosen[k] for k in range(len(chosen))])


class TableSelection:
    """Some `rows` of each stratum's tables. A largest variance is by offset of the effect, and -inf with no table."""

    def __init__(self, distributions: Sequence[StratumDistributions], rows: Sequence[Ints]) -> None:
        self._offsets = [each.offsets[subset] for each, subset in zip(distributions, rows, strict=True)]
        self._variances = [each.variances[subset] for each, subset in zip(distributions, rows, strict=True)]
        self._rows = rows
        by_stratum = [np.full(each.stratum.subjects + 1, -np.inf) for each in distributions]
        for largest, offsets, variances in zip(by_stratum, self._offsets, self._variances, strict=True):
            np.maximum.at(largest, offsets, variances)
        self.largest_variances = _combine_variances(by_stratum)
        margin = np.full(len(self.largest_variances), -np.inf)  # for offsets beyond either end
        self._other_variances = [
            np.concatenate([_combine_variances(by_stratum[:k] + by_stratum[k + 1 :]), margin])
            for k in range(len(by_stratum))
        ]
        #: Of the strata after each one.
        self.later_variances = [
            np.concatenate([_combine_variances(by_stratum[k + 1 :]), margin]) for k in range(len(by_stratum))
        ]

    def select_rows(self, offset: int, min_variance: float) -> list[Ints]:
        """Return each stratum's rows that are part of some choice with `offset` and at least `min_variance`."""
        return [
            rows[variances + others[offset - offsets] >= min_variance]
            for rows, offsets, variances, others in zip(
                self._rows, self._offsets, self._variances, self._other_variances, strict=True
            )
        ]


def _combine_variances(largest: Sequence[Floats]) -> Floats:
    return reduce(convolve_max_plus, largest) if largest else _ZERO


@dataclass(frozen=True)
class _Choices:
    """Choices of tables for the first few strata, with their sums.

    `accepted` has the probability of an estimate less extreme than that observed, given the later strata's values.
    """

    rows: list[Ints]
    offsets: Ints
    variances: Floats
    accepted: Floats


class MatrixTest:
    """Finds a witness of an effect among some tables, or shows that there is none.

    Proofs, "Small trials", under "P-values". A choice within the allowance of the threshold is decided in integers. A
    table is left out only if no choice that holds it has the effect, enough variance, and arm totals in the box.
    """

    def __init__(self, trial: MatrixTrial, alpha: Fraction, alternative: Alternative, box: Box | None) -> None:
        self._trial, self._alpha, self._alternative, self._box = trial, alpha, alternative, box
        self._threshold = trial.compute_threshold(alpha)

    def find_witness(self, effect: int, selection: TableSelection, min_variance: float) -> Task[Ints | None]:
        """Return a witness of `effect` in `selection` and the box with at least `min_variance`, or None if none is."""
        trial, offset = self._trial, effect - self._trial.min_effect
        min_variance -= 1e-9 * (1 + min_variance)
        rows, controls = selection.select_rows(offset, min_variance), None
        if self._box:
            rows, controls = self._filter_by_box(rows, self._box), self._box.get_control_range((1, 1), effect, effect)
        yield costs.estimate_work(overhead=20 + 10 * len(rows), elements=2 * len(trial.distributions[0].tables))
        for screen, microseconds in enumerate(trial.limits.screen_microseconds):
            if not all(map(len, rows)) or trial.estimate_microseconds(rows) <= microseconds:
                break
            acceptance, alpha = Acceptance.from_contrast(trial.contrast, effect, self._alternative), float(self._alpha)
            variance = selection.largest_variances[offset] * (1 + 1e-9) + 1e-9
            bounds = yield from trial.screens[screen].compute_bounds(
                rows, offset, variance, acceptance, alpha, controls
            )
            rows = [subset[bound > alpha] for subset, bound in zip(rows, bounds, strict=True)]
            bounds = [bound[bound > alpha] for bound in bounds]
            if trial.estimate_microseconds(rows) > 2 * trial.limits.screen_microseconds[0]:
                # The highest bounds are the likeliest witnesses.
                best = [
                    np.sort(subset[bound.argsort()[-trial.limits.tables_tried_first :]])
                    for subset, bound in zip(rows, bounds, strict=True)
                ]
                if (tables := (yield from self._search_rows(best, effect, selection, min_variance))) is not None:
                    return tables
        return (yield from self._search_rows(rows, effect, selection, min_variance))

    def _filter_by_box(self, rows: list[Ints], box: Box) -> list[Ints]:
        """Return `rows` without the tables that put an arm total outside `box`, whatever the other strata add."""
        for arm, (low, high) in enumerate((box.treated, box.control)):
            if not all(map(len, rows)):
                break
            totals = [
                compute_arm_totals(distribution.tables[subset])[arm]
                for distribution, subset in zip(self._trial.distributions, rows, strict=True)
            ]
            below, above = sum(each.max() for each in totals) - low, high - sum(each.min() for each in totals)
            rows = [
                subset[(each >= each.max() - below) & (each <= each.min() + above)]
                for subset, each in zip(rows, totals, strict=True)
            ]
        return rows

    def _search_rows(
        self, rows: list[Ints], effect: int, selection: TableSelection, min_variance: float
    ) -> Task[Ints | None]:
        trial, offset, first = self._trial, effect - self._trial.min_effect, self._trial.distributions[0]
        if not all(map(len, rows)):
            return None
        later, sums = [], np.zeros(1, dtype=np.int64)
        for distribution, subset in zip(trial.distributions[1:], rows[1:], strict=True):
            probabilities, values = yield from _gather_probabilities(distribution, subset, trial.limits.max_block_cells)
            later.append(probabilities)
            sums = np.add.outer(sums, values).ravel()
        starts, stops = trial.find_accepted_ranges(np.array([effect]), sums, self._alternative)

        cells = max(first.outcomes, len(sums), math.prod(map(len, rows[1:-1])) * len(rows[-1]) // 8)
        for block in split_blocks(rows[0], trial.limits.max_block_cells // cells):
            cumulative = np.zeros((len(block), len(first.values) + 1))
            (yield from first.get_probabilities(block)).cumsum(axis=1, out=cumulative[:, 1:])
            accepted = cumulative.take(stops, axis=1)
            accepted -= cumulative.take(starts, axis=1)
            yield costs.estimate_work(overhead=40, elements=0.75 * (cumulative.size + accepted.size))
            choices = _Choices([block], first.offsets[block], first.variances[block], accepted)
            for k, probabilities in enumerate(later, 1):
                choices = yield from self._extend_choices(
                    choices, rows[k], probabilities, selection.later_variances[k], offset, min_variance
                )
            if (tables := (yield from self._find_best_witness(choices, effect))) is not None:
                return tables
        return None

    def _extend_choices(
        self,
        choices: _Choices,
        rows: Ints,
        probabilities: Floats,
        later_variances: Floats,
        offset: int,
        min_variance: float,
    ) -> Task[_Choices]:
        """Join the next stratum's `rows` to `choices`, where `offset` and `min_variance` can still be reached."""
        distribution = self._trial.distributions[len(choices.rows)]
        if not len(choices.offsets):
            return _Choices([*choices.rows, rows[:0]], choices.offsets, choices.variances, choices.accepted)
        offsets, is_last = distribution.offsets[rows], len(choices.rows) + 1 == len(self._trial.distributions)
        if is_last:
            usable = slice(*offsets.searchsorted([offset - choices.offsets.max(), offset - choices.offsets.min() + 1]))
            rows, offsets, probabilities = rows[usable], offsets[usable], probabilities[usable]
            old, new = np.divmod(np.flatnonzero(choices.offsets[:, None] == offset - offsets), max(len(rows), 1))
            accepted = (choices.accepted @ probabilities.T)[old, new]
            elements = len(choices.offsets) * len(rows) / 2
            yield costs.estimate_work(overhead=25, elements=elements, products=0.3 * choices.accepted.size * len(rows))
            return _Choices([*(each[old] for each in choices.rows), rows[new]], old, _ZERO, accepted)
        offsets = choices.offsets[:, None] + offsets
        variances = choices.variances[:, None] + distribution.variances[rows]
        old, new = np.nonzero(variances + later_variances[offset - offsets] >= min_variance)
        joined = probabilities @ choices.accepted.reshape(len(offsets), probabilities.shape[1], -1)
        products = 0.3 * choices.accepted.size * len(rows)
        yield costs.estimate_work(overhead=25, elements=joined.size / 2, products=products)
        rows_of_each = [*(each[old] for each in choices.rows), rows[new]]
        return _Choices(rows_of_each, offsets[old, new], variances[old, new], joined[old, new])

    def _find_best_witness(self, choices: _Choices, effect: int) -> Task[Ints | None]:
        """Return the choice in the box with the largest P-value, up to rounding, if that is above alpha."""
        trial, excess = self._trial, (1 - self._threshold) - choices.accepted.ravel()
        near = (excess >= -trial.allowance).nonzero()[0]
        if self._box and len(near):
            low, high = self._box.get_control_range((1, 1), effect, effect)
            totals = sum(
                each.control_totals[rows[near]] for each, rows in zip(trial.distributions, choices.rows, strict=True)
            )
            near = near[(low <= totals) & (totals <= high)]
        for index in near[(-excess[near]).argsort(kind="stable")]:
            tables = trial.get_tables([rows[index] for rows in choices.rows])
            if excess[index] > trial.allowance:
                return tables
            acceptance = Acceptance.from_contrast(trial.contrast, effect, self._alternative)
            choice = tables[trial.contrast.given_indices]
            if acceptance.is_empty or (yield from p_value_exceeds(trial.contrast, choice, acceptance, self._alpha)):
                return tables
        return None


def _gather_probabilities(
    distribution: StratumDistributions, rows: Ints, max_block_cells: int
) -> Task[tuple[Floats, Ints]]:
    """Return the probabilities under `rows` of the values that are not always negligible, and those values."""
    blocks = []
    for block in split_blocks(rows, max_block_cells // distribution.outcomes):
        blocks.append((yield from distribution.get_probabilities(block)))
    if len(blocks) == 1:
        return blocks[0], distribution.values
    likely = np.flatnonzero(np.max([block.max(axis=0) for block in blocks], axis=0) > _NEGLIGIBLE)
    return np.concatenate([block.take(likely, axis=1) for block in blocks]), distribution.values[likely]
