"""Exact coverage in a few small designs.

For the subjects, that is over every set of potential outcomes and every allocation. For a population, it is over a
grid of risks and every binomial outcome.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache
from itertools import combinations, combinations_with_replacement, product

from stratci_sdk.combiner import Combiner
from stratci_sdk.conformance._candidate import Candidate, format_reproduction, list_count_rows
from stratci_sdk.context import TrialContext
from stratci_sdk.estimands import Estimand
from stratci_sdk.method import Bounds
from stratci_sdk.policy import MissingPolicy
from stratci_sdk.population import enumerate_populations
from stratci_sdk.request import Alternative, Request
from stratci_sdk.trial import Stratum, Trial
from stratci_sdk.update import Guarantee, Interval, Target, Update

#: A search over risks never runs out of work, so it gets little. Its interval must cover wherever it is stopped.
_EFFORTS = {Target.SUBJECTS: 0.2, Target.POPULATION: 0.004}
#: Strata as (subjects, treated), a confidence and an alternative. So few subjects can only fail a low confidence.
_DESIGNS = [
    (((8, 4),), 0.95, Alternative.TWO_SIDED),
    (((7, 2),), 0.7, Alternative.TWO_SIDED),
    (((5, 2),), 0.7, Alternative.GREATER),
    (((5, 3),), 0.7, Alternative.LESS),
    (((3, 1), (2, 1)), 0.6, Alternative.TWO_SIDED),
]
_DESIGNS_WITH_MISSING = [
    (((5, 2),), 0.6, Alternative.TWO_SIDED),
    (((4, 2),), 0.8, Alternative.GREATER),
    (((4, 2),), 0.8, Alternative.LESS),
]
#: The allocation schemes for a method that sets `averages_over_allocation`. It may refuse either.
_SCHEMES = ("blocks", "simple")
#: The risks that each arm is tried with, by the number of strata.
_RISKS = {
    1: [Fraction(percent, 100) for percent in (0, 1, *range(5, 100, 5), 99, 100)],
    2: [Fraction(percent, 100) for percent in (0, 10, 30, 50, 70, 90, 100)],
}
_ODDS_RATIOS = [Fraction(3, 2) ** power for power in range(-12, 13)]
_ROUNDING = 1e-12  # in a sum of binomial probabilities
_EVENT, _NO_EVENT, _MISSING = "event", "no event", "missing"


@dataclass(frozen=True)
class _CoverageCase:
    """A population in words, the values that an interval must cover, and the allocations that give each trial.

    Where subjects are drawn, each trial has its probability instead.
    """

    population: str
    values: Sequence[float]
    outcomes: Sequence[tuple[Trial, float]]
    counts_allocations: bool = True


def check_coverage(candidate: Candidate) -> None:
    plugin = candidate.plugin
    if plugin.guarantee != Guarantee.FINITE_SAMPLE:
        return
    interval_count = 0
    target = Target(getattr(plugin, "target", Target.SUBJECTS))
    for cases, confidence, alternative in _enumerate_cases_by_design(candidate, target):
        if not cases:
            continue
        trials = list(dict.fromkeys(trial for case in cases for trial, _ in case.outcomes))
        settings = {"confidence": confidence, "alternative": alternative, "effort": _EFFORTS[target]}
        for request in candidate.make_requests(trials[0], **settings):
            intervals = {trial: _compute_interval(candidate, replace(request, trial=trial)) for trial in trials}
            interval_count += sum(interval is not None for interval in intervals.values())
            for case in cases:
                _check_case(case, request, intervals)
    if not interval_count:
        raise AssertionError("it gave no interval for any small trial, so its coverage cannot be checked")


def _enumerate_cases_by_design(
    candidate: Candidate, target: Target
) -> Iterator[tuple[list[_CoverageCase], float, Alternative]]:
    """Yield the cases of each design that applies to `candidate`, with its confidence and alternative."""
    plugin = candidate.plugin
    is_policy = isinstance(plugin, MissingPolicy)
    for design, confidence, alternative in _DESIGNS_WITH_MISSING if is_policy else _DESIGNS:
        if isinstance(plugin, Combiner) and len(design) == 1:
            continue
        if is_policy:
            yield _enumerate_missing_cases(*design[0], candidate.missing_is_event), confidence, alternative
        elif target == Target.SUBJECTS:
            estimand = getattr(plugin, "estimand", Estimand.RISK_DIFFERENCE)
            yield _enumerate_complete_cases(design, estimand), confidence, alternative
        elif getattr(plugin, "averages_over_allocation", False):
            for scheme in _SCHEMES:
                yield _enumerate_allocated_cases(candidate, design, scheme), confidence, alternative
        else:
            yield _enumerate_binomial_cases(candidate, design), confidence, alternative


def _compute_interval(candidate: Candidate, request: Request) -> Interval | None:
    bounds = [step for step, _ in candidate.collect_steps(request, until_settled=True) if isinstance(step, Bounds)]
    if not bounds:
        return None
    scale = request.scale.get_divisor(request.trial.subjects)
    if isinstance(candidate.plugin, MissingPolicy):  # it may exclude subjects
        scale = candidate.run_plan(request, lambda plan: plan.scale) or scale
    return Interval(*(float(end / scale) for end in bounds[-1].outer))


def _check_case(case: _CoverageCase, request: Request, intervals: dict[Trial, Interval | None]) -> None:
    """Raise if `intervals` cover a value of `case` too rarely. A refusal is not a miss."""
    results = [(trial, ways, interval) for trial, ways in case.outcomes if (interval := intervals[trial])]
    total = sum(ways for _, ways in case.outcomes) if case.counts_allocations else 1
    tolerance = 0 if case.counts_allocations else _ROUNDING
    for value in case.values:
        misses = [result for result in results if not result[2].lower <= value <= result[2].upper]
        if (missed := sum(ways for _, ways, _ in misses)) > request.alpha * total + tolerance:
            trial, _, interval = max(misses, key=lambda miss: miss[1])
            frequency = (
                f"in {total - missed} of {total} allocations, or"
                if case.counts_allocations
                else "with a probability of"
            )
            raise AssertionError(
                f"it covers {frequency} {1 - missed / total:.3f}, at a confidence of {request.confidence}."
                f"\nThe population: {case.population}. Its {request.estimand} is {value:.4g}."
                f"\nThe counts {list_count_rows(trial)} give {interval.lower:.4g} to {interval.upper:.4g}."
                f"\n{format_reproduction(replace(request, trial=trial))}"
            )


@cache
def _enumerate_complete_cases(design: tuple[tuple[int, int], ...], estimand: Estimand) -> list[_CoverageCase]:
    return [
        _CoverageCase(
            "; ".join(f"{table} with {m} treated" for table, m in zip(each.tables, each.treated, strict=True)),
            [float(value)],
            list(each.enumerate_outcomes()),
        )
        for each in enumerate_populations(*design)
        if (value := each.compute_true_value(estimand)) is not None
    ]


def _enumerate_binomial_cases(candidate: Candidate, design: tuple[tuple[int, int], ...]) -> list[_CoverageCase]:
    """Return the binomial cases of `design`, or none if the method refuses every outcome."""
    arms = [size for subjects, treated in design for size in (treated, subjects - treated)]
    outcomes = list(product(*(range(size + 1) for size in arms)))
    trials = [
        Trial.from_counts([(events[k], arms[k], events[k + 1], arms[k + 1]) for k in range(0, len(arms), 2)])
        for events in outcomes
    ]
    first_updates = (candidate.run_plan(candidate.make_requests(trial)[0], lambda plan: plan.first) for trial in trials)
    if (first := next(filter(None, first_updates), None)) is None:
        return []
    cases = []
    for risks, value in _enumerate_risks(first):
        flat = [float(risk) for pair in risks for risk in pair]
        distributions = [
            [math.comb(size, x) * risk**x * (1 - risk) ** (size - x) for x in range(size + 1)]
            for size, risk in zip(arms, flat, strict=True)
        ]
        probabilities = list(zip(trials, map(math.prod, product(*distributions)), strict=True))
        cases.append(_CoverageCase(_describe_risks(risks), [value], probabilities, counts_allocations=False))
    return cases


def _enumerate_allocated_cases(
    candidate: Candidate, design: tuple[tuple[int, int], ...], scheme: str
) -> list[_CoverageCase]:
    """Return the binomial cases of the strata's sizes in `design`, with arm sizes drawn 1:1 by `scheme`."""
    sizes, context = [subjects for subjects, _ in design], TrialContext(scheme=scheme, treated_share=1 / 2)
    stratum_outcomes = (
        [Stratum(e1, m, e0, size - m) for m in range(size + 1) for e1 in range(m + 1) for e0 in range(size - m + 1)]
        for size in sizes
    )
    arm_probabilities = {
        Trial(strata, context=context): probability
        for strata in product(*stratum_outcomes)
        if (probability := math.prod(_compute_arm_size_probability(stratum, scheme) for stratum in strata))
        and any(stratum.has_both_arms for stratum in strata)
    }
    requests = (candidate.make_requests(trial)[0] for trial in arm_probabilities)
    if (first := next(filter(None, (candidate.run_plan(r, lambda plan: plan.first) for r in requests)), None)) is None:
        return []
    cases = []
    for risks, value in _enumerate_risks(first):
        float_risks = [(float(treated), float(control)) for treated, control in risks]
        probabilities = [
            (trial, probability * math.prod(map(_compute_event_probability, trial.strata, float_risks)))
            for trial, probability in arm_probabilities.items()
        ]
        description = f"{_describe_risks(risks)}; allocated 1:1 by the scheme {scheme!r}"
        cases.append(_CoverageCase(description, [value], probabilities, counts_allocations=False))
    return cases


