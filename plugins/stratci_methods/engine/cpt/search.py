"""Finds the effects that some split keeps, tightening only the strata's P-values that decide an end."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from typing import TypeVar

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.cpt.p_value_curve import PValueCurve
from stratci_methods.engine.cpt.rule import Rule
from stratci_methods.engine.cpt.splits import (
    MAX_STORED_SCORES,
    BestSplits,
    PriceBound,
    compute_best_splits,
    compute_price_bound,
)
from stratci_methods.engine.inversion.confidence_set import LOWER, Finding, find_true_ranges, sum_effect_ranges
from stratci_methods.engine.inversion.driver import SearchDriver, select_up_to_margin
from stratci_methods.engine.numerics import Flags, Floats, Ints
from stratci_methods.engine.work import DIMINISHING_RETURNS, Task
from stratci_sdk import Alternative, Status, Table, estimate_arm_totals

_Array = TypeVar("_Array", Floats, Ints)
_Entries = set[tuple[int, int]]  # (index of a curve, entry)

DEFAULT_BUDGETS = tuple(80_000 * 3**step for step in range(8))  # microseconds for each stratum, by round
_SLACK = 1.2  # subjects, conceded in a stratum whose peak costs too much to find exactly
_STRATA_BETWEEN_REPORTS = 4
_LOG_NEAR_ONE = -1.0
_FEW_ENTRIES = 500
_MAX_TIED_SPLITS = 2000


class SplitSearch:
    """An effect is kept if the scores of the strata's largest P-values, for some split of it, sum past the threshold.

    `curves` has a curve for each stratum, and strata may share one. Set `is_monotone` only if every curve is of the
    exact one-sided test of the estimate: see `SearchDriver._apply_monotone_rule`.
    """

    def __init__(
        self,
        curves: Sequence[PValueCurve],
        rule: Rule,
        alternative: Alternative,
        *,
        is_monotone: bool = False,
        margin: Fraction | None = None,
        budgets: Sequence[float] = DEFAULT_BUDGETS,
        max_stored_scores: int = MAX_STORED_SCORES,
    ) -> None:
        indices: dict[PValueCurve, int] = {}
        self._curve_indices = np.array([indices.setdefault(curve, len(indices)) for curve in curves])  # by stratum
        self._curves, self._stratum_curves = list(indices), curves
        self._rule, self._margin, self._budgets = rule, margin, budgets
        self._max_stored_scores = max_stored_scores
        strata = [curve.stratum for curve in curves]
        treated, control = estimate_arm_totals(strata)
        self.driver = SearchDriver(
            sum_effect_ranges(strata),
            alternative,
            treated - control,
            has_monotone_tails=is_monotone,
            to_tables=self._get_witness_tables,
        )
        self._confidence_set, self._ends = self.driver.confidence_set, self.driver.ends
        self._prices = dict.fromkeys(self._ends, 1.0)
        #: If so, the best splits of every effect cost less than a price bound.
        self._has_few_entries = sum(len(curve.upper) for curve in curves) <= _FEW_ENTRIES
        self._tightened: _Entries = set()
        self._refined: _Entries = set()

    def apply_price_bounds(self) -> Task[None]:
        """Narrow each outer end, and find a witness near it, from the curves' current bounds."""
        first, last = self._confidence_set.first, self._confidence_set.last
        for end in self._ends:
            outer = yield from self._bound_end([curve.upper for curve in self._curves], end, self._rule.drop_threshold)
            self._prices[end] = outer.price
            if (count := math.ceil(min(outer.min_total - 1e-6, last - first + 1))) > 0:
                self.driver.drop_outside(*((first + count, last) if end == LOWER else (first, last - count)))
            inner = yield from self._bound_end([curve.lower for curve in self._curves], end, self._rule.keep_threshold)
            if inner.split is not None:
                # Tightening flattens `upper` at the old price, so the witnesses estimate the true price better.
                self._prices[end] = float(np.clip(inner.price, outer.price / 1.5, outer.price * 1.5))
                last_entries = np.array([len(curve.upper) - 1 for curve in self._stratum_curves])
                self._keep_split(inner.split if end == LOWER else last_entries - inner.split)

    def apply_best_splits(self) -> Task[None]:
        """Drop and keep all that the curves allow. It replaces `apply_price_bounds` when they are nearly exact."""
        yield from self._apply_best_splits()

    def refine_bounds(self) -> Task[None]:
        """Tighten the curves with growing budgets until the ends are decided, and then decide the interior."""
        if self._rule.is_unbounded:
            yield from self._locate_p_near_one()
        else:
            yield from self._tighten_curves(0)
        for budget in self._budgets:
            is_within_budget = self._rule.is_unbounded or (yield from self._tighten_curves(budget))
            if budget == self._budgets[0] and self._margin is None and not all(c.can_be_exact for c in self._curves):
                yield DIMINISHING_RETURNS  # the other strata's gaps are small beside that of an inexact curve
            if is_within_budget and (yield from self._decide_exactly(budget, ends_only=True)):
                break
        if not self.driver.is_monotone:
            yield from self._guess_interior()
            yield from self.decide_remaining()

    def decide_remaining(self) -> Task[None]:
        """Decide every undecided effect. It replaces `refine_bounds` after `apply_best_splits`."""
        yield from self._decide_exactly(self._budgets[-1], ends_only=False)

    def refine_cheap_curves(self) -> Task[None]:
        """Tighten the curves that can be. It replaces `refine_bounds` when some curve can never be tightened."""
        for curve in self._curves:
            yield from curve.tighten_bounds(np.full(len(curve.upper), -np.inf), math.inf)
        yield from self.apply_price_bounds()

    def _locate_p_near_one(self) -> Task[None]:
        """Bound the entries where P can be near 1. If a P-value of 1 outweighs the rest, prices guide poorly."""
        yield from self._apply_best_splits()
        for curve in self._curves:
            entries = np.arange(len(curve.upper))
            yield from curve.guess_witnesses(entries[np.abs(curve.excess_over_estimate) < 2])
            if len(self._ends) == 1:
                yield from curve.guess_witnesses(_order_from_end(entries, self._ends[0])[-1:])
        yield from self._keep_witnessed_effects()
        for curve in self._curves:
            yield from curve.apply_certificate(curve.log_upper > _LOG_NEAR_ONE)
        yield from self.apply_price_bounds()

    def _tighten_curves(self, budget: float) -> Task[bool]:
        """Tighten each curve near its peak at the current prices. Return whether `budget` was enough."""
        # A certificate gains most on a large stratum. Listing gains about the same on any, and a small one is cheap.
        by_size = sorted(self._curves, key=lambda curve: curve.stratum.subjects, reverse=not budget)
        batch_size, is_within_budget = max(_STRATA_BETWEEN_REPORTS, len(by_size) // 8), True
        for start in range(0, len(by_size), batch_size):
            for curve in by_size[start : start + batch_size]:
                is_within_budget &= yield from self._tighten_curve(curve, budget)
            if not (budget and is_within_budget and self._has_few_entries and start + batch_size >= len(by_size)):
                yield from self.apply_price_bounds()
        return is_within_budget

    def _tighten_curve(self, curve: PValueCurve, budget: float) -> Task[bool]:
        """Lower the entries that could be the peak of `curve` towards the best witnessed one, within `budget`.

        At a given price, a curve matters only through its peak of score less penalty.
        """
        prices = np.array([[self._prices[end]] for end in self._ends])
        if self._rule.uses_least_score:  # any price finds the first entry that passes; this one looks a few sd ahead
            prices = np.full_like(prices, 2 / math.sqrt(curve.stratum.subjects))
        penalties = prices * [_order_from_end(np.arange(len(curve.upper), dtype=float), end) for end in self._ends]

        def compute_goals(slack: float = 0.0) -> Floats:
            peaks = (curve.upper - penalties).max(axis=1, keepdims=True)
            # A witness with a P-value too small to measure would otherwise leave every entry to be tightened.
            witnessed = np.maximum((curve.lower - penalties).max(axis=1, keepdims=True), peaks - 8.0)
            return np.asarray((penalties + witnessed + slack * prices).min(axis=0))

        def guess_remaining() -> Task[None]:
            remaining = np.flatnonzero(curve.upper > compute_goals())
            yield from curve.guess_witnesses(remaining[:: 1 + len(remaining) // curve.max_guess_count])
            yield costs.estimate_work(overhead=60, lookups=penalties.size)

        yield from curve.guess_witnesses(np.unique((curve.upper - penalties).argmax(axis=1)))
        if budget:
            is_screened = yield from curve.screen_tables(compute_goals(), budget)
            if is_screened and (yield from curve.tighten_bounds(compute_goals(), budget)):
                return True
            yield from curve.tighten_bounds(compute_goals(_SLACK), budget)
            return False
        yield from guess_remaining()
        yield from curve.apply_certificate(curve.upper > compute_goals())
        if self._rule.uses_least_score:
            yield from guess_remaining()
        return False

    def _bound_end(self, scores: list[Floats], end: int, threshold: float) -> Task[PriceBound]:
        yield costs.estimate_work(overhead=80 + len(scores))
        ordered = [_order_from_end(curve, end) for curve in scores]
        return (yield from compute_price_bound(ordered, self._curve_indices, threshold))

    def _decide_exactly(self, budget: float, *, ends_only: bool) -> Task[bool]:
        """Make the entries of each undecided effect's best split exact, and repeat. Return False if over `budget`."""
        while self._select_effects(ends_only):
            if (upper := (yield from self._apply_best_splits())) is None:
                return True
            effects, entries = self._select_effects(ends_only), set()
            for effect in effects:
                yield costs.estimate_work(overhead=12 * len(self._curve_indices))
                entries |= self._find_inexact_entries(upper.get_split(effect - self._confidence_set.first))
            if loose := {(i, entry) for i, entry in entries - self._tightened if self._curves[i].can_tighten(entry)}:
                if not (yield from self._tighten_entries(loose, budget)):
                    return False
            elif imprecise := sorted(entries - self._refined):
                for index, entry in imprecise:
                    yield from self._curves[index].refine_precision(entry)
                self._refined.update(imprecise)
            elif not (yield from self._break_ties(upper, effects)):
                return True
        return True

    def _apply_best_splits(self) -> Task[BestSplits | None]:
        """Drop and keep all that the curves allow. Return the best splits of the upper bounds, if they fit."""
        scores, threshold = [curve.upper for curve in self._curves], self._rule.drop_threshold
        upper = yield from compute_best_splits(scores, self._curve_indices, threshold, self._max_stored_scores)
        if upper is not None:
            for first, last in find_true_ranges(~self._flag_passing(upper, threshold), self._confidence_set.first):
                self.driver.drop_effects(first, last)
            yield from self._keep_witnessed_effects()
        return upper

    def _keep_witnessed_effects(self) -> Task[None]:
        """Keep every effect with a split whose lower bounds pass."""
        scores, threshold = [curve.lower for curve in self._curves], self._rule.keep_threshold
        lower = yield from compute_best_splits(scores, self._curve_indices, threshold, self._max_stored_scores)
        offset = self._confidence_set.first
        if lower and (ranges := find_true_ranges(self._flag_passing(lower, threshold), offset)):
            self._keep_split(lower.get_split(ranges[0][0] - offset))
            self._keep_split(lower.get_split(ranges[-1][1] - offset))
            for first, last in ranges:
                self.driver.keep_interior(first, last)

    def _flag_passing(self, splits: BestSplits, threshold: float) -> Flags:
        passing = np.zeros(self._confidence_set.last - self._confidence_set.first + 1, dtype=bool)
        passing[splits.first : splits.first + len(splits.scores)] = splits.scores > threshold
        return passing

    def _find_inexact_entries(self, split: Ints) -> _Entries:
        """Return the entries of `split` whose bounds differ. While one is at the cap, the others cannot matter."""
        pairs = zip(self._curve_indices.tolist(), split.tolist(), strict=True)
        inexact = {(i, entry) for i, entry in pairs if self._curves[i].upper[entry] > self._curves[i].lower[entry]}
        return {(i, entry) for i, entry in inexact if self._curves[i].upper[entry] >= self._rule.cap} or inexact

    def _tighten_entries(self, pairs: _Entries, budget: float) -> Task[bool]:
        by_curve: dict[int, list[int]] = {}
        for index, entry in sorted(pairs):
            by_curve.setdefault(index, []).append(entry)
        for index, entries in by_curve.items():
            curve = self._curves[index]
            goals = np.full(len(curve.upper), np.inf)
            goals[entries] = -np.inf
            yield from curve.guess_witnesses(np.array(entries))
            if not (yield from curve.tighten_bounds(goals, budget)):
                return False
            self._tightened.update((index, entry) for entry in entries)
        return True

    def _select_effects(self, ends_only: bool) -> list[int]:
        """Return a few undecided effects: the outermost at each end, and those next to the inner ends."""
        effects = self._confidence_set.list_undecided(*self._confidence_set.outer)
        margin, end, is_monotone = self._margin, self._ends[0], self.driver.is_monotone
        if margin is not None and len(self._ends) == 1 and len(deciding := select_up_to_margin(effects, margin, end)):
            effects = _order_from_end(deciding, end)[-1 if is_monotone else -4 :]
        elif not (ends_only and self._confidence_set.inner):
            effects = np.union1d(effects[:4], effects[-4:])
        else:
            gaps = [_order_from_end(self.driver.list_gap(end), end) for end in self._ends]  # ascending
            parts = [part for gap in gaps for part in (gap[:2], gap[-2:])]
            if is_monotone or self._rule.is_unbounded:  # a gap can be long, and its middle effect halves it
                parts += [gap[len(gap) // 2 :][:1] for gap in gaps]
            effects = np.unique(np.concatenate(parts))
        return list(effects.tolist())

    def _guess_interior(self) -> Task[None]:
        """Guess a witness for every entry between the two ends' splits, and keep the effects that follow."""
        if not all(self.driver.witnesses):
            return
        for curve, lower, upper in zip(self._stratum_curves, *self.driver.witnesses, strict=True):
            low, high = sorted((lower.effect, upper.effect))
            if len(self._ends) == 1:
                low, high = (low, curve.stratum.effect_range[1]) if self._ends == (LOWER,) else (curve.first, high)
            yield from curve.guess_witnesses(np.arange(low, high + 1) - curve.first)
        yield from self._keep_witnessed_effects()

    def _keep_split(self, split: Ints) -> None:
        self.driver.keep_effect(self._confidence_set.first + int(split.sum()), split)

    def _get_witness_tables(self, split: Ints) -> tuple[Table, ...]:
        return tuple(
            curve.get_witness(entry) for curve, entry in zip(self._stratum_curves, split.tolist(), strict=True)
        )

    def _break_ties(self, upper: BestSplits, effects: list[int]) -> Task[bool]:
        """Use exact P-values for `effects`, whose best splits in `upper` are within rounding of the threshold.

        Return whether an effect was decided or a curve's scores changed.
        """
        if not self._rule.uses_least_score:
            change_count = self._confidence_set.change_count
            yield from self.driver.decide_effects(effects, partial(self._decide_tied_effect, upper))
            return change_count != self._confidence_set.change_count
        has_changed = False
        for effect in effects:
            split = upper.get_split(effect - self._confidence_set.first)
            for curve, entry in zip(self._stratum_curves, split.tolist(), strict=True):
                has_changed |= yield from self._decide_tied_entry(curve, entry)
        return has_changed

    def _decide_tied_effect(self, upper: BestSplits, effect: int) -> Task[Finding]:
        """Combine the exact P-values of every split of `effect` that passes in `upper`."""
        rule, total = self._rule, effect - self._confidence_set.first
        if (splits := (yield from upper.list_passing_splits(total, rule.drop_threshold, _MAX_TIED_SPLITS))) is None:
            return Finding(Status.UNDECIDED)
        for split in splits:
            pairs, p_values = list(zip(self._stratum_curves, split.tolist(), strict=True)), []
            for curve, entry in pairs:
                if (p_value := (yield from curve.compute_exact_p_value(entry))) is None:
                    return Finding(Status.UNDECIDED)
                p_values.append(p_value)
            yield costs.estimate_work(overhead=20 * len(pairs))
            if sum(curve.upper[entry] for curve, entry in pairs) <= rule.drop_threshold:
                continue
            passes = sum(curve.lower[entry] for curve, entry in pairs) > rule.keep_threshold or rule.break_tie(p_values)
            if passes is None:
                return Finding(Status.UNDECIDED)
            if passes:
                return Finding(Status.KEPT, split)
        return Finding(Status.DROPPED)

    def _decide_tied_entry(self, curve: PValueCurve, entry: int) -> Task[bool]:
        """Score `entry` from its exact P-value, when the least score decides. Return whether its bounds are equal."""
        if curve.upper[entry] <= curve.lower[entry]:
            return False
        if (p_value := (yield from curve.compute_exact_p_value(entry))) is None:
            return False
        if curve.upper[entry] > curve.lower[entry] and (passes := self._rule.break_tie([p_value])) is not None:
            curve.set_passing(entry, passes)
        return bool(curve.upper[entry] == curve.lower[entry])


def _order_from_end(values: _Array, end: int) -> _Array:
    return values if end == LOWER else values[::-1]
