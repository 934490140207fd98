"""What is tested: the estimator as arrays over strata, the box of arm totals, and which estimates are extreme."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from stratci_methods.engine.numerics import Floats, Ints
from stratci_sdk import Allocation, Alternative, Stratum, Table, estimate_arm_totals

Index = int | slice | Ints


class Contrast:
    """weights[0] * (events if everyone were treated) - weights[1] * (events if nobody were), and its estimator.

    The search calls a value of this contrast an *effect*. Weights (1, 1) give the effect in subjects, and (1, 0) the
    treated arm's total; the first weight is never 0. Tables are rows of four counts, in the order of `Table`'s fields.

    Proofs, "Scores": (a, b) are the `weights`; n, m and c are `subjects`, `treated` and `controls`; w is `scores`, A
    `spans` and F `sampling_factor`. A *distribution* is that of estimate minus effect.
    """

    def __init__(self, strata: Sequence[Stratum], weights: tuple[int, int] = (1, 1)) -> None:
        designs = [(stratum.subjects, stratum.treated_total) for stratum in strata]
        self.given_indices = sorted(range(len(strata)), key=designs.__getitem__)
        self.strata = tuple(strata[k] for k in self.given_indices)
        self.weights = weights
        allocations = {design: Allocation(*design) for design in set(designs)}
        self.allocations = [allocations[designs[k]] for k in self.given_indices]
        counts = [(s.treated_events, s.treated_total, s.control_events, s.control_total) for s in self.strata]
        self.treated_events, self.treated, self.control_events, self.controls = np.array(counts, dtype=np.int64).T
        self.subjects = self.treated + self.controls

        # Each stratum's arm totals, (treated, control) by stratum. An arm with no weight is fixed at its minimum.
        self.min_totals: Ints = np.array([self.treated_events, self.control_events])
        self.max_totals: Ints = self.min_totals + np.array([self.controls, self.treated]) * np.sign(weights)[:, None]

        # Treating a subject instead of another moves the estimate by the difference of their scores.
        self.treated_step: Floats = weights[0] * self.subjects / self.treated
        self.control_step: Floats = weights[1] * self.subjects / self.controls
        self.spans: Floats = self.treated_step + self.control_step
        self.scores: Floats = np.stack([self.spans, self.treated_step, self.control_step, 0 * self.spans], axis=1)
        self.skews: Floats = self.spans * np.abs(1 - 2 * self.treated / self.subjects)  # at least |k3| / variance
        self.sampling_factor: Floats = self.treated * self.controls / (self.subjects * (self.subjects - 1))

        treated_total, control_total = estimate_arm_totals(self.strata)
        self.estimate: Fraction = weights[0] * treated_total - weights[1] * control_total

    def __len__(self) -> int:
        return len(self.strata)

    @cached_property
    def lattice(self) -> Fraction:
        """Any two values of the estimate differ by a multiple of this."""
        steps = [step for allocation in set(self.allocations) for step in self.get_exact_steps(allocation)]
        return Fraction(math.gcd(*(step.numerator for step in steps)), math.lcm(*(step.denominator for step in steps)))

    @cached_property
    def designs(self) -> Ints:
        """A number for each stratum, shared by the strata of one size and split. These are consecutive."""
        changes = (np.diff(self.subjects) != 0) | (np.diff(self.treated) != 0)
        return np.concatenate([[0], np.cumsum(changes)])

    def get_exact_steps(self, allocation: Allocation) -> tuple[Fraction, Fraction]:
        """The increase in the estimate per treated event, and its decrease per control event, under `allocation`."""
        treated_step = Fraction(self.weights[0] * allocation.subjects, allocation.treated)
        control_step = Fraction(self.weights[1] * allocation.subjects, allocation.controls)
        return treated_step, control_step

    def compute_effects(self, tables: Ints) -> Ints:
        treated, control = compute_arm_totals(tables)
        return self.weights[0] * treated - self.weights[1] * control

    def compute_variances(self, tables: Ints, stratum: Index = slice(None)) -> Floats:
        """The estimator's variance under `tables`: one table per stratum, or many tables of one `stratum`."""
        return np.asarray(self.sampling_factor[stratum] * self._sum_central_powers(tables, stratum, 2))

    def compute_third_cumulants(self, tables: Ints, stratum: Index = slice(None)) -> Floats:
        imbalance = (self.controls[stratum] - self.treated[stratum]) / np.maximum(self.subjects[stratum] - 2, 1)
        return np.asarray(self.sampling_factor[stratum] * imbalance * self._sum_central_powers(tables, stratum, 3))

    def build_widest_tables(self, treated: Ints, control: Ints, stratum: Index = slice(None)) -> Ints:
        """The compatible tables of maximum variance with totals `treated` and `control`, as `Table.from_arm_totals`."""
        treated_events, control_events = self.treated_events[stratum], self.control_events[stratum]
        both = np.minimum(treated_events, control - control_events)
        both = both + np.minimum(control_events, treated - treated_events)
        return np.stack([both, treated - both, control - both, self.subjects[stratum] - treated - control + both], -1)

    def compute_min_both(self, treated: Ints, control: Ints, stratum: Index) -> Ints:
        """The minimum `both` of a compatible table with the arm totals `treated` and `control`."""
        in_treated = control - (self.control_events + self.treated - self.treated_events)[stratum]
        in_control = treated - (self.treated_events + self.controls - self.control_events)[stratum]
        return np.asarray(np.maximum(in_treated, 0) + np.maximum(in_control, 0))

    def get_variance_step(self, stratum: int) -> float:
        """The variance lost when a `both` and a `neither` become one discordant subject of each kind."""
        return float(2 * self.sampling_factor[stratum] * self.treated_step[stratum] * self.control_step[stratum])

    def canonicalize_tables(self, tables: Ints, stratum: int) -> Ints:
        """For each of `tables`, one representative of all tables that give estimate minus effect its distribution.

        With one arm only its total matters. When the two middle scores are equal (Li, Spertus and Stark, Theorem B.1)
        only the two concordant counts do, and if the arms are equal too it is symmetric, so they can be swapped.
        """
        both, _, _, neither = tables.T
        subjects, allocation = self.subjects[stratum], self.allocations[stratum]
        if self.weights[1] == 0:
            both = compute_arm_totals(tables)[0]
            neither = subjects - both
        elif self.weights[0] * allocation.controls != self.weights[1] * allocation.treated:
            return tables
        if allocation.treated == allocation.controls:
            both, neither = np.minimum(both, neither), np.maximum(both, neither)
        return np.stack([both, subjects - both - neither, 0 * both, neither], axis=1)

    def encode_distributions(self, tables: Ints, stratum: int) -> Ints:
        """One integer for each of `tables`, which encodes the representative of its distribution."""
        base = int(self.subjects[stratum]) + 1
        return np.asarray(self.canonicalize_tables(tables, stratum)[:, :3] @ (base * base, base, 1))

    def decode_distributions(self, numbers: Ints, stratum: int) -> Ints:
        base = int(self.subjects[stratum]) + 1
        first_three = np.column_stack([numbers // base**2, numbers // base % base, numbers % base])
        return np.column_stack([first_three, base - 1 - first_three.sum(axis=1)])

    def restore_order(self, tables: Ints) -> tuple[Table, ...]:
        """The choice `tables`, in the order in which the strata were given."""
        return convert_to_tables(tables[np.argsort(self.given_indices)])

    def _sum_central_powers(self, tables: Ints, stratum: Index, power: int) -> Floats:
        scores = self.scores[stratum]
        deviations = scores - (np.einsum("...i,...i", tables, scores) / self.subjects[stratum])[..., None]
        powers = deviations if power == 2 else deviations * deviations
        return np.asarray(np.einsum("...i,...i", tables * deviations, powers))


def convert_to_tables(choice: Ints) -> tuple[Table, ...]:
    return tuple(map(Table._make, choice.tolist()))


def compute_arm_totals(tables: Ints) -> tuple[Ints, Ints]:
    return tables[..., 0] + tables[..., 1], tables[..., 0] + tables[..., 2]


@dataclass(frozen=True)
class Box:
    """Closed ranges for the whole trial's two arm totals."""

    treated: tuple[int, int]
    control: tuple[int, int]

    @classmethod
    def from_contrast(cls, contrast: Contrast) -> Box:
        """The box of all arm totals that are compatible with the data of `contrast`."""
        minimum, maximum = contrast.min_totals.sum(axis=1).tolist(), contrast.max_totals.sum(axis=1).tolist()
        return cls((minimum[0], maximum[0]), (minimum[1], maximum[1]))

    @classmethod
    def from_totals(cls, totals: tuple[int, int]) -> Box:
        return cls((totals[0], totals[0]), (totals[1], totals[1]))

    def __contains__(self, totals: tuple[int, int]) -> bool:
        return self.treated[0] <= totals[0] <= self.treated[1] and self.control[0] <= totals[1] <= self.control[1]

    def __and__(self, other: Box) -> Box:
        treated = max(self.treated[0], other.treated[0]), min(self.treated[1], other.treated[1])
        return Box(treated, (max(self.control[0], other.control[0]), min(self.control[1], other.control[1])))

    def find_nearest_totals(self, weights: tuple[int, int], effect: int, control: float) -> tuple[int, int] | None:
        """The arm totals in the box with this `effect` and a control total near `control`, or None."""
        if self.treated[0] > self.treated[1]:
            return None
        minimum, maximum = self.get_control_range(weights, effect, effect)
        low, high = math.ceil(minimum - 1e-9), math.floor(maximum + 1e-9)
        middle = min(max(round(control), low), high)
        controls = np.arange(max(low, middle - weights[0]), min(high, middle + weights[0]) + 1)
        treated, remainders = np.divmod(effect + weights[1] * controls, weights[0])
        fitting = np.flatnonzero((remainders == 0) & (self.treated[0] <= treated) & (treated <= self.treated[1]))
        if not len(fitting):
            return None
        best = fitting[np.abs(controls[fitting] - control).argmin()]
        return int(treated[best]), int(controls[best])

    def get_effect_range(self, weights: tuple[int, int]) -> tuple[int, int]:
        first = weights[0] * self.treated[0] - weights[1] * self.control[1]
        last = weights[0] * self.treated[1] - weights[1] * self.control[0]
        return first, last

    def get_control_range(self, weights: tuple[int, int], first: Ints | int, last: Ints | int) -> tuple[Floats, Floats]:
        """The range of control totals at which the box holds an effect from `first` to `last`."""
        if weights[1] == 0:
            return np.full(np.shape(first), float(self.control[0])), np.full(np.shape(last), float(self.control[1]))
        minimum = np.maximum(self.control[0], (weights[0] * self.treated[0] - last) / weights[1])
        maximum = np.minimum(self.control[1], (weights[0] * self.treated[1] - first) / weights[1])
        return minimum, maximum


@dataclass(frozen=True)
class Acceptance:
    """The values of estimate minus effect that are less extreme than the observed one: a range of the lattice.

    `lowest` and `highest` are its last lattice points, and None marks an open side. It is empty when they cross.
    """

    lowest: Fraction | None
    highest: Fraction | None
    lattice: Fraction

    @classmethod
    def from_contrast(cls, contrast: Contrast, effect: int, alternative: Alternative) -> Acceptance:
        observed, lattice = contrast.estimate - effect, contrast.lattice
        if alternative == Alternative.GREATER:
            return cls(None, observed - lattice, lattice)
        if alternative == Alternative.LESS:
            return cls(observed + lattice, None, lattice)
        between = math.ceil(2 * abs(observed) / lattice) - 1
        if observed > 0:
            return cls(observed - between * lattice, observed - lattice, lattice)
        return cls(observed + lattice, observed + between * lattice, lattice)

    @property
    def is_empty(self) -> bool:
        return self.lowest is not None and self.highest is not None and self.lowest > self.highest
