"""Combined permutation tests: test each stratum separately, and combine the P-values."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from stratci_methods.combiners import Fisher
from stratci_methods.engine import costs
from stratci_methods.engine.cpt.curve_factory import (
    build_curves,
    can_compute_whole_curves,
    compute_log_floors,
    sum_exhaustive_effort,
)
from stratci_methods.engine.cpt.p_value_curve import PValueCurve
from stratci_methods.engine.cpt.rule import Rule, check_combiner
from stratci_methods.engine.cpt.search import SplitSearch
from stratci_methods.engine.cpt.verification import is_kept_by_combiner
from stratci_methods.engine.exhaustive.options import OPTIONS, check_options, get_statistic, uses_exact_estimate_test
from stratci_methods.engine.spt_matrix.search import Route
from stratci_methods.engine.work import Task, limit_default_effort, run_unmetered
from stratci_methods.spt import StratifiedPermutationTest
from stratci_sdk import (
    Alternative,
    Bounds,
    Combiner,
    Guarantee,
    Method,
    Notice,
    Option,
    Problem,
    Step,
    Table,
    hookimpl,
)

_MAX_EFFORT = 0.45  # by default; a search that has not settled by then gains little more
_ADVICE = "The interval is valid but wide. statistic=absolute or equal-tailed, without draws, works at any size."
_TOO_LARGE = Notice("too-large", f"This test must try every table, and some strata have too many. {_ADVICE}")
_NEEDS_EFFORT = Notice("too-large", f"This test must try every table, which takes more effort here. {_ADVICE}")


class CombinedPermutationTests(Method):
    name = "cpt"
    summary = "Every effect with a split among strata that the combination of their own tests keeps."
    guarantee = Guarantee.FINITE_SAMPLE
    one_sided = True
    reports_confidence_set = True
    options = (Option("combiner", Combiner, Fisher.name, "How the strata's P-values are combined."), *OPTIONS)

    def __init__(self, route: Route = Route.AUTOMATIC) -> None:
        self.route = route

    def check(self, problem: Problem) -> None:
        check_options(problem)
        if len(problem.trial.strata) > 1:
            check_combiner(problem.options.get("combiner") or Fisher())

    def has_one_sided_form(self, problem: Problem) -> bool:
        return get_statistic(problem.options).has_one_sided_form

    def run(self, problem: Problem) -> Iterator[Step]:
        if len(problem.trial.strata) == 1:  # there is nothing to combine
            yield from StratifiedPermutationTest(self.route).run(problem)
            return
        rule = _create_rule(problem)
        whole = self.route != Route.GENERAL and can_compute_whole_curves(problem, rule)
        # A run takes the curves out of the memo while it lives, so no two runs ever work on one curve.
        key = self.name, problem.trial.strata, problem.alternative, whole
        curves: list[PValueCurve] = problem.memo.pop(key, [])
        try:
            yield from run_unmetered(_prepare_curves(curves, problem, rule, whole))
            yield from _search_splits(curves, problem, rule, whole)
        finally:
            problem.memo[key] = curves

    def keeps(self, problem: Problem, tables: Sequence[Table], end: str) -> bool | None:
        if len(tables) == 1:
            return StratifiedPermutationTest().keeps(problem, tables, end)
        return is_kept_by_combiner(problem, tables, _create_rule(problem))


def _create_rule(problem: Problem) -> Rule:
    return Rule(problem.options.get("combiner") or Fisher(), problem.alpha, compute_log_floors(problem))


def _prepare_curves(curves: list[PValueCurve], problem: Problem, rule: Rule, whole: bool) -> Task[None]:
    if not curves:
        curves += yield from build_curves(problem, rule, whole=whole)
        return
    for curve in dict.fromkeys(curves):
        curve.set_rule(rule)
        yield costs.estimate_work(overhead=50)


def _search_splits(curves: list[PValueCurve], problem: Problem, rule: Rule, whole: bool) -> Iterator[Step]:
    is_monotone = problem.alternative != Alternative.TWO_SIDED and uses_exact_estimate_test(problem)
    search = SplitSearch(curves, rule, problem.alternative, is_monotone=is_monotone, margin=problem.margin)
    effort = sum_exhaustive_effort(curves)
    notices = (_TOO_LARGE,) if effort == math.inf else (_NEEDS_EFFORT,) if effort > 1 else ()

    def get_bounds() -> Bounds:
        found = search.driver.get_bounds()
        return found if found.inner == found.outer else replace(found, notices=found.notices + notices)

    task = search.refine_bounds() if effort < math.inf else search.refine_cheap_curves()
    if whole:
        task = search.decide_remaining()
        yield from run_unmetered(search.apply_best_splits())
    elif problem.margin is None:
        yield from run_unmetered(search.apply_price_bounds())
    else:  # one of many runs, so its first bound is not free
        yield costs.estimate_work(overhead=60 * len(set(curves)))
        yield from search.apply_price_bounds()
    yield get_bounds()
    if problem.margin is None and uses_exact_estimate_test(problem):
        task = limit_default_effort(task, _MAX_EFFORT)
    yield from search.driver.run_task(task, get_bounds)


@hookimpl
def register_methods(register: Callable[[Method], None]) -> None:
    register(CombinedPermutationTests())
