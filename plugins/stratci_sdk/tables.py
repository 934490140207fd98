"""Tables of potential outcomes: each subject's outcome under both treatments, counted by stratum."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from stratci_sdk.trial import Stratum


class Table(NamedTuple):
    """A stratum's subjects, counted by the arms in which they would have the event: (v11, v10, v01, v00)."""

    both: int
    treated_only: int
    control_only: int
    neither: int

    @classmethod
    def from_arm_totals(cls, stratum: Stratum, treated: int, control: int) -> Table:
        """Return the compatible table with the arm totals `treated` and `control` that maximizes `both`."""
        both = _compute_both_range(stratum, treated, control)[-1]
        return cls(both, treated - both, control - both, stratum.subjects - treated - control + both)

    @property
    def subjects(self) -> int:
        return sum(self)

    @property
    def arm_totals(self) -> tuple[int, int]:
        """The events that there would be with everyone treated, and with nobody treated."""
        return self.both + self.treated_only, self.both + self.control_only

    @property
    def effect(self) -> int:
        """The events that treatment adds, in subjects."""
        return self.treated_only - self.control_only

    def is_compatible(self, stratum: Stratum) -> bool:
        """Whether some allocation of these subjects gives the counts of a stratum that has no missing outcomes."""
        return self.subjects == stratum.subjects and self.both in _compute_both_range(stratum, *self.arm_totals)


def compatible_tables(stratum: Stratum) -> Iterator[Table]:
    """Yield every table that could have given the stratum's counts. Their number grows as the cube of its size."""
    for treated in range(stratum.treated_events, stratum.treated_arm_range[1] + 1):
        for control in range(stratum.control_events, stratum.control_arm_range[1] + 1):
            for both in _compute_both_range(stratum, treated, control):
                yield Table(both, treated - both, control - both, stratum.subjects - treated - control + both)


def _compute_both_range(stratum: Stratum, treated: int, control: int) -> range:
    """Return the compatible values of `both`, given the arm totals `treated` and `control`.

    The totals fix how many unseen events each arm holds. Each falls on a subject who had the event or did not.
    """
    unseen_in_treated = control - stratum.control_events
    unseen_in_control = treated - stratum.treated_events
    if not (0 <= unseen_in_treated <= stratum.treated_total and 0 <= unseen_in_control <= stratum.control_total):
        return range(0)
    min_both = max(0, unseen_in_treated - stratum.treated_non_events)
    min_both += max(0, unseen_in_control - stratum.control_non_events)
    max_both = min(stratum.treated_events, unseen_in_treated) + min(stratum.control_events, unseen_in_control)
    return range(min_both, max_both + 1)
