"""Bounds on one stratum's maximum P-value at each effect, and the operations that tighten them."""

import math
from abc import ABC, abstractmethod
from fractions import Fraction

import numpy as np

from stratci_methods.engine.cpt.rule import Scores
from stratci_methods.engine.numerics import Flags, Floats, Ints
from stratci_methods.engine.work import Task
from stratci_sdk import Stratum, Table, estimate_arm_totals


class PValueCurve(ABC):
    """Entry i has the effect `first + i`. `upper` and `lower` bound the score of its maximum P-value.

    The bounds hold after every step, so a task may be abandoned. Only the scores depend on alpha.
    """

    max_guess_count = 48
    #: Whether enough effort would make every entry exact.
    can_be_exact = True

    def __init__(self, stratum: Stratum, rule: Scores, log_upper: Floats, log_floor: float) -> None:
        self.stratum, self.first = stratum, stratum.effect_range[0]
        self.log_upper, self.log_lower = log_upper, np.full(len(log_upper), log_floor)
        self._witnesses: dict[int, Table] = {}
        self._exact: dict[int, Fraction] = {}
        PValueCurve.set_rule(self, rule)  # an override would read state that is not yet set

    def set_rule(self, rule: Scores) -> None:
        self._rule, self.upper, self.lower = rule, rule.score_upper(self.log_upper), rule.score_lower(self.log_lower)

    @property
    def excess_over_estimate(self) -> Floats:
        """Each entry's effect, less the stratum's estimate."""
        treated, control = estimate_arm_totals([self.stratum])
        return np.arange(len(self.upper), dtype=float) + float(self.first - (treated - control))

    def get_witness(self, entry: int) -> Table:
        """Return a table of `entry` whose score reaches `lower`. Any table reaches the floor."""
        if entry in self._witnesses:
            return self._witnesses[entry]
        effect = self.first + entry
        control = max(self.stratum.control_events, self.stratum.treated_events - effect)
        return Table.from_arm_totals(self.stratum, control + effect, control)

    @abstractmethod
    def can_tighten(self, entry: int) -> bool:
        """Return whether `guess_witnesses` and `tighten_bounds` could still tighten `entry`."""

    @abstractmethod
    def guess_witnesses(self, entries: Ints) -> Task[None]:
        """Raise `lower` at `entries`, cheaply."""

    @abstractmethod
    def apply_certificate(self, mask: Flags) -> Task[None]:
        """Lower `upper` at the entries in `mask`, cheaply."""

    def compute_all_entries(self) -> Task[None]:
        """Make every entry nearly exact, except perhaps those with tiny P-values."""
        yield from ()

    def screen_tables(self, goals: Floats, budget: float) -> Task[bool]:
        """Run the part of `tighten_bounds` that raises `lower`, if there is one, so that `goals` can be raised too."""
        yield from ()
        return True

    @abstractmethod
    def tighten_bounds(self, goals: Floats, budget: float) -> Task[bool]:
        """Lower `upper` to `goals`, or make it exact. Return whether `budget`, in microseconds, was enough."""

    @abstractmethod
    def refine_precision(self, entry: int) -> Task[None]:
        """Compute both P and 1 - P at `entry` to a small relative error, if that is affordable."""

    @abstractmethod
    def compute_exact_p_value(self, entry: int) -> Task[Fraction | None]:
        """Return the maximum P-value at `entry` as a fraction, or None if too costly. The witness then attains it."""

    def set_passing(self, entry: int, passes: bool) -> None:
        """Record whether `entry` `passes` a rule that uses the minimum score, until the next `set_rule`."""
        self.upper[entry] = self.lower[entry] = 0.0 if passes else -np.inf

    def _cap_upper(self, entries: Ints, log_bounds: Floats) -> None:
        self.log_upper[entries] = np.fmin(self.log_upper[entries], log_bounds)
        self.upper[entries] = np.minimum(self.upper[entries], self._rule.score_upper(self.log_upper[entries]))

    def _raise_lower(self, entries: Ints, log_bounds: Floats, tables: Ints) -> None:
        """Record `tables` as witnesses where `log_bounds` improve on `log_lower`. `entries` must be distinct."""
        is_better = log_bounds > self.log_lower[entries]
        entries = entries[is_better]
        self._witnesses.update(zip(entries.tolist(), map(Table._make, tables[is_better].tolist()), strict=True))
        self.log_lower[entries] = log_bounds[is_better]
        self.lower[entries] = np.maximum(self.lower[entries], self._rule.score_lower(log_bounds[is_better]))

    def _set_exact(self, entry: int, p_value: Fraction, table: Table) -> None:
        """Record the exact maximum `p_value` of `entry`, and the `table` that attains it."""
        log_p, entries = compute_precise_log(p_value), np.array([entry])
        self._cap_upper(entries, np.array([log_p * (1 - 1e-13)]))
        self._raise_lower(entries, np.array([log_p * (1 + 1e-13)]), np.array([table]))
        self._exact[entry], self._witnesses[entry] = p_value, table


def compute_log_floor(stratum: Stratum, draws: int | None = None) -> float:
    """Return a lower bound on every log P-value of `stratum`: the observed allocation is as extreme as itself."""
    if draws is not None:
        return -math.log(draws + 1) * (1 + 1e-13)
    subjects, treated, controls = stratum.subjects, stratum.treated_total, stratum.control_total
    return math.lgamma(treated + 1) + math.lgamma(controls + 1) - math.lgamma(subjects + 1) * (1 + 1e-13)


def compute_precise_log(p_value: Fraction) -> float:
    """Return the log of `p_value` with a small relative error, even near 0 or 1."""
    if p_value > 0.5:
        return math.log1p(p_value - 1)
    return math.log(p_value) if p_value > 1e-300 else math.log(p_value.numerator) - math.log(p_value.denominator)
