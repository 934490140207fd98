"""The observed counts, and the populations that could lie behind them."""

from fractions import Fraction
from functools import cache
from typing import NamedTuple


class Counts(NamedTuple):
    treated_events: int
    treated: int
    control_events: int
    controls: int

    @classmethod
    def of(cls, stratum):
        assert stratum.treated_missing == stratum.control_missing == 0, "the definitions need complete outcomes"
        return cls(stratum.treated_events, stratum.treated_total, stratum.control_events, stratum.control_total)

    @property
    def size(self):
        return self.treated + self.controls

    @property
    def is_randomized(self):
        return self.treated > 0 and self.controls > 0

    @property
    def estimate(self):
        return self.size * (Fraction(self.treated_events, self.treated) - Fraction(self.control_events, self.controls))


def select_randomized_strata(trial):
    """Return the strata that have both arms. Every test is of these alone."""
    return tuple(counts for counts in map(Counts.of, trial.strata) if counts.is_randomized)


def estimate_effect(trial):
    """Return the estimated effect in the strata that have both arms."""
    return sum(counts.estimate for counts in select_randomized_strata(trial))


def list_one_armed_effects(trial):
    """Return every total effect that the strata without both arms could have, in order."""
    totals = {0}
    for counts in map(Counts.of, trial.strata):
        if not counts.is_randomized:
            totals = {total + compute_effect(table) for total in totals for table in enumerate_tables(counts)}
    return sorted(totals)


def compute_effect(table):
    _, helped, harmed, _ = table
    return helped - harmed


@cache
def enumerate_tables(counts):
    """The tables (v11, v10, v01, v00) reached by giving each subject in turn either value of the unseen outcome."""
    v11, v10, v01, v00 = range(4)
    could_be = [
        *[(v11, v10)] * counts.treated_events,
        *[(v01, v00)] * (counts.treated - counts.treated_events),
        *[(v11, v01)] * counts.control_events,
        *[(v10, v00)] * (counts.controls - counts.control_events),
    ]
    tables = {(0, 0, 0, 0)}
    for kinds in could_be:
        tables = {(*table[:kind], table[kind] + 1, *table[kind + 1 :]) for table in tables for kind in kinds}
    return frozenset(tables)
