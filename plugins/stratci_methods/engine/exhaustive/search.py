"""The search of `spt` for any statistic, or for Monte Carlo P-values."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from stratci_methods.engine.distributions.contrast import Contrast
from stratci_methods.engine.exhaustive.options import get_statistic, has_exact_tails
from stratci_methods.engine.exhaustive.randomization import ExhaustiveTest
from stratci_methods.engine.inversion.confidence_set import LOWER, SIDES, UPPER, Finding, sum_effect_ranges
from stratci_methods.engine.inversion.driver import SearchDriver, search_exponentially
from stratci_methods.engine.numerics import Ints
from stratci_methods.engine.spt.hypotheses import Hypotheses
from stratci_methods.engine.spt.search import SptSearch
from stratci_methods.engine.work import Task, interleave_tasks, run_unmetered
from stratci_sdk import Alternative, Bounds, Notice, Problem, Status, Step, Stratum, Table, estimate_arm_totals

_MAX_EFFORT_BEFORE_ENUMERATION = 0.25  # for the one-sided tests
_EFFORT_BEFORE_INTERIOR = 0.25


def search_with_statistic(problem: Problem) -> Iterator[Step]:
    """Yield `spt`'s steps for the statistic and the draws in `problem.options`."""
    search = _ExhaustiveSearch(problem)
    if search.one_sided_tests:
        yield from run_unmetered(search.one_sided_tests.compute_initial_bounds())
    yield search.get_bounds()
    yield from search.driver.run_task(search.refine_bounds(), search.get_bounds)


class _ExhaustiveSearch:
    """Decides each effect by `ExhaustiveTest`. Its P-value need not be monotone in the effect, even for one side."""

    def __init__(self, problem: Problem) -> None:
        strata, statistic = problem.trial.strata, get_statistic(problem.options)
        self._problem = problem
        self._test: ExhaustiveTest = problem.memo.setdefault(
            (ExhaustiveTest, strata, problem.alternative), ExhaustiveTest(strata, problem.alternative, problem.options)
        )
        treated, control = estimate_arm_totals(strata)
        effect_range = sum_effect_ranges(strata)
        self.driver = SearchDriver(effect_range, problem.alternative, treated - control, has_monotone_tails=False)
        self.one_sided_tests: _OneSidedTests | None = None
        if has_exact_tails(problem) and (level := statistic.rejects_tails_up_to(problem.alpha)):
            keep_level = statistic.keeps_tails_above(problem.alpha)
            self.one_sided_tests = _OneSidedTests(strata, self.driver, level, keep_level)

    def get_bounds(self) -> Bounds:
        """Return the driver's bounds, with a notice if the trial is too large for them to settle."""
        bounds = self.driver.get_bounds()
        is_settled = bounds.inner and all(bounds.inner[end] == bounds.outer[end] for end in self.driver.ends)
        if is_settled or self.one_sided_tests or self._test.effort <= 1:
            return bounds
        return replace(bounds, notices=(*bounds.notices, self._build_size_notice()))

    def refine_bounds(self) -> Task[None]:
        """Interleave the enumeration with the one-sided tests, until every effect is decided."""
        effects = () if self._test.is_too_large else self._iterate_effects()
        tasks = [self.driver.decide_effects(effects, partial(self._test.decide_effect, alpha=self._problem.alpha))]
        if self.one_sided_tests:
            tasks.append(self.one_sided_tests.refine_bounds())
        confidence_set, change_count = self.driver.confidence_set, None
        for work in interleave_tasks(tasks, [min(self._test.effort, _MAX_EFFORT_BEFORE_ENUMERATION), 0.0]):
            yield work
            if change_count != confidence_set.change_count and not self._test.is_too_large:
                change_count = confidence_set.change_count
                if not len(confidence_set.list_undecided(*confidence_set.outer)):
                    return

    def _iterate_effects(self) -> Iterator[int]:
        """Yield the effects from the outside in, since only that narrows the interval, and then the interior."""
        confidence_set, margin = self.driver.confidence_set, self._problem.margin
        if margin is not None:  # one witness at the margin would decide it
            nearest = math.floor(margin) if self._problem.alternative == Alternative.GREATER else math.ceil(margin)
            yield min(max(nearest, confidence_set.first), confidence_set.last)
        while any(confidence_set.get_status(confidence_set.outer[end]) == Status.UNDECIDED for end in self.driver.ends):
            for end in self.driver.ends:
                yield confidence_set.outer[end]
        yield from confidence_set.list_undecided(*confidence_set.outer).tolist()

    def _build_size_notice(self) -> Notice:
        name = get_statistic(self._problem.options).name
        subject, remedy = f"The statistic {name}", "Use statistic=absolute or equal-tailed, which work at any size"
        if self._problem.options.get("draws") is not None:
            subject = "A simulated test"
            remedy = "Omit draws and seed, and use statistic=absolute, which works at any size"
        size = "too many" if self._test.is_too_large else "very many"
        return Notice(
            "too-large-to-exhaust",
            f"{subject} drops an effect only by accounting for every table, and this trial has {size}, so the interval "
            f"is valid but may be wide. {remedy}; or try cpt, which takes one stratum at a time"
            f"{'' if self._test.is_too_large else ', or more effort'}.",
        )


