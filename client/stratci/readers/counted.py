"""A trial, with the record of how it was counted."""

from dataclasses import dataclass, replace

from stratci.readers.selection import Selection
from stratci_sdk.trial import Trial
from stratci_sdk.update import Notice


@dataclass(frozen=True)
class RowCounts:
    """The numbers of rows of a file: `read` is `filtered_out + other_arms + analysed`.

    `missing` counts the subjects of `analysed` who have no outcome; the missing-data policy decides what becomes of it.
    With `--count`, or where rows were joined, the rows analysed are not as many as the subjects.
    """

    read: int
    filtered_out: int
    other_arms: int
    missing: int
    analysed: int


@dataclass(frozen=True)
class Exclusions:
    """How many subjects a comparison leaves out: by the filters in each arm, and else for being in another arm."""

    filtered_treated: int = 0
    filtered_control: int = 0
    filtered_other: int = 0
    other_arms: int = 0


@dataclass(frozen=True)
class DisplayNames:
    """What a headline calls the arms and the endpoint, such as "Placebo" and "response = yes"."""

    treated: str
    control: str
    endpoint: str


@dataclass(frozen=True)
class CountedTrial:
    """`rows` and `selection` are None for a counts file, and `sha256` for a data frame."""

    trial: Trial
    name: str
    sha256: str | None
    notices: tuple[Notice, ...] = ()
    rows: RowCounts | None = None
    selection: Selection | None = None
    #: The values that were found for each role, such as ("Control", "TRT01P is 'Placebo'").
    meanings: tuple[tuple[str, str], ...] = ()
    #: The strata's labels with the names of any codes. The trial keeps the codes, which programs rely on.
    display_labels: tuple[str, ...] = ()
    names: DisplayNames | None = None
    exclusions: Exclusions = Exclusions()
    #: How many subjects are missing because none of their rows was selected.
    absent_count: int = 0

    @property
    def display_trial(self) -> Trial:
        """The trial with `display_labels` as its labels."""
        if not self.display_labels:
            return self.trial
        pairs = zip(self.trial.strata, self.display_labels, strict=True)
        return Trial(tuple(replace(stratum, label=label) for stratum, label in pairs))