def _compute_arm_size_probability(stratum: Stratum, scheme: str) -> float:
    """Return the probability of the arm sizes of `stratum`, under a fair coin or in permuted blocks of four."""
    if scheme == "simple":
        return math.comb(stratum.subjects, stratum.treated_total) / 2.0**stratum.subjects
    finished_blocks, remainder = divmod(stratum.subjects, 4)
    treated = stratum.treated_total - 2 * finished_blocks
    if not 0 <= treated <= remainder:
        return 0.0
    return math.comb(2, treated) * math.comb(2, remainder - treated) / math.comb(4, remainder)


def _compute_event_probability(stratum: Stratum, risks: tuple[float, float]) -> float:
    arms = (stratum.treated_events, stratum.treated_total), (stratum.control_events, stratum.control_total)
    return math.prod(
        math.comb(size, events) * risk**events * (1 - risk) ** (size - events)
        for (events, size), risk in zip(arms, risks, strict=True)
    )


def _describe_risks(risks: Sequence[tuple[Fraction, ...]]) -> str:
    return "; ".join(f"a risk of {float(p):.4g} if treated and {float(q):.4g} if not" for p, q in risks)


def _enumerate_risks(first: Update) -> Iterator[tuple[Sequence[tuple[Fraction, ...]], float]]:
    """Yield each stratum's two risks, in every population that meets the method's assumptions, and its estimand."""
    grid, strata = _RISKS[first.strata], first.strata
    if first.estimand == Estimand.ODDS_RATIO:  # one that the strata share
        for ratio, controls in product(_ODDS_RATIOS, product(grid[1:-1], repeat=strata)):
            yield [(ratio * risk / (1 - risk + ratio * risk), risk) for risk in controls], float(ratio)
        return
    weights = list(map(Fraction, first.weights))
    arm_risks = {
        risks: sum(weight * risk for weight, risk in zip(weights, risks, strict=True)) / sum(weights, Fraction())
        for risks in product(grid, repeat=strata)
    }
    for (treated, mean_treated), (control, mean_control) in product(arm_risks.items(), repeat=2):
        if (value := first.estimand.definition.from_risks(mean_treated, mean_control)) is not None:
            yield list(zip(treated, control, strict=True)), float(value)


