"""What `unconditional` and `chan-zhang` share: the weights, the estimate, and how two searches make an interval."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, Protocol, Self

import numpy as np

from stratci_methods.engine.population.bounds.p_value import ArmBinomials, PValueBounds
from stratci_methods.engine.population.model import ArmComparison, BinomialArm, DifferenceComparison, RatioComparison
from stratci_methods.engine.population.search.lower_end import LowerEndSearch
from stratci_methods.engine.population.search.memoization import memoize_steps
from stratci_methods.engine.work import (
    Task,
    batch_steps,
    interleave_tasks,
    report_bounds,
    run_to_completion,
    run_unmetered,
)
from stratci_sdk import (
    Alternative,
    Bounds,
    Estimand,
    Guarantee,
    InputError,
    Interval,
    Method,
    Option,
    Problem,
    Risks,
    Step,
    Stratum,
    Target,
    Trial,
    Witnesses,
)

_DEFAULT_WEIGHTS = "mantel-haenszel"
#: A stratum's weight over the size of its treated arm, given both arms' sizes. Equal fractions give equal floats.
_STEP_FORMULAS: dict[str, Callable[[int, int], float]] = {
    _DEFAULT_WEIGHTS: lambda size, other: other / (size + other),
    "size": lambda size, other: (size + other) / size,
}
_ENDS = {Alternative.TWO_SIDED: ("lower", "upper"), Alternative.GREATER: ("lower",), Alternative.LESS: ("upper",)}
_ROUNDING = 1e-13
_MAX_MEMOIZED_STRATA = 32


class MarginPValue(Protocol):
    """`steps` narrows `lower` and `upper`, which bound a margin's P-value."""

    steps: Task[None]
    lower: float
    upper: float


class MarginTest(Protocol):
    """After `decide_margin`, `has_answer` says whether the ends of `search` decide the margin."""

    has_answer: bool

    @property
    def search(self) -> LowerEndSearch: ...

    def decide_margin(self) -> Task[None]: ...


