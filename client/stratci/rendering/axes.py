"""The axes that intervals are drawn on: linear for a risk difference, logarithmic for a ratio."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from stratci_sdk.request import Alternative
from stratci_sdk.update import Interval, Update


@dataclass(frozen=True)
class Axis:
    """A range of risk differences, with a round step between its ticks."""

    span: Interval
    step: float
    no_effect: ClassVar[float] = 0.0

    @classmethod
    def from_extent(cls, extent: Interval) -> "Axis":
        width = (extent.upper - extent.lower) or 0.02
        step = _choose_step(width)
        lower = math.floor((extent.lower - width / 20) / step) * step
        upper = math.ceil((extent.upper + width / 20) / step) * step
        return cls(Interval(max(-1.0, lower), min(1.0, upper)), step)

    def fit_to(self, updates: Sequence[Update]) -> "Axis":
        """Return this axis while `updates` fill a third of it, so that their narrowing shows; else a fitted one."""
        values = [
            x for update in updates if update.interval != (-1, 1) for x in _list_axis_values(update, self.no_effect)
        ]
        extent = Interval(min(values, default=-1), max(values, default=1))
        fills_it = 3 * (extent.upper - extent.lower) >= self.span.upper - self.span.lower
        return self if fills_it and self.span.contains(extent) else Axis.from_extent(extent)

    def to_position(self, difference: float) -> float:
        """Return the position of `difference` on the axis, from 0 to 1."""
        return (difference - self.span.lower) / (self.span.upper - self.span.lower)

    def list_ticks(self) -> list[tuple[float, str]]:
        """Return each tick with its label in percentage points."""
        return [(tick, f"{100 * tick:g}") for tick in _list_multiples(self.step, self.span)]


@dataclass(frozen=True)
class LogAxis:
    """A range of risk ratios, above 0 and finite."""

    span: Interval
    no_effect: ClassVar[float] = 1.0

    def fit_to(self, updates: Sequence[Update]) -> "LogAxis":
        """Return this axis, or one that fits the finite, positive ends of `updates` if they fill too little of it."""
        values = [x for update in updates for x in _list_axis_values(update, self.no_effect) if 0 < x < math.inf]
        lower, upper = min([1.0, *values]), max([1.0, *values])
        is_contained = self.span.contains(Interval(lower, upper))
        if lower == upper or (is_contained and self.to_position(upper) - self.to_position(lower) > 0.4):
            return self
        padding = (upper / lower) ** 0.15
        return LogAxis(Interval(lower / padding, upper * padding))

    def to_position(self, ratio: float) -> float:
        return math.log(ratio / self.span.lower) / math.log(self.span.upper / self.span.lower) if ratio else -math.inf

    def list_ticks(self) -> list[tuple[float, str]]:
        lower, upper = self.span
        if upper < 6 * lower:
            ticks = _list_multiples(_choose_step(upper - lower), self.span)
        else:
            powers = range(math.floor(math.log10(lower)), math.ceil(math.log10(upper)) + 1)
            ticks = [digit * 10.0**power for power in powers for digit in ((1, 2, 5) if upper < 300 * lower else (1,))]
        return [(tick, f"{tick:g}") for tick in ticks if lower <= tick <= upper]


def _list_axis_values(update: Update, no_effect: float) -> list[float]:
    """Return the values of `update` that the axis must include, which an open end is not."""
    if update.alternative == Alternative.TWO_SIDED:
        return list(update.interval)
    bound = update.interval.lower if update.alternative == Alternative.GREATER else update.interval.upper
    return [value for value in (bound, no_effect, update.estimate, update.request.margin) if value is not None]


def _choose_step(width: float) -> float:
    power = 10.0 ** math.floor(math.log10(width / 4))
    return next(multiple * power for multiple in (1, 2, 5, 10) if multiple * power >= width / 4)


def _list_multiples(step: float, span: Interval) -> list[float]:
    return [tick * step for tick in range(round(span.lower / step), round(span.upper / step) + 1)]
