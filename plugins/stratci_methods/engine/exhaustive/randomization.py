"""The randomization test of an effect with any statistic, decided over every choice of tables."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from stratci_methods.engine.distributions.contrast import Box, convert_to_tables
from stratci_methods.engine.distributions.exact_test import combine_verdicts, is_kept_by_estimate_test
from stratci_methods.engine.exhaustive.exact import CountScreen, DistributionScreen
from stratci_methods.engine.exhaustive.monte_carlo import MonteCarloScreen
from stratci_methods.engine.exhaustive.options import (
    get_statistic,
    has_exact_tails,
    ranks_by_estimate,
    uses_exact_estimate_test,
)
from stratci_methods.engine.exhaustive.ranking import TOLERANCE, Ranking
from stratci_methods.engine.exhaustive.tables import ChoiceQuery, ChoiceScreen, StratumTables
from stratci_methods.engine.inversion.confidence_set import SIDES, Finding
from stratci_methods.engine.numerics import Ints
from stratci_methods.engine.work import Task, microseconds_to_work, run_to_completion
from stratci_methods.statistics import Absolute
from stratci_sdk import Alternative, CountStatistic, DistributionStatistic, Problem, Status, Stratum, Table, Work

_MAX_STRATA, _MAX_SUBJECTS_IN_STRATUM = 12, 400
_MAX_EFFORT = 300


class ExhaustiveTest:
    """Witnesses are in the order of `strata`. Stratum k draws from the seed's stream number `first_stratum + k`."""

    def __init__(
        self, strata: Sequence[Stratum], alternative: Alternative, options: Mapping[str, Any], first_stratum: int = 0
    ) -> None:
        self._strata, self._alternative, self._options, self._first = strata, alternative, options, first_stratum
        self._subjects = sum(stratum.subjects for stratum in strata)

    @cached_property
    def effort(self) -> float:
        """The estimated effort to enumerate every effect. Infinite if that would not fit in memory."""
        if len(self._strata) > _MAX_STRATA or any(s.subjects > _MAX_SUBJECTS_IN_STRATUM for s in self._strata):
            return math.inf
        return microseconds_to_work(self._screen.estimate_microseconds()).effort

    @property
    def is_too_large(self) -> bool:
        """Whether enumeration is infeasible. If so, every task returns at once with no information."""
        return self.effort > _MAX_EFFORT

    def decide_effect(self, effect: int, alpha: Fraction, box: Box | None = None) -> Task[Finding]:
        """Decide whether some choice of tables with `effect`, and with arm totals in `box`, has P above `alpha`."""
        if self.is_too_large:
            return Finding(Status.UNDECIDED)
        control = 0, self._subjects
        if box is not None:
            control = max(box.control[0], box.treated[0] - effect), min(box.control[1], box.treated[1] - effect)
        query = ChoiceQuery(effect, control, lambda: alpha)
        for batch in self._screen.iterate_batches(query) if control[0] <= control[1] else ():
            if isinstance(batch, Work):
                yield batch
                continue
            remaining = np.flatnonzero(batch.upper > float(alpha))
            for i in remaining[np.argsort(-batch.lower[remaining], kind="stable")]:
                if (
                    batch.lower[i] > float(alpha)
                    or (yield from self._screen.compute_p_value(batch.choices[i], effect)) > alpha
                ):
                    return Finding(Status.KEPT, batch.choices[i].copy())
        return Finding(Status.DROPPED)

    def compute_p_value(self, tables: Sequence[Table]) -> Task[Fraction | None]:
        """Return the P-value of the choice `tables`, or None if the trial is too large."""
        if self.is_too_large:
            return None
        return (yield from self._screen.compute_p_value(np.array(tables), sum(table.effect for table in tables)))

    def bracket_max_p_value(self, effect: int) -> Task[tuple[float, float, tuple[Table, ...]]]:
        """Return bounds on the largest P-value at `effect`, and tables that reach the lower. It is 1 only if P is 1."""
        if self.is_too_large:
            return 0.0, 1.0, ()
        lower = upper = 0.0
        witness: Ints = np.zeros((0, 4), dtype=np.int64)
        query = ChoiceQuery(effect, (0, self._subjects), lambda: Fraction(lower))  # the level rises with `lower`
        for batch in self._screen.iterate_batches(query):
            if isinstance(batch, Work):
                yield batch
                continue
            for i in np.argsort(-batch.upper, kind="stable"):
                low, high = float(batch.lower[i]), float(batch.upper[i])
                if high < 1 and high <= lower * (1 + 4 * TOLERANCE):
                    upper = max(upper, high)
                    break
                if high >= 1 or high > low * (1 + 4 * TOLERANCE):
                    exact = yield from self._screen.compute_p_value(batch.choices[i], effect)
                    if exact == 1:
                        return 1.0, 1.0, convert_to_tables(batch.choices[i])
                    low, high = math.nextafter(float(exact), 0), math.nextafter(float(exact), 1)
                upper = max(upper, high)
                if low > lower:
                    lower, witness = low, batch.choices[i]
        return lower, upper, convert_to_tables(witness)

    @cached_property
    def _screen(self) -> ChoiceScreen:
        statistic, strata = get_statistic(self._options), [StratumTables(stratum) for stratum in self._strata]
        if is_linear := ranks_by_estimate(statistic, self._alternative):
            statistic = Absolute()
        if isinstance(statistic, DistributionStatistic):
            return DistributionScreen(strata, statistic)
        if not isinstance(statistic, CountStatistic):
            raise TypeError("a statistic must subclass CountStatistic or DistributionStatistic")
        ranking, draws = Ranking(statistic, self._strata, self._alternative), self._options.get("draws")
        if draws is None:
            return CountScreen(strata, ranking)
        seeds = [(self._options["seed"], self._first + k) for k in range(len(strata))]
        return MonteCarloScreen(strata, ranking, self._alternative, draws, seeds, is_linear=is_linear)


def check_permutation_witness(problem: Problem, tables: Sequence[Table]) -> bool | None:
    """Return whether `spt`'s test, with the statistic and draws of `problem`, keeps `tables`. None if unknown."""
    strata, statistic = problem.trial.strata, get_statistic(problem.options)
    if uses_exact_estimate_test(problem):
        return is_kept_by_estimate_test(strata, tables, problem.alternative, problem.alpha)

    def check_tails_exceed(level: Fraction) -> bool | None:
        return combine_verdicts(is_kept_by_estimate_test(strata, tables, side, level) for side in SIDES)

    if has_exact_tails(problem):
        if (level := statistic.keeps_tails_above(problem.alpha)) and check_tails_exceed(level):
            return True
        if (level := statistic.rejects_tails_up_to(problem.alpha)) and check_tails_exceed(level) is False:
            return False
    p_value = run_to_completion(ExhaustiveTest(strata, problem.alternative, problem.options).compute_p_value(tables))
    return None if p_value is None else p_value > problem.alpha