class PopulationMethod(Method):
    """A subclass finds only lower ends, for a difference or a ratio. An upper end is one with the arms swapped."""

    guarantee = Guarantee.FINITE_SAMPLE
    target = Target.POPULATION
    one_sided = True
    leaves_out_one_armed_strata = True
    decides_directly = True
    options = (Option("weights", str, _DEFAULT_WEIGHTS, "How the strata are weighted: mantel-haenszel or size."),)
    _weighting = _DEFAULT_WEIGHTS

    @abstractmethod
    def _create_search(self, comparison: ArmComparison, level: float) -> LowerEndSearch: ...

    @abstractmethod
    def _create_p_value_search(self, comparison: ArmComparison, margin: float, max_level: float) -> MarginPValue: ...

    @abstractmethod
    def _create_decision(self, comparison: ArmComparison, level: float, margin: float) -> MarginTest: ...

    @abstractmethod
    def _bound_p_value(self, comparison: ArmComparison, *arms: ArmBinomials) -> Task[PValueBounds]: ...

    def _tests_margin_directly(self, problem: Problem) -> bool:
        """Return whether a margin has its own searches. If not, it is compared with the interval."""
        return True

    def _describe_strata(self, strata: Sequence[Stratum]) -> Hashable:
        """Return what a search depends on besides the arms' totals, if `strata` have one allocation ratio."""
        return len(strata)

    def configured(self, options: Mapping[str, Any]) -> Self:
        method = copy.copy(self)
        method._weighting = options.get("weights", _DEFAULT_WEIGHTS)
        if method._weighting not in _STEP_FORMULAS:
            raise InputError(f"must be {' or '.join(_STEP_FORMULAS)}, not {method._weighting!r}", "options.weights")
        method.leaves_out_one_armed_strata = method._weighting == _DEFAULT_WEIGHTS
        return method

    def weights(self, trial: Trial) -> Sequence[float]:
        step = _STEP_FORMULAS[self._weighting]
        return [
            s.treated_total * step(s.treated_total, s.control_total) if s.has_both_arms else s.subjects
            for s in trial.strata
        ]

    def estimate(self, trial: Trial) -> float | None:
        treated, control = (Fraction(arm.estimate) for arm in self._build_arms(trial.strata))
        value = self.estimand.definition.from_risks(treated, control)
        return None if value is None else float(value)

    def run(self, problem: Problem) -> Iterator[Step]:
        """Run the search. With one allocation ratio few counts matter, which recur in planning: memoize it."""
        strata = problem.trial.strata
        if not problem.decision_only or len(strata) > _MAX_MEMOIZED_STRATA or not _have_one_ratio(strata):
            return self._run_search(problem)
        counts = [(s.treated_events, s.treated_total, s.control_events, s.control_total) for s in strata]
        totals = tuple(map(sum, zip(*counts, strict=True)))
        settings = problem.alpha, problem.alternative, problem.margin_at(0), problem.margin_at(1), problem.unrandomized
        key = type(self), self._weighting, self._describe_strata(strata), totals, settings
        return memoize_steps(key, lambda: self._run_search(problem))

    def _run_search(self, problem: Problem) -> Iterator[Step]:
        if problem.margin_at(0) is not None and self._tests_margin_directly(problem):
            yield from self._decide_margin(problem) if problem.decision_only else self._compare_with_margin(problem)
            return
        level, ends = _get_level_per_end(problem), _ENDS[problem.alternative]
        searches = {end: self._create_search(self._get_comparison(problem, end), level) for end in ends}
        for search in searches.values():
            yield from run_unmetered(search.compute_initial_bound())
        yield self._build_bounds(problem, searches)
        yield from report_bounds(
            interleave_tasks([search.refine_bound() for search in searches.values()]),
            lambda: [(search.outer, search.inner) for search in searches.values()],
            lambda: self._build_bounds(problem, searches),
        )

    def keeps_risks(self, problem: Problem, risks: Sequence[Risks], end: str) -> bool | None:
        comparison, level = self._get_comparison(problem, end), _get_level_per_end(problem)
        by_arm = np.array(risks, dtype=float).T[:: 1 if end == "lower" else -1]
        arms = (ArmBinomials.from_stratum_risks(*pair, level) for pair in zip(comparison.arms, by_arm, strict=True))
        bounds = run_to_completion(self._bound_p_value(comparison, *arms))
        return True if bounds.lower > level else False if bounds.upper <= level else None

    def _build_arms(self, strata: Sequence[Stratum]) -> tuple[BinomialArm, BinomialArm]:
        step = _STEP_FORMULAS[self._weighting]
        treated, control = [s.treated_total for s in strata], [s.control_total for s in strata]
        return (
            BinomialArm([s.treated_events for s in strata], treated, list(map(step, treated, control))),
            BinomialArm([s.control_events for s in strata], control, list(map(step, control, treated))),
        )

    def _get_comparison(self, problem: Problem, end: str) -> ArmComparison:
        """Return the comparison whose lower end is `end`. For the upper end, the arms are swapped."""
        if (key := (type(self), problem.trial)) not in problem.memo:
            problem.memo[key] = self._build_arms(problem.trial.strata)
        treated, control = problem.memo[key][:: 1 if end == "lower" else -1]
        if self.estimand == Estimand.RISK_RATIO:
            return RatioComparison(treated, control, problem.unrandomized[0][1] / problem.trial.subjects)
        return DifferenceComparison(treated, control)

    def _swap_effect(self, effect: float) -> float:
        """Return `effect` with the arms swapped."""
        if self.estimand == Estimand.RISK_RATIO:
            return 1 / effect if effect else math.inf
        return 0.0 - effect

    def _get_margin(self, problem: Problem, end: str) -> float:
        """Return the margin for `end`, with the arms swapped for the upper end."""
        margin = float((problem.margin_at(end == "upper") or 0) / self._get_divisor(problem))
        return self._swap_effect(margin) if end == "upper" else margin

    def _decide_margin(self, problem: Problem) -> Iterator[Step]:
        for end in _ENDS[problem.alternative]:
            comparison, margin = self._get_comparison(problem, end), self._get_margin(problem, end)
            test = self._create_decision(comparison, _get_level_per_end(problem), margin)
            yield from batch_steps(test.decide_margin())
            if test.has_answer:
                yield self._build_bounds(problem, {end: test.search})

    def _compare_with_margin(self, problem: Problem) -> Iterator[Step]:
        """Compare the level with the margin's P-value, which is computed once and cached for the other levels."""
        min_effect = self.estimand.definition.scale.minimum
        level, ends = _get_level_per_end(problem), _ENDS[problem.alternative]
        outer, inner = [min_effect, min_effect], [min_effect, min_effect]
        factors = []
        for k, end in enumerate(_ENDS[Alternative.TWO_SIDED]):
            if end not in ends or max(outer) > min_effect:
                continue
            margin = self._get_margin(problem, end)
            if (key := (MarginPValue, problem.trial, end)) not in problem.memo:
                max_level = float(problem.share / len(ends))
                test = self._create_p_value_search(self._get_comparison(problem, end), margin, max_level)
                problem.memo[key] = test, batch_steps(test.steps)
            test, steps = problem.memo[key]
            for work in steps:  # noqa: UP028  # `yield from` would close them with an abandoned run
                yield work
            allowance = _ROUNDING * (abs(margin) + (self.estimand != Estimand.RISK_RATIO or not margin))
            outer[k] = max(margin + allowance, min_effect) if level >= test.upper else min_effect
            inner[k] = max(margin - allowance, min_effect) if level < test.lower else math.inf
            factors += [test.upper / level * (1 + 1e-9), test.lower / level * (1 - 1e-9)]
        yield replace(self._join_ends(problem, outer, inner, Witnesses()), alpha_factors=tuple(factors))

    def _get_divisor(self, problem: Problem) -> int:
        return self.estimand.definition.scale.get_divisor(problem.trial.subjects)

    def _build_bounds(self, problem: Problem, searches: Mapping[str, LowerEndSearch]) -> Bounds:
        scale = self.estimand.definition.scale
        outer, inner = [scale.minimum, scale.minimum], [scale.minimum, scale.minimum]
        witnesses: list[tuple[Risks, ...]] = [(), ()]
        for k, search in enumerate(map(searches.get, ("lower", "upper"))):
            if search:
                outer[k] = max(search.outer - _ROUNDING * abs(search.outer), scale.minimum)
                inner[k], witnesses[k] = search.inner, _expand_witness(search, swapped=bool(k))
        return self._join_ends(problem, outer, inner, Witnesses((), (), *witnesses))

    def _join_ends(self, problem: Problem, outer: list[float], inner: list[float], witnesses: Witnesses) -> Bounds:
        """Build bounds from lists of the lower end and the swapped lower end. An infinite `inner` has no witness."""
        divisor = self._get_divisor(problem)

        def build_interval(lower: float, swapped: float) -> Interval:
            return Interval(lower * divisor, self._swap_effect(swapped) * divisor)

        if max(inner) == math.inf or inner[0] > self._swap_effect(inner[1]):
            return Bounds(build_interval(*outer))
        return Bounds(build_interval(*outer), build_interval(*inner), witnesses=witnesses)


def _have_one_ratio(strata: Sequence[Stratum]) -> bool:
    return all(s.treated_total * strata[0].control_total == s.control_total * strata[0].treated_total for s in strata)


def _get_level_per_end(problem: Problem) -> float:
    return float(problem.alpha / len(_ENDS[problem.alternative]))


def _expand_witness(search: LowerEndSearch, *, swapped: bool) -> tuple[Risks, ...]:
    if search.witness is None:
        return ()
    arms = zip(search.comparison.arms, search.witness, strict=True)
    return tuple(map(Risks, *[risks[arm.group_of_stratum].tolist() for arm, risks in arms][:: -1 if swapped else 1]))
