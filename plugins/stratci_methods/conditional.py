"""The exact conditional interval for a common odds ratio (Birch 1964; Gart 1970)."""

import math
import sys
from collections.abc import Callable, Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from typing import TypeVar

from stratci_methods.cmh import compute_mh_weight
from stratci_methods.engine.common_odds_ratio import TreatedEvents, UpperTail, compute_logit
from stratci_methods.engine.work import Task, run_to_completion, run_unmetered
from stratci_sdk import (
    Alternative,
    Bounds,
    Estimand,
    Guarantee,
    Interval,
    Method,
    Notice,
    Problem,
    Step,
    Target,
    Trial,
    hookimpl,
)

_Result = TypeVar("_Result")

# Ends with few digits are the same on every machine.
_DOWN, _UP = Context(prec=8, rounding=ROUND_FLOOR), Context(prec=8, rounding=ROUND_CEILING)
_ANY_RATIO = Interval(0.0, math.inf)
_NO_VARIATION = Notice(
    "no-variation", "Within each stratum everyone has the same outcome, so the data say nothing about the odds ratio."
)


class Conditional(Method):
    name = "conditional"
    summary = "The exact interval for an odds ratio that is common to the strata, given each one's number of events."
    estimand = Estimand.ODDS_RATIO
    guarantee = Guarantee.FINITE_SAMPLE
    target = Target.POPULATION
    one_sided = True
    leaves_out_one_armed_strata = True
    notices = (
        Notice(
            "common-odds-ratio",
            "The guarantee assumes a common odds ratio: that the outcome, as the analysis defines it, has the same "
            "odds ratio in every stratum. Randomization does not ensure that.",
        ),
    )

    def weights(self, trial: Trial) -> list[float]:
        """Return the strata's shares of information at equal risks. A common value is the same under any weights."""
        return list(map(compute_mh_weight, trial.strata))

    def estimate(self, trial: Trial) -> float | None:
        """Return the conditional maximum likelihood estimate."""
        events = TreatedEvents(trial.strata)
        if events.can_be_less and events.can_be_more:
            return float(f"{math.exp(run_to_completion(events.solve_for_mean(0))):.8g}")
        return math.inf if events.can_be_less else 0.0 if events.can_be_more else None

    def run(self, problem: Problem) -> Iterator[Step]:
        if problem.margin is None:
            yield (yield from _run_unmetered(_compute_interval(problem)))
        else:
            yield (yield from _test_margin(problem, float(problem.margin)))


def _run_unmetered(task: Task[_Result]) -> Task[_Result]:
    """Run `task` at no cost in effort, and return its result. It can still be cancelled or timed out."""
    results: list[_Result] = []

    def store_result() -> Task[None]:
        results.append((yield from task))

    yield from run_unmetered(store_result())
    return results[0]


def _compute_interval(problem: Problem) -> Task[Bounds]:
    alpha = problem.alpha / 2 if problem.alternative == Alternative.TWO_SIDED else problem.alpha
    lower, upper = -math.inf, math.inf
    if problem.alternative != Alternative.LESS:
        lower = yield from _find_lower_limit(problem, alpha, swapped=False)
    if problem.alternative != Alternative.GREATER:
        upper = -(yield from _find_lower_limit(problem, alpha, swapped=True))
    outer = Interval(min(_round_exp(lower, _DOWN), sys.float_info.max), max(_round_exp(upper, _UP), sys.float_info.min))
    is_constant = all(s.treated_events + s.control_events in (0, s.subjects) for s in problem.trial.strata)
    inner = Interval(_round_exp(lower, _UP), _round_exp(upper, _DOWN))
    return Bounds(outer, inner, notices=(_NO_VARIATION,) * is_constant)


def _find_lower_limit(problem: Problem, alpha: Fraction, *, swapped: bool) -> Task[float]:
    """Return the lower limit of the log odds ratio, which changes sign when the arms are `swapped`."""
    tail = yield from _get_upper_tail(problem, swapped=swapped)
    return (yield from tail.find_lower_limit(alpha)) if tail else -math.inf


def _test_margin(problem: Problem, margin: float) -> Task[Bounds]:
    """Decide which side of `margin` the end is on, which takes one tail and no search."""
    swapped = problem.alternative == Alternative.LESS
    tail = yield from _get_upper_tail(problem, swapped=swapped)
    if tail is None:
        return Bounds(_ANY_RATIO, _ANY_RATIO)
    yield tail.events.work
    excess = tail.compute_log_odds(-math.log(margin) if swapped else math.log(margin)) - compute_logit(problem.alpha)
    if abs(excess) <= 2 * tail.allowance:
        return Bounds(_ANY_RATIO)
    end = margin * (1 + 1e-14 if (excess > 0) == swapped else 1 - 1e-14)  # clear of the margin's 15 digits
    interval = Interval(0.0, end) if swapped else Interval(end, math.inf)
    return Bounds(interval) if excess < 0 else Bounds(_ANY_RATIO, interval)


def _get_upper_tail(problem: Problem, *, swapped: bool) -> Task[UpperTail | None]:
    """Return the cached upper tail of the treated events, or None if it is 1 at every odds ratio."""
    strata, key = problem.trial.strata, (UpperTail, problem.trial, swapped)
    if key not in problem.memo:
        events = TreatedEvents([stratum.with_arms_swapped() for stratum in strata] if swapped else strata)
        # If this were charged, the search for a P-value would abandon it on a large trial, and restart it.
        problem.memo[key] = (yield from _run_unmetered(UpperTail.from_events(events))) if events.can_be_less else None
    tail: UpperTail | None = problem.memo[key]
    return tail


def _round_exp(theta: float, rounding: Context) -> float:
    return float(rounding.plus(Context(prec=20).exp(Decimal(theta))))


@hookimpl
def register_methods(register: Callable[[Method], None]) -> None:
    register(Conditional())