class _OneSidedTests:
    """Decides effects at any size, for a statistic whose P-value is bounded by the estimate's two tails.

    A choice with a tail of at most `reject_level` is rejected, and one with both tails above `keep_level` is kept.
    Each tail has a separate search, in which the monotone rule holds. It is not applied to `driver`.
    """

    def __init__(
        self, strata: Sequence[Stratum], driver: SearchDriver, reject_level: Fraction, keep_level: Fraction | None
    ) -> None:
        self._driver, self._contrast = driver, Contrast(strata)
        self._given_order = np.argsort(self._contrast.given_indices)
        contrast = Contrast(self._contrast.strata)  # its witnesses need no reordering
        self._searches = [SptSearch(Hypotheses(contrast, reject_level, side)) for side in SIDES]
        self._shares_witnesses = keep_level == reject_level
        self._witness_tests = [search.hypotheses for search in self._searches]
        if not self._shares_witnesses:
            self._witness_tests = [] if keep_level is None else [Hypotheses(contrast, keep_level, s) for s in SIDES]
        self._middle = math.floor(contrast.estimate)
        self._guesses: dict[int, Ints] = {}  # by end

    def compute_initial_bounds(self) -> Task[None]:
        for search in self._searches:
            yield from search.compute_initial_bounds()
        self._copy_outer_bounds()

    def refine_bounds(self) -> Task[None]:
        if self._witness_tests:
            yield from interleave_tasks([self._guess_end(end) for end in (LOWER, UPPER)])
        tasks = [self._refine_end(LOWER), self._refine_end(UPPER), self._guess_interior()]
        yield from interleave_tasks(tasks, [0.0, 0.0, _EFFORT_BEFORE_INTERIOR])
        yield from self._guess_interior()

    def _copy_outer_bounds(self) -> None:
        self._driver.drop_outside(*(self._searches[end].driver.confidence_set.outer[end] for end in (LOWER, UPPER)))

    def _refine_end(self, end: int) -> Task[None]:
        """Run the one-sided search for `end`, and copy each new bound and witness from it."""
        search, change_count = self._searches[end], None
        checked: tuple[Table, ...] = ()
        steps = search.refine_bounds(interior=False)
        while True:
            work = next(steps, None)
            if change_count != search.driver.confidence_set.change_count:
                change_count = search.driver.confidence_set.change_count
                self._copy_outer_bounds()
                if self._shares_witnesses and (witness := search.driver.witnesses[end]) != checked:
                    checked, effect = witness, sum(table.effect for table in witness)
                    strategy = partial(self._test_other_tail, end, np.array(witness))
                    yield from self._driver.decide_effect(effect, strategy)
            if work is None:
                return
            yield work

    def _guess_end(self, end: int) -> Task[None]:
        """Search for the outermost effect whose guess passes the tail of `end`."""
        low, high = self._driver.confidence_set.outer
        gap = range(low, min(self._middle, high) + 1) if end == LOWER else range(high, max(self._middle, low - 1), -1)

        def guess_effect(index: int) -> Task[bool]:
            if (tables := (yield from self._witness_tests[end].guess_witness(gap[index]))) is None:
                return False
            if (witness := (yield from self._test_other_tail(end, tables, gap[index])).witness) is not None:
                self._driver.keep_effect(gap[index], witness)
                self._guesses[end] = tables
            return True

        yield from search_exponentially(len(gap), guess_effect)

    def _guess_interior(self) -> Task[None]:
        confidence_set = self._driver.confidence_set
        if not (self._witness_tests and confidence_set.inner):
            return
        guesses = [self._guesses[end] for end in sorted(self._guesses)]
        guessed_effects = [int(self._contrast.compute_effects(tables).sum()) for tables in guesses]

        def guess_witness(effect: int) -> Task[Finding]:
            end, tables = LOWER if effect <= self._middle else UPPER, None
            if len(guesses) == 2 and guessed_effects[LOWER] < effect < guessed_effects[UPPER]:
                tables = yield from self._witness_tests[end].guess_between(effect, *guesses)
            if tables is None:
                tables = yield from self._witness_tests[end].guess_witness(effect)
            return (
                Finding(Status.UNDECIDED) if tables is None else (yield from self._test_other_tail(end, tables, effect))
            )

        effects = confidence_set.list_undecided(*confidence_set.inner).tolist()
        yield from self._driver.decide_effects(effects, guess_witness)

    def _test_other_tail(self, end: int, tables: Ints, effect: int) -> Task[Finding]:
        """Return KEPT if `tables`, which pass the tail of `end`, also pass the other. Otherwise return UNDECIDED."""
        passes = yield from self._witness_tests[1 - end].check_witness(tables, effect)
        return Finding.from_witness(tables[self._given_order] if passes else None)
