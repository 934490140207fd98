"""Accumulates scores. The sums are exact, so their order cannot change a bit of the result."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from stratci_sdk.simulation.score import Refusal, Score
from stratci_sdk.update import Guarantee, Notice, PluginVersion, Target, Update

ONE_SEED = Notice(
    "one-seed",
    "Every analysis used the same option seed, so these figures hold for that seed alone. A guarantee is an average "
    "over seeds as well as allocations, so one seed's coverage can fall below the level. To see the method's own "
    "coverage, average over many seeds, or omit draws and seed.",
)


class Estimate(NamedTuple):
    """`error` is the Monte Carlo standard error. In an exact sum it is the most that `value` can still change."""

    value: float
    error: float


@dataclass(frozen=True)
class Summary:
    """How the analysis with one of the settings behaves.

    `coverage`, `power` and `refused` are shares of all allocations. The other numbers describe the intervals given.
    """

    guarantee: Guarantee
    plugins: tuple[PluginVersion, ...]
    coverage: Estimate
    #: Infinite if any width is, as a ratio's can be. None if there is no interval.
    mean_width: Estimate | None
    #: The share with an interval that excludes no effect, or that shows the margin if there is one.
    power: Estimate
    #: The share of widths that are infinite.
    unbounded: float
    #: The mean of the other widths, if there are any.
    mean_finite_width: Estimate | None
    #: The mean length of `interval` outside `inner`, in the unit of the width.
    mean_gap: float
    settled: float
    #: The only field that depends on the clock.
    mean_seconds: float
    #: The share with no interval, because the method refused the counts. These neither cover nor add to the power.
    refused: Estimate
    #: Why the first of them was refused, or empty.
    refusal_reason: str
    notices: tuple[Notice, ...] = ()
    #: Whom the method's estimand is about.
    target: Target = Target.SUBJECTS


class Tally:
    """The weighted scores of one of the settings."""

    def __init__(self, example: Update, population_weight: int | None) -> None:
        """`example` is any result with these settings. `population_weight` is the final weight of an exact sum."""
        self._example, self._population_weight = example, population_weight
        self._weight = self._covers = self._rejects = self._settled = self._refused = 0
        self._refusal_reason = ""
        self._width, self._gap, self._seconds = _Moments(), _Moments(), _Moments()

    def add_score(self, score: Score | Refusal, weight: int) -> None:
        self._weight += weight
        if isinstance(score, Refusal):
            self._refused += weight
            self._refusal_reason = self._refusal_reason or score.reason
            return
        self._covers += weight * score.covers
        self._rejects += weight * score.rejects
        self._settled += weight * score.settled
        self._width.add_value(score.width, weight)
        self._gap.add_value(score.gap, weight)
        self._seconds.add_value(score.seconds, weight)

    def make_summary(self) -> Summary:
        example, intervals = self._example, self._weight - self._refused
        finite = self._estimate_finite_width(example.request.scale.maximum - example.request.scale.minimum)
        return Summary(
            example.guarantee,
            example.plugins,
            coverage=self._estimate_proportion(self._covers),
            # One infinite width proves that the true mean is infinite.
            mean_width=Estimate(math.inf, 0.0) if self._width.infinite else finite,
            power=self._estimate_proportion(self._rejects),
            unbounded=self._width.infinite / intervals if intervals else 0.0,
            mean_finite_width=finite,
            mean_gap=self._gap.mean,
            settled=self._settled / intervals if intervals else 1.0,
            mean_seconds=self._seconds.mean,
            refused=self._estimate_proportion(self._refused),
            refusal_reason=self._refusal_reason,
            notices=(ONE_SEED,) if "seed" in example.request.options else (),
            target=example.target,
        )

    def _estimate_proportion(self, count: int) -> Estimate:
        share = count / self._weight
        if self._population_weight:
            return Estimate(share, self._bound_remaining_change(1.0, self._weight))
        if count in (0, self._weight):
            # The usual formula gives 0, which would look exact. This is its value had one more replication differed.
            return Estimate(share, 1 / (self._weight + 1))
        return Estimate(share, math.sqrt(share * (1 - share) / self._weight))

    def _estimate_finite_width(self, widest: float) -> Estimate | None:
        count, total = self._width.finite, self._width.total
        if not count:
            return None
        if self._population_weight:
            return Estimate(float(total / count), self._bound_remaining_change(widest, count))
        spread = self._width.squares - total**2 / count
        return Estimate(float(total / count), math.sqrt(spread / count / (count - 1)) if count > 1 else math.inf)

    def _bound_remaining_change(self, span: float, counted: int) -> float:
        """Return the most that a mean over the weight `counted` can still change, for values in a range of `span`."""
        rest = (self._population_weight or self._weight) - self._weight
        return span * max(rest / (counted + rest), math.ulp(0)) if rest else 0.0


@dataclass
class _Moments:
    finite: int = 0
    infinite: int = 0
    total: Fraction = Fraction(0)
    squares: Fraction = Fraction(0)

    def add_value(self, value: float, weight: int) -> None:
        if math.isinf(value):
            self.infinite += weight
            return
        self.finite += weight
        if value:
            exact = Fraction(value)
            self.total += weight * exact
            self.squares += weight * exact**2

    @property
    def mean(self) -> float:
        return math.inf if self.infinite else float(self.total / (self.finite or 1))
