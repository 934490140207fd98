"""One stratum's maximum P-values under another statistic or simulation: by enumeration, or from the two tails."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.cpt.estimate_curve import EstimateCurve
from stratci_methods.engine.cpt.p_value_curve import PValueCurve
from stratci_methods.engine.cpt.rule import Scores
from stratci_methods.engine.distributions.direct_sums import DirectSums
from stratci_methods.engine.exhaustive.randomization import ExhaustiveTest
from stratci_methods.engine.inversion.confidence_set import SIDES
from stratci_methods.engine.numerics import Flags, Floats, Ints
from stratci_methods.engine.work import Task, microseconds_to_work
from stratci_methods.statistics import EqualTailed
from stratci_sdk import Alternative, Statistic, Status, Stratum, Table

_MICROSECONDS_PER_GUESS = 10_000
_SCORE_TOLERANCE = 1e-6  # in the score
_ALPHAS = [Fraction(2 ** (-step / 16)) for step in range(640, 0, -1)]
_MAX_MICROSECONDS = 5000  # for one table's direct sum


class ExhaustiveCurve(PValueCurve):
    """The curve from enumerating every table. `denominator` times any P-value is an integer, if it is not None."""

    def __init__(
        self, stratum: Stratum, rule: Scores, test: ExhaustiveTest, floor: float, denominator: int | None
    ) -> None:
        super().__init__(stratum, rule, np.zeros(stratum.subjects + 1), floor)
        self._test, self._denominator = test, denominator
        self._enumerated: dict[int, tuple[float, float]] = {}
        #: The effort to enumerate every table. Infinite if the stratum is too large.
        self.effort = math.inf if test.is_too_large else test.effort

    def can_tighten(self, entry: int) -> bool:
        return self.effort < math.inf and entry not in self._enumerated

    def guess_witnesses(self, entries: Ints) -> Task[None]:
        if self._microseconds_per_entry <= _MICROSECONDS_PER_GUESS:
            for entry in entries.tolist():
                yield from self._enumerate_entry(entry)

    def apply_certificate(self, mask: Flags) -> Task[None]:
        yield costs.estimate_work(overhead=1)

    def tighten_bounds(self, goals: Floats, budget: float) -> Task[bool]:
        if self.effort == math.inf:
            return True
        pending = np.setdiff1d(np.flatnonzero(self.upper > goals), list(self._enumerated))
        affordable = int(min(budget / self._microseconds_per_entry, len(pending)))
        for entry in pending[np.argsort(goals[pending] - self.upper[pending], kind="stable")][:affordable].tolist():
            yield from self._enumerate_entry(entry)
        return affordable == len(pending)

    def refine_precision(self, entry: int) -> Task[None]:
        if self.upper[entry] - self.lower[entry] > _SCORE_TOLERANCE:
            yield from self.compute_exact_p_value(entry)

    def compute_exact_p_value(self, entry: int) -> Task[Fraction | None]:
        """Bisect among the multiples of 1/`denominator` that lie within the bounds of `entry`."""
        if entry not in self._exact and entry in self._enumerated and self._denominator is not None:
            min_count, max_count = (Fraction(end) * self._denominator for end in self._enumerated[entry])
            low, high = math.ceil(min_count), min(math.floor(max_count), self._denominator)
            table = self.get_witness(entry)
            while low < high:
                middle = (low + high) // 2
                finding = yield from self._test.decide_effect(self.first + entry, Fraction(middle, self._denominator))
                if finding.status == Status.KEPT:
                    assert finding.witness is not None
                    low, table = middle + 1, Table(*finding.witness[0].tolist())
                else:
                    high = middle
            self._set_exact(entry, Fraction(low, self._denominator), table)
        return self._exact.get(entry)

    @property
    def _microseconds_per_entry(self) -> float:
        return self.effort / microseconds_to_work(len(self.upper)).effort

    def _enumerate_entry(self, entry: int) -> Task[None]:
        if entry not in self._enumerated:
            lower, upper, tables = yield from self._test.bracket_max_p_value(self.first + entry)
            entries, self._enumerated[entry] = np.array([entry]), (lower, upper)
            self._cap_upper(entries, np.log([max(upper, 1e-300)]) * (1 - 1e-13))
            if lower > 0:
                self._raise_lower(entries, np.log([lower]) * (1 + 1e-13), np.array(tables))
            yield costs.estimate_work(overhead=60)


@dataclass(frozen=True)
class TailBounds:
    """Turn the log of a table's smaller tail into bounds on the log of its P-value.

    Proofs, "`cpt`", under "Tail bounds".
    """

    upper: Callable[[Floats], Floats]
    lower: Callable[[Floats], Floats]

    @classmethod
    def from_statistic(cls, statistic: Statistic) -> TailBounds | None:
        if type(statistic) is EqualTailed:
            return cls(_double_tails, _double_tails)
        if statistic.rejects_tails_up_to(Fraction(1, 20)) is None:
            return None
        logs = np.log(np.array(_ALPHAS, dtype=float))
        with np.errstate(divide="ignore"):
            rejected = np.log([float(statistic.rejects_tails_up_to(alpha) or 0) for alpha in _ALPHAS]) - 1e-12
            kept = np.log([float(statistic.keeps_tails_above(alpha) or 1) for alpha in _ALPHAS]) + 1e-12
        rejected, kept = np.maximum.accumulate(rejected), np.minimum.accumulate(kept[::-1])[::-1]
        uppers, lowers = np.append(logs + 1e-12, 0.0), np.append(-np.inf, logs - 1e-12)
        return cls(lambda tails: uppers[rejected.searchsorted(tails)], lambda tails: lowers[kept.searchsorted(tails)])


@dataclass(frozen=True)
class _TailScores:
    """Scores a tail as the P-value that it implies, so that goals mean the same to a one-sided curve."""

    rule: Scores
    bounds: TailBounds
    is_unbounded: bool = False

    def score_upper(self, log_p_values: Floats) -> Floats:
        return self.rule.score_upper(self.bounds.upper(log_p_values))

    def score_lower(self, log_p_values: Floats) -> Floats:
        return self.rule.score_lower(self.bounds.upper(log_p_values))


class TwoTailedCurve(ExhaustiveCurve):
    """The curve of a statistic with a tail bound, from the estimate's two one-sided curves, which work at any size.

    Each entry works on the side that the estimate lies on. Enumeration closes the gap that the tails leave.
    """

    def __init__(
        self,
        stratum: Stratum,
        rule: Scores,
        test: ExhaustiveTest,
        floor: float,
        denominator: int | None,
        bounds: TailBounds,
        log_tails: Mapping[Alternative, Floats],
    ) -> None:
        super().__init__(stratum, rule, test, floor, denominator)
        self._bounds = bounds
        self._sides = [EstimateCurve(stratum, side, _TailScores(rule, bounds), log_tails[side]) for side in SIDES]
        self._opposite_tails = [DirectSums(stratum, side) for side in SIDES[::-1]]
        self._side_of = (self.excess_over_estimate > 0).astype(np.int64)
        self._copied_log_lower = self.log_lower.copy()  # each entry's lower bound on its tail, at the last copy
        self.max_guess_count = self._sides[0].max_guess_count
        self._copy_upper_bounds()

    def set_rule(self, rule: Scores) -> None:
        super().set_rule(rule)
        for side in self._sides:
            side.set_rule(_TailScores(rule, self._bounds))

    def can_tighten(self, entry: int) -> bool:
        side = self._sides[self._side_of[entry]]
        return entry not in self._enumerated and (super().can_tighten(entry) or side.can_tighten(entry))

    def guess_witnesses(self, entries: Ints) -> Task[None]:
        for index, side in enumerate(self._sides):
            yield from side.guess_witnesses(entries[self._side_of[entries] == index])
        yield from self._copy_bounds()

    def apply_certificate(self, mask: Flags) -> Task[None]:
        for index, side in enumerate(self._sides):
            yield from side.apply_certificate(mask & (self._side_of == index))
        yield from self._copy_bounds()

    def tighten_bounds(self, goals: Floats, budget: float) -> Task[bool]:
        is_within_budget = True
        for index, side in enumerate(self._sides):
            pending = (self._side_of == index) & (self.upper > goals)
            is_within_budget &= yield from side.tighten_bounds(np.where(pending, goals, np.inf), budget)
        yield from self._copy_bounds()
        has_met = self.log_upper - self.log_lower < 1e-6
        return is_within_budget and (yield from super().tighten_bounds(np.where(has_met, np.inf, goals), budget))

    def compute_exact_p_value(self, entry: int) -> Task[Fraction | None]:
        if self.effort < math.inf:
            yield from self._enumerate_entry(entry)
        return (yield from super().compute_exact_p_value(entry))

    def _copy_upper_bounds(self) -> None:
        tails = np.minimum(*(side.log_upper for side in self._sides))
        self._cap_upper(np.arange(len(tails)), self._bounds.upper(tails))

    def _copy_bounds(self) -> Task[None]:
        """Copy the one-sided curves' bounds. A witness for one tail counts once its other tail is bounded too."""
        self._copy_upper_bounds()
        yield costs.estimate_work(overhead=60, lookups=len(self.upper))
        for index, (side, opposite) in enumerate(zip(self._sides, self._opposite_tails, strict=True)):
            entries = np.flatnonzero((side.log_lower > self._copied_log_lower) & (self._side_of == index))
            if not len(entries):
                continue
            tables = np.array([side.get_witness(entry) for entry in entries.tolist()])
            others = -np.expm1(side.log_upper[entries])  # the two tails sum to at least 1
            summed = (others < 0.5) & (opposite.estimate_microseconds(tables) <= _MAX_MICROSECONDS)
            if summed.any():
                others[summed] = (yield from opposite.compute_p_values(tables[summed])) - opposite.allowance
            with np.errstate(divide="ignore"):
                smaller = np.minimum(side.log_lower[entries], np.log(np.maximum(others, 0.0)))
            self._raise_lower(entries, self._bounds.lower(smaller), tables)
            self._copied_log_lower[entries] = side.log_lower[entries]


def _double_tails(log_tails: Floats) -> Floats:
    return np.minimum(log_tails + math.log(2), 0.0)
