"""What an analysis reports. Every update is a complete result."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from stratci_sdk.estimands import Estimand
from stratci_sdk.request import Alternative, Request
from stratci_sdk.tables import Table

#: The notice code that accompanies `is_degenerate`, and records it in messages and saved results.
DEGENERATE_NOTICE_CODE = "zero-standard-error"


class Interval(NamedTuple):
    """A closed interval."""

    lower: float
    upper: float

    def contains(self, other: Interval) -> bool:
        return self.lower <= other.lower and other.upper <= self.upper


class Guarantee(StrEnum):
    """When the interval covers with at least the stated confidence."""

    FINITE_SAMPLE = "finite-sample"
    ASYMPTOTIC = "asymptotic"
    NONE = "none"


class Target(StrEnum):
    """Whom an estimand is about: the subjects who were randomized, or the population that they were drawn from."""

    SUBJECTS = "subjects"
    POPULATION = "population"


class StopReason(StrEnum):
    """Why an update is the last. The two that depend on the clock leave a result that is cut short."""

    SETTLED = "settled"
    EFFORT_SPENT = "effort-spent"
    DIMINISHING_RETURNS = "diminishing-returns"  # the remaining work seldom helps, and needs an effort above 1
    OUT_OF_REACH = "out-of-reach"  # the method has nothing left to try, at any effort
    TIMEOUT = "timeout"
    INTERRUPTED = "interrupted"
    DECIDED = "decided"  # only a decision was requested, and it is known


class Status(StrEnum):
    """Whether an effect is known to be in the confidence set, or proved not to be. Only "undecided" may change."""

    KEPT = "kept"
    DROPPED = "dropped"
    UNDECIDED = "undecided"


class Decision(StrEnum):
    """Whether the interval excludes the margin and everything on its wrong side."""

    SHOWN = "shown"
    NOT_SHOWN = "not-shown"
    UNDECIDED = "undecided"


@dataclass(frozen=True)
class Run:
    """Consecutive effects, in subjects and with both ends included, that share a status."""

    first: int
    last: int
    status: Status


class Risks(NamedTuple):
    """The probability of the event in one stratum of a population, under each arm."""

    treated: float
    control: float


@dataclass(frozen=True)
class Witnesses:
    """For each inner end, a hypothesis that the method keeps, with an entry for each stratum. Empty if it needs none.

    A method about the subjects gives tables, and one about the population gives risks.
    """

    lower: tuple[Table, ...] = ()
    upper: tuple[Table, ...] = ()
    lower_risks: tuple[Risks, ...] = ()
    upper_risks: tuple[Risks, ...] = ()

    def with_upper_of(self, other: Witnesses) -> Witnesses:
        return Witnesses(self.lower, other.upper, self.lower_risks, other.upper_risks)


@dataclass(frozen=True)
class Notice:
    """Something that the reader of a result should know. Programs match on `code`."""

    code: str
    message: str


@dataclass(frozen=True)
class Progress:
    """`effort_spent` is in the unit of the request's effort. `seconds` is the only field that depends on the clock."""

    effort_spent: float = 0.0
    seconds: float = 0.0


@dataclass(frozen=True)
class PluginVersion:
    """A plugin that took part in an analysis, and the distribution that it came from."""

    kind: str
    name: str
    distribution: str
    version: str


@dataclass(frozen=True)
class Update:
    """The state of an analysis.

    `interval` is a valid confidence interval and only shrinks. `inner` lies inside the method's exact interval and
    only grows. Both are on the estimand's scale, treated against control.
    """

    #: The trial and the settings, which make a saved result checkable.
    request: Request
    #: How many subjects the interval describes.
    subjects: int
    #: The point estimate, or None, as for a ratio with no events.
    estimate: float | None
    #: The confidence interval. A difference is a proportion, and a ratio can be 0 or infinite.
    interval: Interval
    #: "finite-sample", "asymptotic" or "none".
    guarantee: Guarantee
    #: The narrowest that `interval` could become, or None until something is known. It is no confidence interval.
    inner: Interval | None = None
    #: Whether `inner` equals `interval`: for a ratio to one part in 10,000, for a population's difference to 0.0001.
    settled: bool = False
    #: None until the last update. Then "settled", "effort-spent", "diminishing-returns" (only an effort above 1 goes
    #: further), "out-of-reach" (more effort cannot help), "timeout" or "interrupted"; or "decided", for a request
    #: with `decision_only`.
    stop_reason: StopReason | None = None
    #: The `effort_spent` and the `seconds` so far.
    progress: Progress = Progress()
    #: For a difference by `spt`, `rspt` or `cpt`: runs of effects, in subjects, that are kept, dropped or undecided.
    confidence_set: tuple[Run, ...] = ()
    #: What proves the ends of `inner`.
    witnesses: Witnesses = Witnesses()
    #: With a margin, a range that contains its P-value.
    p_value: Interval | None = None
    #: With a margin, "shown", "not-shown" or "undecided".
    decision: Decision | None = None
    #: The policy for missing outcomes that was applied, if any.
    missing: str | None = None
    #: What a reader should know about the analysis.
    notices: tuple[Notice, ...] = ()
    #: The plugins that took part, with their versions.
    plugins: tuple[PluginVersion, ...] = ()
    #: From reading the counts. An analysis sees no file, so whoever read it adds them, as the command and Airflow do.
    reading_notices: tuple[Notice, ...] = ()
    #: Whom the interval is about: the "subjects" who were randomized, or the "population".
    target: Target = Target.SUBJECTS
    #: For a population, each stratum's share in the two arms' risks, in the request's order. Otherwise empty.
    weights: tuple[float, ...] = ()
    #: If the request asks for it, a range that holds the P-value for no effect. Its upper end is a valid P-value.
    p_no_effect: Interval | None = None
    #: Whether the interval is meaningless, as when a standard error is 0, and so shows no margin.
    is_degenerate: bool = False
    #: The conditions of the method's guarantee, in words after "if". Empty if they are the usual ones for `target`.
    assumptions: str = ""

    @property
    def method(self) -> str:
        return self.request.method

    @property
    def estimand(self) -> Estimand:
        return self.request.estimand

    @property
    def alternative(self) -> Alternative:
        return self.request.alternative

    @property
    def confidence(self) -> float:
        return self.request.confidence

    @property
    def strata(self) -> int:
        """The number of strata that have subjects."""
        return sum(stratum.subjects > 0 for stratum in self.request.trial.strata)

    @property
    def cut_short(self) -> bool:
        """Whether the clock or the user ended the search, so that a repeat may give another valid interval."""
        return self.stop_reason in (StopReason.TIMEOUT, StopReason.INTERRUPTED)
