"""`esi`, `ws`, `spt` and `rspt` for either estimand and any alternative, with margins and missing outcomes.

Each gives every pair of arm totals a P-value, and keeps the pairs whose P-value is above alpha. Values here are on
the estimand's scale.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product

from stratci_sdk import Trial
from tests.reference import arm_totals, choices
from tests.reference.choices import DIFFERENCE, RATIO
from tests.reference.counts import Counts, enumerate_tables, select_randomized_strata


@dataclass(frozen=True)
class Analysis:
    method: str
    estimand: str = DIFFERENCE
    alternative: str = "two-sided"
    alpha: Fraction = Fraction(1, 20)
    given_gamma: Fraction | None = None

    @property
    def gamma(self):
        """The part of alpha that is spent on the box."""
        if self.method != "rspt":
            return 0
        return self.alpha / 50 if self.given_gamma is None else self.given_gamma

    @property
    def widest(self):
        return (0, math.inf) if self.estimand == RATIO else (-1, 1)

    @property
    def tested_estimand(self):
        """`spt` tests the difference, whatever it reports."""
        return self.estimand if self.method == "rspt" else DIFFERENCE

    def interval(self, trial):
        """Return the span of the kept values, or None if nothing is kept."""
        kept = [value for value, p_value in self.compute_p_curve(trial).items() if p_value > self.alpha]
        if not kept:
            return None
        return (
            self.widest[0] if self.alternative == "less" else min(kept),
            self.widest[1] if self.alternative == "greater" else max(kept),
        )

    def interval_under_bounds(self, trial):
        if self.alternative != "two-sided":
            return self.interval(impute_worst_case(trial, self.alternative))
        half = replace(self, alpha=self.alpha / 2, given_gamma=self.gamma / 2)
        lower, upper = (replace(half, alternative=side).interval_under_bounds(trial) for side in ("greater", "less"))
        return lower and upper and (lower[0], upper[1])

    def p_value_of_margin(self, trial, margin):
        """Return the least alpha at which nothing on the margin's wrong side is kept."""
        sign = 1 if self.alternative == "greater" else -1
        p_values = [p_value for value, p_value in self.compute_p_curve(trial).items() if sign * value <= sign * margin]
        return min(1, max(p_values, default=self.gamma))

    def compute_p_curve(self, trial):
        """Return the largest P-value of each value that the estimand can have in the whole trial."""
        strata = list(map(Counts.of, trial.strata))
        if self.estimand == RATIO and not any(counts.treated_events + counts.control_events for counts in strata):
            return {0: 1, math.inf: 1}
        one_armed = product(*(enumerate_tables(counts) for counts in strata if not counts.is_randomized))
        curve, subjects = {}, sum(counts.size for counts in strata)
        for more, (totals, p_value) in product(
            set(map(choices.sum_arm_totals, one_armed)), self.compute_p_values(trial).items()
        ):
            value = compute_estimand(self.estimand, totals[0] + more[0], totals[1] + more[1], subjects)
            if value is not None:
                curve[value] = max(p_value, curve.get(value, 0))
        return curve

    def compute_p_values(self, trial):
        """Return the P-value of each pair of arm totals of the strata that have both arms."""
        if self.method in ("esi", "ws"):
            return self._compute_bonferroni_p_values(trial)
        p_values = choices.maximize_p_values(select_randomized_strata(trial), self.tested_estimand, self.alternative)
        if self.method == "spt":
            return p_values
        box = [arm_totals.compute_bounds("ws", trial, arm, self.gamma / 4) for arm in arm_totals.ARMS]
        return {
            totals: p_value + self.gamma
            for totals, p_value in p_values.items()
            if all(low <= total <= high for total, (low, high) in zip(totals, box, strict=True))
        }

    def _compute_bonferroni_p_values(self, trial):
        from_below, from_above = ("lower", "upper"), ("upper", "lower")
        ends = {"two-sided": [from_below, from_above], "greater": [from_below], "less": [from_above]}
        curves = [
            [
                arm_totals.compute_p_curve(self.method, trial, arm, end)
                for arm, end in zip(arm_totals.ARMS, pair, strict=True)
            ]
            for pair in ends[self.alternative]
        ]
        return {
            (treated, control): 2 * len(curves) * min(min(first[treated], second[control]) for first, second in curves)
            for treated, control in product(*curves[0])
        }


def compute_estimand(estimand, treated_total, control_total, subjects):
    """Return the value of `estimand` for these arm totals, or None for 0/0."""
    if estimand == DIFFERENCE:
        return Fraction(treated_total - control_total, subjects)
    if control_total == 0:
        return math.inf if treated_total else None
    return Fraction(treated_total, control_total)


def impute_missing(trial, treated, control):
    """Return `trial` with each arm's missing outcomes set to `treated` or `control`, 0 or 1."""
    return Trial.from_counts(
        (
            stratum.treated_events + treated * stratum.treated_missing,
            stratum.treated_total,
            stratum.control_events + control * stratum.control_missing,
            stratum.control_total,
        )
        for stratum in trial.strata
    )


def impute_worst_case(trial, alternative):
    return impute_missing(trial, *{"greater": (0, 1), "less": (1, 0)}[alternative])
