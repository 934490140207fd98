"""Berger and Boos's step for `rspt`: spend a little of alpha on a box for the arm totals, and test only inside it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain, product

from stratci_methods.engine.arm_totals.bonferroni import CONTROL, TREATED, ArmTotals, LowerLimit
from stratci_methods.engine.arm_totals.wendell_schmee import create_limit_search
from stratci_methods.engine.distributions.contrast import Box
from stratci_methods.engine.distributions.exact_test import is_kept_by_estimate_test, sum_arm_totals
from stratci_methods.engine.inversion.confidence_set import LOWER, UPPER
from stratci_methods.engine.work import DIMINISHING_RETURNS, Task, batch_steps, run_to_completion, run_unmetered
from stratci_sdk import InputError, Option, Problem, Stratum, Table, Work

GAMMA = Option("gamma", float, None, "The part of alpha that is spent on the box. The default is alpha / 50.")
_LIMITS = tuple(product((TREATED, CONTROL), (LOWER, UPPER)))
_EFFORT_FOR_BOX, _EFFORT_FOR_EDGES = 0.1, 0.025
_EFFORT_TO_CONFIRM = 2.0  # a witness that a great effort found may lie at the very edge of the box
_CLEARANCE = 2  # subjects
_MANY_SUBJECTS, _MANY_STRATA = 700, 40  # beyond these, a few subjects more or less in the box change little


def check_gamma(problem: Problem) -> None:
    gamma = problem.options.get("gamma")
    if gamma is not None and not 0 < _float_to_fraction(gamma) < problem.alpha:
        alpha = float(problem.alpha)
        raise InputError(f"must be above 0 and below alpha ({alpha:g}); the default is {alpha / 50:g}", "options.gamma")


class Restriction:
    """The method's box is `ws`'s four limits. Proofs use its superset `outer`, and witnesses its subset `inner`.

    Proofs, "`rspt` and ratios", under "The box".
    """

    def __init__(
        self, problem: Problem, create_search: Callable[[Sequence[Stratum], Fraction], LowerLimit] = create_limit_search
    ) -> None:
        self._create_search = create_search
        given = problem.options.get("gamma")
        whole = (problem.requested_alpha or problem.alpha) / 50 if given is None else _float_to_fraction(given)
        self.gamma = whole * problem.share
        self._totals = ArmTotals(problem.trial.strata, self.gamma / 4, self._create_limit, _LIMITS)
        self._initial_steps = run_unmetered(self._totals.compute_initial_bound())
        self._is_large = problem.trial.subjects > _MANY_SUBJECTS or len(problem.trial.strata) > _MANY_STRATA
        self._subjects = problem.trial.subjects
        self._limits: list[_BoxLimit] = []

    @classmethod
    def from_problem(cls, problem: Problem) -> Restriction:
        """Return the box of `problem`. It does not depend on alpha, so the runs for one P-value share it."""
        key = cls, problem.trial
        if key not in problem.memo:
            problem.memo[key] = cls(problem)
        restriction: Restriction = problem.memo[key]
        return restriction

    @property
    def outer(self) -> Box:
        return Box(self._totals.get_outer_range(TREATED), self._totals.get_outer_range(CONTROL))

    @property
    def inner(self) -> Box:
        return Box(self._totals.get_inner_range(TREATED) or (1, 0), self._totals.get_inner_range(CONTROL) or (1, 0))

    def compute_initial_bounds(self) -> Task[None]:
        return (work for work in self._initial_steps)  # a wrapper, so that an abandoned run does not close it

    def refine_limits(self) -> Task[None]:
        return self._refine_relevant(lambda limit: True, _EFFORT_FOR_BOX)

    def refine_limits_near(self, points: Sequence[Sequence[float]]) -> Task[None]:
        """Find a witness for every limit, but refine further only those near one of the arm totals in `points`."""
        return self._refine_relevant(
            lambda limit: min(map(limit.get_clearance, points)) < _CLEARANCE, _EFFORT_FOR_EDGES
        )

    def keeps_tables(self, problem: Problem, tables: Sequence[Table], weights: tuple[int, int]) -> bool | None:
        """Return whether `tables` lie in the box, and the contrast `weights` keeps them at alpha less gamma."""
        level = problem.alpha - self.gamma
        kept = is_kept_by_estimate_test(problem.trial.strata, tables, problem.alternative, level, weights)
        if kept is False:
            return False
        return self.contains_totals(sum_arm_totals(tables)) and kept

    def tighten_limits(self, effort: float) -> Task[bool]:
        """Continue from `refine_limits` towards the exact box, for about `effort`. False if all have finished."""
        while active := [limit for limit in self._limits if not limit.is_finished]:
            if effort <= 0:
                return True
            work = min(active, key=lambda limit: limit.spent).run_step()
            effort -= work.effort
            yield work
        return False

    def contains_totals(self, totals: tuple[int, int]) -> bool | None:
        """Return whether the box contains `totals`. None if they lie between its subset and its superset."""
        run_to_completion(self.compute_initial_bounds())
        for limit in self._limits:
            while totals in self.outer and limit.get_clearance(totals) < 0 and not limit.is_finished:
                if limit.spent > _EFFORT_TO_CONFIRM:
                    break
                limit.run_step()
        return True if totals in self.inner else None if totals in self.outer else False

    def _refine_relevant(self, is_relevant: Callable[[_BoxLimit], bool], effort: float) -> Task[None]:
        """Refine the limits within a small shared `effort`: a witnessed limit's last subjects matter little."""
        while True:
            remaining = effort - sum(limit.spent for limit in self._limits)
            active = [
                limit
                for limit in self._limits
                if limit.can_continue(limit.spent + remaining if is_relevant(limit) else 0)
            ]
            if not active:
                return
            yield min(active, key=lambda limit: limit.spent).run_step()

    def _create_limit(self, samples: Sequence[Stratum], level: Fraction) -> LowerLimit:
        search, (arm, end) = self._create_search(samples, level), _LIMITS[len(self._limits)]
        pause = [DIMINISHING_RETURNS] if self._is_large else []
        steps = chain(batch_steps(search.refine_bound(witness_only=True)), pause, batch_steps(search.refine_bound()))
        self._limits.append(_BoxLimit(search, steps, arm, end, self._subjects))
        return search


@dataclass
class _BoxLimit:
    """One of the box's limits. Its steps are always the same ones, however far each caller takes them."""

    search: LowerLimit
    steps: Iterator[Work]
    arm: int
    end: int
    subjects: int
    spent: float = 0.0
    is_promising: bool = True
    is_finished: bool = False

    def get_clearance(self, totals: Sequence[float]) -> float:
        """Return the distance by which this arm's total in `totals` lies within the witnessed limit."""
        if (split := self.search.split) is None:
            return -math.inf
        return (totals[self.arm] if self.end == LOWER else self.subjects - totals[self.arm]) - sum(split)

    def can_continue(self, effort: float) -> bool:
        return not self.is_finished and ((self.is_promising and self.spent < effort) or self.search.split is None)

    def run_step(self) -> Work:
        work = next(self.steps, None)
        self.is_finished = work is None
        self.is_promising &= work is not DIMINISHING_RETURNS
        self.spent += (effort := work.effort if work else 0.0)
        return Work(effort)


def _float_to_fraction(number: float) -> Fraction:
    return Fraction(f"{number:.15g}")
