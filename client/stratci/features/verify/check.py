"""One check's outcome, and how saved numbers are compared and printed."""

import math
from dataclasses import dataclass
from enum import StrEnum

from stratci_sdk.update import Guarantee, Interval, Target, Update


class Outcome(StrEnum):
    PASSED = "passed"
    FAILED = "failed"
    #: The result makes a claim that the recomputation has neither confirmed nor contradicted.
    UNDECIDED = "undecided"
    #: A piece of evidence could not be examined. The claims that depend on it are checked separately.
    NOT_CHECKED = "not-checked"


@dataclass(frozen=True)
class Check:
    """The outcome of one check. Programs match on `name` and `outcome`."""

    name: str
    outcome: Outcome
    message: str


@dataclass(frozen=True)
class Tolerance:
    """Compares numbers whose last digits may depend on the machine."""

    relative: float
    absolute: float = 0.0

    @classmethod
    def from_update(cls, update: Update) -> "Tolerance":
        """Return the tolerance for the ends of `update`.

        Exact ends about the subjects are quotients of integers, whose only error is from printing to 15 digits.
        """
        if (update.guarantee, update.target) == (Guarantee.FINITE_SAMPLE, Target.SUBJECTS):
            return cls(1e-14)
        return cls(1e-12, 0.0 if update.request.scale.is_logarithmic else 1e-12)

    def is_close(self, first: float, second: float) -> bool:
        return math.isclose(first, second, rel_tol=self.relative, abs_tol=self.absolute)

    def is_at_most(self, first: float, second: float) -> bool:
        return first <= second or self.is_close(first, second)

    def contains(self, outer: Interval, inner: Interval) -> bool:
        return self.is_at_most(outer.lower, inner.lower) and self.is_at_most(inner.upper, outer.upper)


def format_value(value: float | Interval | None, reference: float | Interval | None = None) -> str:
    """Return `value` to six digits, or in full if that would hide its difference from `reference`."""
    if value is None:
        return "none"
    if isinstance(value, Interval):
        reference_ends = reference if isinstance(reference, Interval) else (None, None)
        return " to ".join(map(format_value, value, reference_ends))
    if math.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    rounds_alike = isinstance(reference, float) and reference != value and f"{reference:.6g}" == f"{value:.6g}"
    return repr(value) if rounds_alike else f"{value:.6g}"


def format_pair(first: float | Interval | None, second: float | Interval | None) -> tuple[str, str]:
    """Return `first` and `second` with enough digits to show any difference between them."""
    return format_value(first, second), format_value(second, first)
