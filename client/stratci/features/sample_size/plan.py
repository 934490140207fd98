"""The result of planning: a size, its power, and the power at the other sizes that were tried."""

from dataclasses import dataclass

from stratci.features.sample_size.design import Arms, TrialDesign
from stratci.readers.expected_risks import ExpectedRisksFile
from stratci_sdk.update import Guarantee, Notice


@dataclass(frozen=True)
class PowerPoint:
    """The probability that a trial of this size shows the claim. An undecided or refused one does not."""

    subjects: int
    power: float
    #: The Monte Carlo standard error, which is 0 for an enumeration.
    error: float
    #: Whether outcomes were enumerated, and not drawn.
    exact: bool
    #: The outcomes summed over, or the trials drawn.
    trials: int
    #: How many of those the method analysed. A simulation predicts the others' decisions, and corrects for that.
    analysed: int
    #: The probability of the outcomes that an enumeration left out. The true power is higher by at most this.
    left_out: float = 0.0
    #: The probability that the analysis ends undecided, which more effort might turn into power.
    undecided: float = 0.0
    #: The probability that the method refuses the trial.
    refused: float = 0.0


@dataclass(frozen=True)
class StudyPlan:
    design: TrialDesign
    #: The target power, or None if the size was given.
    target: float | None
    #: The size that was found or given. If it was found by simulation, this power is from fresh draws.
    point: PowerPoint
    #: In order of size, with `point` among them.
    curve: tuple[PowerPoint, ...]
    #: How the size was found, as sentences for a protocol. Empty if the size was given.
    rule: str
    #: What the textbook formula needs for the target; None if the size was given or the formula has no answer.
    textbook_subjects: int | None
    #: What the textbook formula gives at `subjects`.
    textbook_power: float | None
    seed: int
    guarantee: Guarantee
    notices: tuple[Notice, ...] = ()
    #: False if the search was interrupted. `point` is then the best so far, and the rule has not been met.
    finished: bool = True
    replications: int = 0
    #: The file of strata, if there was one.
    file: ExpectedRisksFile | None = None
    #: As `Update.assumptions`.
    assumptions: str = ""

    @property
    def reading_notices(self) -> tuple[Notice, ...]:
        return self.file.notices if self.file else ()

    @property
    def subjects(self) -> int:
        return self.point.subjects

    @property
    def power(self) -> float:
        return self.point.power

    @property
    def arms(self) -> tuple[Arms, ...]:
        """In the order of `design.strata`."""
        return self.design.allocate_arms(self.subjects)

    @property
    def treated(self) -> int:
        return sum(arms.treated for arms in self.arms)

    @property
    def control(self) -> int:
        return self.subjects - self.treated