@cache
def _enumerate_missing_cases(size: int, treated: int, missing_is_event: bool | None) -> list[_CoverageCase]:
    """A subject is a pair: what is seen under treatment, and under control. A missing outcome could be either."""
    outcome_ranges = {_EVENT: (1, 1), _NO_EVENT: (0, 0)}
    outcome_ranges[_MISSING] = (0, 1) if missing_is_event is None else (missing_is_event, missing_is_event)
    cases = []
    for subjects in combinations_with_replacement(product(outcome_ranges, repeat=2), size):
        min_effect, max_effect = (
            sum(outcome_ranges[a][end] - outcome_ranges[b][1 - end] for a, b in subjects) for end in (0, 1)
        )
        cases.append(
            _CoverageCase(
                f"{treated} are treated of the subjects who show, if treated and if not, {list(subjects)}",
                [effect / size for effect in range(min_effect, max_effect + 1)],
                [
                    (_make_trial(counts), ways)
                    for counts, ways in Counter(_enumerate_observed_counts(subjects, treated)).items()
                ],
            )
        )
    return cases


def _enumerate_observed_counts(subjects: Sequence[tuple[str, ...]], treated: int) -> Iterator[tuple[int, ...]]:
    for chosen in combinations(range(len(subjects)), treated):
        arm = [subjects[j][0] for j in chosen]
        rest = [subject[1] for j, subject in enumerate(subjects) if j not in chosen]
        yield arm.count(_EVENT), len(arm), rest.count(_EVENT), len(rest), arm.count(_MISSING), rest.count(_MISSING)


@cache
def _make_trial(counts: tuple[int, ...]) -> Trial:
    return Trial.from_counts([counts])
