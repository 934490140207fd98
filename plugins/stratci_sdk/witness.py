"""Tests a reported witness with its method, through the same layers as a run: policy, sides, then strata."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import TypeVar

from stratci_sdk.contract import wrap_plugin_errors
from stratci_sdk.method import Bounds, Problem, Step
from stratci_sdk.plan import Plan
from stratci_sdk.request import Alternative
from stratci_sdk.sides import get_widest_interval, restrict_alternative
from stratci_sdk.strata import select_strata
from stratci_sdk.tables import Table
from stratci_sdk.threads import limit_blas_threads
from stratci_sdk.update import Risks

_Entry = TypeVar("_Entry", Table, Risks)

#: The alternative under which each end is open.
ALTERNATIVE_WITH_OPEN_END = {"lower": Alternative.LESS, "upper": Alternative.GREATER}


def find_problem_for_end(plan: Plan, end: str) -> Problem | None:
    """Return the complete-data problem that determines `end`, or None unless the policy runs exactly one."""
    if plan.policy is None:
        return plan.problem
    problems: list[Problem] = []

    def record_problem(problem: Problem) -> Iterator[Step]:
        problems.append(problem)
        return iter([Bounds(get_widest_interval(plan.method.estimand, problem.trial.subjects))])

    with wrap_plugin_errors(plan.first.plugins):
        for _ in plan.policy.run(plan.problem, record_problem):
            pass
    bounding = [problem for problem in problems if problem.alternative != ALTERNATIVE_WITH_OPEN_END[end]]
    return bounding[0] if len(bounding) == 1 else None


def compute_table_effect(plan: Plan, tables: Sequence[Table]) -> float:
    """Return the estimand's value, given a table for each stratum. NaN for the ratio 0/0."""
    if plan.method.leaves_out_one_armed_strata:
        tables = [table for table, s in zip(tables, plan.problem.trial.strata, strict=True) if s.has_both_arms]
    treated, control = (sum(table.arm_totals[arm] for table in tables) for arm in (0, 1))
    subjects = sum(table.subjects for table in tables)
    return _compute_effect(plan, Fraction(treated, subjects), Fraction(control, subjects))


def compute_risk_effect(plan: Plan, risks: Sequence[Risks]) -> float:
    """Return the estimand's value, given each stratum's `risks` in a population."""
    weights = plan.first.weights
    treated, control = (
        Fraction(
            math.fsum(weight * pair[arm] for weight, pair in zip(weights, risks, strict=True)) / math.fsum(weights)
        )
        for arm in (0, 1)
    )
    return _compute_effect(plan, treated, control)


def are_tables_kept(plan: Plan, problem: Problem, tables: Sequence[Table], end: str) -> bool | None:
    """Return whether the test of `end` keeps `tables`, which are compatible with `problem`. None if unknown."""
    return _test_witness(plan.method.keeps, plan, problem, tables, end)


def are_risks_kept(plan: Plan, problem: Problem, risks: Sequence[Risks], end: str) -> bool | None:
    """As `are_tables_kept`, for a method about the population."""
    return _test_witness(plan.method.keeps_risks, plan, problem, risks, end)


def _compute_effect(plan: Plan, treated: Fraction, control: Fraction) -> float:
    effect = plan.first.estimand.definition.from_risks(treated, control)
    if effect is None:
        return math.nan
    return math.inf if effect > sys.float_info.max else float(effect)


def _test_witness(
    keeps: Callable[[Problem, Sequence[_Entry], str], bool | None],
    plan: Plan,
    problem: Problem,
    witness: Sequence[_Entry],
    end: str,
) -> bool | None:
    with wrap_plugin_errors(plan.first.plugins), limit_blas_threads():
        problem, order = select_strata(plan.method, restrict_alternative(plan.method, problem))
        kept = keeps(problem, tuple(witness[k] for k in order), end)
        return None if kept is None else bool(kept)
