"""Direct checks of the P-values of a statistic or a combiner.

An interval maximizes over every table, which in a small trial is conservative enough to hide an invalid P-value.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, reduce
from itertools import compress
from typing import Any

import numpy as np

from stratci_sdk.combiner import Combiner
from stratci_sdk.conformance._candidate import Candidate, list_count_rows
from stratci_sdk.population import Population, enumerate_populations
from stratci_sdk.statistic import CountStatistic, DistributionStatistic, Outcomes, Statistic
from stratci_sdk.trial import Trial, estimate_arm_totals
from stratci_sdk.update import Guarantee

_DESIGNS = [((9, 3),), ((8, 4),), ((3, 2), (3, 1))]
_ALPHAS = [Fraction(percent, 100) for percent in (1, 5, 10, 20, 35, 50, 80)]
_TOLERANCE = 1e-9
_GRIDS = {2: 1000, 3: 100, 5: 15}  # for this many strata, the number of values that each P-value takes


@dataclass(frozen=True)
class _OutcomeDistribution:
    """`probabilities` go with `trials`. `estimate_indices` say which of the ascending `estimates` each trial has."""

    population: Population
    trials: list[Trial]
    probabilities: list[Fraction]
    estimate_indices: list[int]
    estimates: list[Fraction]
    estimate_probabilities: list[Fraction]

    def sum_probabilities(self, is_selected: Iterable[bool]) -> Fraction:
        return sum(compress(self.probabilities, is_selected), Fraction(0))

    def compute_smaller_tail(self, index: int) -> Fraction:
        """Return the smaller tail probability of the estimate of the trial at `index`, including that estimate."""
        rank, probabilities = self.estimate_indices[index], self.estimate_probabilities
        return Fraction(min(sum(probabilities[: rank + 1]), sum(probabilities[rank:])))

    def describe_trial(self, index: int) -> str:
        return f"The counts are {list_count_rows(self.trials[index])}, and the tables {list(self.population.tables)}."


def check_tail_bound(candidate: Candidate) -> None:
    if not isinstance(candidate.plugin, Statistic):
        return
    statistic = candidate.get_configured("statistic")
    levels = [(alpha, statistic.rejects_tails_up_to(alpha), statistic.keeps_tails_above(alpha)) for alpha in _ALPHAS]
    if all(rejected is None and kept is None for _, rejected, kept in levels):
        return
    tolerance = 0 if statistic.exact else _TOLERANCE
    for distribution in _list_distributions():
        for index, p_value in enumerate(_compute_p_values(statistic, distribution)):
            tail = distribution.compute_smaller_tail(index)
            for alpha, rejected, kept in levels:
                if rejected is not None and tail <= rejected and p_value > alpha + tolerance:
                    claim = f"rejects_tails_up_to({alpha}) is {rejected}"
                elif kept is not None and tail > kept and p_value <= alpha - tolerance:
                    claim = f"keeps_tails_above({alpha}) is {kept}"
                else:
                    continue
                example = distribution.describe_trial(index)
                raise AssertionError(f"{claim}, but a smaller tail of {tail} has P = {p_value}.\n{example}")


def check_p_values(candidate: Candidate) -> None:
    """A P-value is at most p with a probability of at most p. One that is computed from ranks cannot be otherwise."""
    plugin = candidate.plugin
    if not (getattr(plugin, "gives_p_values", False) and plugin.guarantee == Guarantee.FINITE_SAMPLE):
        return
    statistic = candidate.get_configured("statistic")
    for distribution in _list_distributions():
        p_values = _compute_p_values(statistic, distribution)
        for index, p_value in enumerate(p_values):
            probability = distribution.sum_probabilities(other <= p_value for other in p_values)
            if probability > p_value * (1 + _TOLERANCE):
                example = distribution.describe_trial(index)
                raise AssertionError(f"P is at most {p_value} with a probability of {probability}.\n{example}")


def check_combination(candidate: Candidate) -> None:
    """P-values that are uniform on 1/n, 2/n, ... 1 are valid, so at most alpha of their combinations may be dropped."""
    if not (isinstance(candidate.plugin, Combiner) and candidate.plugin.guarantee == Guarantee.FINITE_SAMPLE):
        return
    combiner = candidate.get_configured("combiner")
    join = np.minimum.outer if combiner.uses_least_score else np.add.outer
    for strata, size in _GRIDS.items():
        with np.errstate(divide="ignore", invalid="ignore"):
            totals = reduce(join, [combiner.scores(np.log(np.arange(1, size + 1) / size))] * strata)
        for alpha in _ALPHAS:
            threshold = combiner.threshold(alpha, strata)
            dropped = int((totals < threshold - _TOLERANCE * (1 + abs(threshold))).sum())
            if dropped > alpha * totals.size:
                raise AssertionError(
                    f"at alpha = {alpha} it drops with a probability of {dropped / totals.size:.4g}, given {strata} "
                    f"independent P-values that are uniform on 1/{size}, 2/{size}, ... 1"
                )


def _compute_p_values(statistic: Statistic, distribution: _OutcomeDistribution) -> list[Any]:
    """Return the two-sided P-value of each trial, by the definition."""
    effect = sum(table.effect for table in distribution.population.tables)

    def to_array(numbers: object) -> Any:
        return np.frompyfunc(Fraction, 1, 1)(np.array(numbers, object)) if statistic.exact else np.array(numbers, float)

    if isinstance(statistic, DistributionStatistic):
        values, probabilities = to_array(distribution.estimates), to_array([distribution.estimate_probabilities])
        scores = statistic.of_distribution(values - effect, probabilities)[0][distribution.estimate_indices]
        if statistic.gives_p_values:
            return list(scores)
    else:
        assert isinstance(statistic, CountStatistic)
        counts = np.moveaxis(to_array([list_count_rows(trial) for trial in distribution.trials]), -1, 0)
        scores = statistic.of_counts(Outcomes(*counts), effect)
        scores = abs(scores) if statistic.has_one_sided_form else scores
    thresholds = scores if statistic.exact else scores - _TOLERANCE * np.where(np.isfinite(scores), abs(scores), 0)
    return [distribution.sum_probabilities(scores >= threshold) for threshold in thresholds]


@cache
def _list_distributions() -> list[_OutcomeDistribution]:
    distributions = []
    for population in (population for design in _DESIGNS for population in enumerate_populations(*design)):
        outcomes, total = dict(population.enumerate_outcomes()), population.allocation_count
        estimates = [treated - control for treated, control in (estimate_arm_totals(t.strata) for t in outcomes)]
        ways: Counter[Fraction] = Counter()
        for estimate, count in zip(estimates, outcomes.values(), strict=True):
            ways[estimate] += count
        values = sorted(ways)
        distribution = _OutcomeDistribution(
            population,
            list(outcomes),
            [Fraction(count, total) for count in outcomes.values()],
            [values.index(estimate) for estimate in estimates],
            values,
            [Fraction(ways[value], total) for value in values],
        )
        distributions.append(distribution)
    return distributions
