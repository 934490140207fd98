"""What is known about a trial besides its counts."""

from __future__ import annotations

from dataclasses import dataclass

from stratci_sdk.errors import InputError


@dataclass(frozen=True)
class TrialContext:
    """How a trial's counts arose, for `Method.check_design`. The defaults mean that nothing is known."""

    #: Whether the treated or the control arm pools several randomized arms.
    has_pooled_arms: bool = False
    #: Whether the counts are from a file of adverse events.
    has_adverse_events: bool = False
    #: How many subjects of the two arms a filter or subgroup leaves out.
    excluded_subjects: int = 0
    #: In a plan or a simulation, the allocation scheme: "simple", "blocks", "minimization", or "fixed" if each
    #: stratum's arm sizes are fixed. Otherwise empty.
    scheme: str = ""
    #: With `scheme`, the share of subjects that it allocates to treatment.
    treated_share: float = 0.0

    def __post_init__(self) -> None:
        if self.excluded_subjects < 0:
            raise InputError(f"cannot be negative: {self.excluded_subjects}", "trial.context.excluded_subjects")
        if not 0 <= self.treated_share <= 1:
            raise InputError(f"must be from 0 to 1, not {self.treated_share}", "trial.context.treated_share")
