"""Exact P-values of every choice of tables. Strata are joined one at a time, so that choices share work."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stratci_methods.engine import costs
from stratci_methods.engine.exhaustive.ranking import TOLERANCE, Ranking, convert_to_fractions, validate_scores
from stratci_methods.engine.exhaustive.tables import ChoiceBatch, ChoiceQuery, StratumTables
from stratci_methods.engine.numerics import Flags, Floats, Ints
from stratci_methods.engine.work import Task
from stratci_sdk import DistributionStatistic, Work, estimate_arm_totals

_MAX_STORED = 2e7  # probabilities, over all strata
_MAX_OUTCOMES = 4_000_000
_MAX_VALUES = 20_000  # of the estimate
_MAX_SUMS = 1_000_000  # in one convolution
_STEP_VALUES, _STEP_MICROSECONDS = 500_000, 30_000


class _ExactScreen(ABC):
    """A *state* is a row of numbers that summarizes a choice of tables for the first few strata."""

    def __init__(self, strata: Sequence[StratumTables]) -> None:
        self._strata = strata
        self._distributions: dict[tuple[int, int], tuple[Ints, Floats]] = {}
        self._allocations = math.prod(stratum.allocation.count for stratum in strata)

    @abstractmethod
    def _get_columns(self, k: int) -> Ints:
        """Return the column of stratum `k`'s distributions to which each cell adds."""

    @abstractmethod
    def _get_join_cost(self, k: int) -> tuple[int, float]:
        """Return the values stored, and the microseconds taken, to join one table of stratum `k` to one state."""

    @abstractmethod
    def _build_initial_state(self, effect: int) -> Task[NDArray[Any]]: ...

    @abstractmethod
    def _join_stratum(self, k: int, states: NDArray[Any], distributions: NDArray[Any]) -> NDArray[Any]:
        """Return a state for each pair of `states` and `distributions`, with the latter varying fastest."""

    @abstractmethod
    def _bracket_p_values(self, states: Floats, effect: int) -> tuple[Floats, Floats]: ...

    def iterate_batches(self, query: ChoiceQuery) -> Iterator[Work | ChoiceBatch]:
        start = yield from self._build_initial_state(query.effect)
        yield from self._extend_choices(query, query.effect, start.astype(float), np.zeros((1, 0, 4), dtype=np.int64))

    def _extend_choices(
        self, query: ChoiceQuery, remaining_effect: int, states: Floats, chosen: Ints
    ) -> Iterator[Work | ChoiceBatch]:
        k = chosen.shape[1]
        if k == len(self._strata):
            lower, upper = self._bracket_p_values(states, query.effect)
            control = (chosen[..., 0] + chosen[..., 2]).sum(axis=1)
            is_in_range = (query.control[0] <= control) & (control <= query.control[1])
            yield ChoiceBatch(
                chosen[is_in_range], lower[is_in_range] * (1 - TOLERANCE), upper[is_in_range] * (1 + TOLERANCE)
            )
            return
        values, unit_microseconds = self._get_join_cost(k)
        pairs = max(1, int(min(_STEP_VALUES / (values + 4 * k + 4), _STEP_MICROSECONDS / unit_microseconds)))
        for effect in self._order_effects(k, remaining_effect):
            for block in self._iterate_blocks(k, effect, pairs):
                if isinstance(block, Work):
                    yield block
                    continue
                tables, distributions = block
                rows = max(1, pairs // len(tables))
                for first in range(0, len(states), rows):
                    prefixes = chosen[first : first + rows]
                    joined = self._join_stratum(k, states[first : first + rows], distributions)
                    longer = np.empty((len(prefixes), len(tables), k + 1, 4), dtype=np.int64)
                    longer[:, :, :k], longer[:, :, k] = prefixes[:, None], tables
                    yield costs.estimate_work(overhead=50 + unit_microseconds * len(joined), lookups=1.5 * len(joined))
                    choices = longer.reshape(-1, k + 1, 4)
                    yield from self._extend_choices(query, remaining_effect - effect, joined, choices)

    def _order_effects(self, k: int, remaining_effect: int) -> list[int]:
        """Return the parts of `remaining_effect` that stratum `k` can have, nearest to a proportional part first."""
        stratum, later = self._strata[k], self._strata[k + 1 :]
        min_later, max_later = sum(s.min_effect for s in later), sum(s.max_effect for s in later)
        low, high = stratum.min_effect, stratum.max_effect
        part = (remaining_effect - min_later - low) / (max_later - min_later + high - low)
        effects = range(max(low, remaining_effect - max_later), min(high, remaining_effect - min_later) + 1)
        return sorted(effects, key=lambda effect: abs(effect - low - part * (high - low)))

    def _iterate_blocks(self, k: int, effect: int, max_rows: int) -> Iterator[Work | tuple[Ints, Floats]]:
        """Yield blocks of the tables with `effect` and their distributions, cached if there are several strata."""
        stratum = self._strata[k]
        if (k, effect) not in self._distributions:
            tables, parts = stratum.list_tables(effect), []
            step = max(1, min(max_rows, 32, int(_STEP_MICROSECONDS / stratum.unit_microseconds)))
            for first in range(0, len(tables), step):
                distributions = stratum.compute_distributions(tables[first : first + step], self._get_columns(k))
                yield costs.estimate_work(overhead=20 + stratum.unit_microseconds * len(distributions))
                if len(self._strata) == 1:
                    yield tables[first : first + step], distributions
                else:
                    parts.append(distributions)
            if not parts:
                return
            self._distributions[k, effect] = tables, np.concatenate(parts)
        tables, distributions = self._distributions[k, effect]
        for first in range(0, len(tables), max_rows):
            yield tables[first : first + max_rows], distributions[first : first + max_rows]

    def _estimate_join_microseconds(self) -> float:
        strata, counts = self._strata, [float(stratum.counts.sum()) for stratum in self._strata]
        stored = sum(count * (int(self._get_columns(k).max()) + 1) for k, count in enumerate(counts))
        if len(strata) > 1 and stored > _MAX_STORED:
            return math.inf
        total, choices, splits = 0.0, 1.0, 1.0
        for k, (stratum, count) in enumerate(zip(strata, counts, strict=True)):
            choices, splits = choices * count, splits * len(stratum.counts)
            totals = 1 + sum(later.max_effect - later.min_effect for later in strata[k + 1 :])
            total += costs.estimate_stratum_walk_time(
                count, stratum.unit_microseconds, totals, choices, self._get_join_cost(k)[1], splits
            )
        return total

    def _compute_exact_state(self, choice: Ints, effect: int) -> Task[NDArray[Any]]:
        """Return the final state of `choice`, in numbers of allocations."""
        states = yield from self._build_initial_state(effect)
        for k, (stratum, table) in enumerate(zip(self._strata, choice, strict=True)):
            lookups = max(states.size, self._get_join_cost(k)[0])
            yield costs.estimate_work(overhead=20 * stratum.unit_microseconds, lookups=lookups)
            counts = stratum.count_allocations(table, self._get_columns(k))
            states = self._join_stratum(k, states.astype(object), counts[None])
        return states


class CountScreen(_ExactScreen):
    """A state holds, for each outcome of the later strata, the probability that the whole outcome is extreme."""

    def __init__(self, strata: Sequence[StratumTables], ranking: Ranking) -> None:
        super().__init__(strata)
        self._ranking, self._shape = ranking, [stratum.cells for stratum in strata]
        self._latest: tuple[int, Flags] | None = None

    def estimate_microseconds(self) -> float:
        if (outcomes := math.prod(self._shape)) > _MAX_OUTCOMES:
            return math.inf
        effect_count = sum(len(s.counts) for s in self._strata)
        return self._estimate_join_microseconds() + outcomes * self._ranking.unit_microseconds * effect_count

    def compute_p_value(self, choice: Ints, effect: int) -> Task[Fraction]:
        return Fraction((yield from self._compute_exact_state(choice, effect)).item(), self._allocations)

    def _get_columns(self, k: int) -> Ints:
        return np.arange(self._shape[k])

    def _get_join_cost(self, k: int) -> tuple[int, float]:
        return math.prod(self._shape[k + 1 :]), costs.estimate_matrix_product_time(math.prod(self._shape[k:]))

    def _build_initial_state(self, effect: int) -> Task[Flags]:
        if self._latest is None or self._latest[0] != effect:
            parts, outcomes = [], math.prod(self._shape)
            for first in range(0, outcomes, 20_000):
                cells = np.unravel_index(np.arange(first, min(first + 20_000, outcomes)), self._shape)
                events = np.array([stratum.get_events(cell) for stratum, cell in zip(self._strata, cells, strict=True)])
                parts.append((yield from self._ranking.flag_extreme(events[:, 0].T, events[:, 1].T, effect)))
            self._latest = effect, np.concatenate(parts)[None]
        return self._latest[1]

    def _join_stratum(self, k: int, states: NDArray[Any], distributions: NDArray[Any]) -> NDArray[Any]:
        if k == len(self._shape) - 1:
            joined = states @ distributions.T
        else:
            joined = distributions @ states.reshape(len(states), distributions.shape[1], -1)
        return np.asarray(joined).reshape(len(states) * len(distributions), -1)

    def _bracket_p_values(self, states: Floats, effect: int) -> tuple[Floats, Floats]:
        return states[:, 0], states[:, 0]


class DistributionScreen(_ExactScreen):
    """A state is the distribution of the estimate so far. Its values are whole numbers once scaled."""

    def __init__(self, strata: Sequence[StratumTables], statistic: DistributionStatistic) -> None:
        super().__init__(strata)
        self._statistic = statistic
        self._scale = math.lcm(*(arm for s in strata for arm in (s.allocation.treated, s.allocation.controls)))
        self._cell_columns: list[Ints] = []
        self._merges: list[tuple[Ints, Ints]] = []  # the order that sorts a convolution's sums, and each run's start

    def estimate_microseconds(self) -> float:
        return math.inf if self._values is None else self._estimate_join_microseconds()

    def compute_p_value(self, choice: Ints, effect: int) -> Task[Fraction]:
        ways = yield from self._compute_exact_state(choice, effect)
        yield costs.estimate_work(overhead=5 * ways.size)
        probabilities = convert_to_fractions(ways) / self._allocations
        if not self._statistic.exact:
            scores = self._compute_scores(probabilities.astype(float), effect)
            if self._statistic.gives_p_values:
                return min(Fraction(scores[0, self._observed_index] * (1 + TOLERANCE / 2)), Fraction(1))
            return Fraction(probabilities[self._compare_scores(scores)[1]].sum())
        scores = self._compute_scores(probabilities, effect)
        observed = scores[0, self._observed_index]
        return Fraction(observed if self._statistic.gives_p_values else probabilities[scores >= observed].sum())

    @cached_property
    def _values(self) -> Ints | None:
        """All that the scaled estimate can be, or None if there are too many."""
        if self._scale * sum(s.allocation.subjects for s in self._strata) > 2**50:
            return None
        values = np.zeros(1, dtype=np.int64)
        for stratum in self._strata:
            (treated, control), allocation = stratum.get_events(np.arange(stratum.cells)), stratum.allocation
            scaled = treated * (self._scale // allocation.treated) - control * (self._scale // allocation.controls)
            stratum_values, columns = np.unique(scaled * allocation.subjects, return_inverse=True)
            if len(values) * len(stratum_values) > _MAX_SUMS:
                return None
            sums = np.add.outer(values, stratum_values).ravel()
            order = np.argsort(sums, kind="stable")
            values, starts = np.unique(sums[order], return_index=True)
            self._cell_columns.append(columns)
            self._merges.append((order, starts))
        return values if len(values) <= _MAX_VALUES else None

    @cached_property
    def _observed_index(self) -> int:
        assert self._values is not None
        treated, control = estimate_arm_totals([stratum.stratum for stratum in self._strata])
        return int(np.searchsorted(self._values, int((treated - control) * self._scale)))

    def _get_columns(self, k: int) -> Ints:
        return self._cell_columns[k]

    def _get_join_cost(self, k: int) -> tuple[int, float]:
        sums, values = map(len, self._merges[k])
        return sums, costs.estimate_join_distribution_time(sums, values if k == len(self._strata) - 1 else 0)

    def _build_initial_state(self, effect: int) -> Task[Ints]:
        yield costs.estimate_work(overhead=10)
        return np.ones((1, 1), dtype=np.int64)

    def _join_stratum(self, k: int, states: NDArray[Any], distributions: NDArray[Any]) -> NDArray[Any]:
        order, starts = self._merges[k]
        earlier, columns = np.divmod(order, distributions.shape[1])
        products = states.take(earlier, axis=1)[:, None] * distributions.take(columns, axis=1)
        return np.add.reduceat(products.reshape(-1, len(order)), starts, axis=1)

    def _bracket_p_values(self, states: Floats, effect: int) -> tuple[Floats, Floats]:
        scores = self._compute_scores(states, effect)
        if self._statistic.gives_p_values:
            return scores[:, self._observed_index], scores[:, self._observed_index]
        surely, maybe = self._compare_scores(scores)
        upper = np.einsum("ij,ij->i", states, maybe)
        return np.einsum("ij,ij->i", states, surely) if self._statistic.exact else upper, upper

    def _compare_scores(self, scores: Floats) -> tuple[Flags, Flags]:
        """Flag the values that are certainly as extreme as the observed one, and those that may be."""
        observed = scores[:, [self._observed_index]]
        slack = TOLERANCE * np.where(np.isfinite(observed), np.abs(observed), 0.0)
        surely = scores > observed + slack
        surely[:, self._observed_index] = True
        return surely, scores >= observed - slack

    def _compute_scores(self, probabilities: NDArray[Any], effect: int) -> NDArray[Any]:
        assert self._values is not None
        values = self._values - effect * self._scale
        is_exact = probabilities.dtype == object
        centred = (convert_to_fractions(values.astype(object)) if is_exact else values) / self._scale
        probabilities = probabilities.view()
        probabilities.flags.writeable = False  # P-values are summed from them afterwards
        scores = validate_scores(self._statistic.of_distribution(centred, probabilities), probabilities.shape)
        observed = scores[:, self._observed_index]
        if self._statistic.gives_p_values and ((observed < -TOLERANCE) | (observed > 1 + TOLERANCE)).any():
            raise ValueError("the statistic returned a P-value that is not from 0 to 1")
        return scores
