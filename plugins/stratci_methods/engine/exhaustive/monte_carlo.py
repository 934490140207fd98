"""Monte Carlo P-values, (hits + 1) / (draws + 1), with one set of allocations for all tables.

Nothing here uses the exact distribution. Each stratum's tables form a tree of ever smaller groups. A group's least and
greatest estimate in each draw bound the hits of all its tables, so most choices are dropped without being listed.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from stratci_methods.engine import costs
from stratci_methods.engine.exhaustive.ranking import TOLERANCE, Ranking
from stratci_methods.engine.exhaustive.tables import ChoiceBatch, ChoiceQuery, StratumTables
from stratci_methods.engine.numerics import Flags, Ints, expand_counts
from stratci_methods.engine.work import Task
from stratci_sdk import Alternative, Table, Work, estimate_arm_totals

_MAX_TABLES = 400_000
_MAX_STORED = 2e7  # estimates at the leaves of all the trees, and subjects in all the draws
_STEP_VALUES = 200_000
_ROUNDING = 1e-5  # of single precision, per subject, with a safety margin


class _Draws:
    """One stratum's allocations."""

    def __init__(self, stratum: StratumTables, draws: int, seed: tuple[int, int]) -> None:
        size = stratum.allocation.subjects
        prefixes = [Table(first, 0, 0, size - first) for first in range(size + 1)]
        self._treated_before = stratum.allocation.draw(prefixes, draws, seed)[..., 0].astype(np.int16)

    def get_events(self, tables: Ints) -> tuple[Ints, Ints]:
        """Return the events of `tables` as `Allocation.draw` would, with shape (tables, draws)."""
        first, second, third = self._treated_before[np.cumsum(tables[:, :3], axis=1).T]
        return second, (tables[:, 0] + tables[:, 2])[:, None] - (first + third - second)


@dataclass(frozen=True)
class _Level:
    """Groups of tables. Columns of `least` and `most`: the effect, the control total, then each draw's error."""

    least: NDArray[np.float32]
    most: NDArray[np.float32]
    #: Where each group's members start in the next level, and where the last group's end.
    edges: Ints


@dataclass(frozen=True)
class _Tree:
    #: For each leaf, its table of least effect. The leaf's other tables differ only in the two discordant counts.
    tables: Ints
    levels: list[_Level]


class MonteCarloScreen:
    """`is_linear` says that the statistic is the estimate itself, which alone allows bounds and merging."""

    def __init__(
        self,
        strata: Sequence[StratumTables],
        ranking: Ranking,
        alternative: Alternative,
        draws: int,
        seeds: Sequence[tuple[int, int]],
        *,
        is_linear: bool,
    ) -> None:
        self._strata, self._ranking, self._alternative = strata, ranking, alternative
        self._draw_count, self._seeds, self._is_linear = draws, seeds, is_linear
        self._draws: list[_Draws] = []
        self._trees: dict[bool, list[_Tree]] = {}
        treated, control = estimate_arm_totals([stratum.stratum for stratum in strata])
        self._estimate, self._subjects = float(treated - control), sum(s.allocation.subjects for s in strata)

    def estimate_microseconds(self) -> float:
        tables = sum(float(stratum.counts.sum()) for stratum in self._strata)
        choices = float(reduce(np.convolve, (stratum.counts for stratum in self._strata), np.ones(1)).sum())
        if self._subjects * self._draw_count > _MAX_STORED or (len(self._strata) > 1 and tables > _MAX_TABLES):
            return math.inf
        if self._has_bounds:  # they leave few choices, but how few is only known afterwards
            return costs.estimate_bounded_simulation_time(tables, self._draw_count, choices)
        return choices * self._draw_count * self._ranking.unit_microseconds

    def iterate_batches(self, query: ChoiceQuery) -> Iterator[Work | ChoiceBatch]:
        yield from self._draw_allocations()
        if len(self._strata) == 1:
            tables = self._strata[0].list_tables(query.effect)
            control = tables[:, 0] + tables[:, 2]
            inside = (query.control[0] <= control) & (control <= query.control[1])
            yield from self._count_hits(query, tables[inside, None])
            return
        ranges = np.array([stratum.stratum.control_arm_range for stratum in self._strata]).sum(axis=0)
        merges = self._is_linear and bool(query.control[0] <= ranges[0] and ranges[1] <= query.control[1])
        if merges not in self._trees:
            trees = []
            for k in range(len(self._strata)):
                trees.append((yield from self._build_tree(k, merges)))
            self._trees = {merges: trees}
        trees = self._trees[merges]
        yield from self._split_groups(query, trees, [0] * len(trees), np.zeros((1, len(trees)), dtype=np.int64))

    def compute_p_value(self, choice: Ints, effect: int) -> Task[Fraction]:
        yield from self._draw_allocations()
        extreme = yield from self._ranking.flag_extreme(*self._get_events(choice[None]), effect)
        return Fraction(int(extreme.sum()) + 1, self._draw_count + 1)

    @property
    def _has_bounds(self) -> bool:
        stored = self._draw_count * sum(float(stratum.counts.sum()) for stratum in self._strata)
        return self._is_linear and len(self._strata) > 1 and stored <= _MAX_STORED

    def _draw_allocations(self) -> Task[None]:
        while (k := len(self._draws)) < len(self._strata):
            self._draws.append(_Draws(self._strata[k], self._draw_count, self._seeds[k]))
            yield costs.estimate_work(overhead=100, lookups=2 * self._draw_count * self._strata[k].allocation.subjects)

    def _get_events(self, choices: Ints) -> tuple[Ints, Ints]:
        events = np.array([draws.get_events(choices[:, k]) for k, draws in enumerate(self._draws)])
        return events[:, 0].reshape(len(events), -1).T, events[:, 1].reshape(len(events), -1).T

    def _can_exceed_level(self, hits: Ints, query: ChoiceQuery) -> Flags:
        return hits >= math.floor(query.level() * (self._draw_count + 1))

    def _count_hits(self, query: ChoiceQuery, choices: Ints) -> Iterator[Work | ChoiceBatch]:
        rows = max(1, _STEP_VALUES // (self._draw_count * len(self._strata)))
        for first in range(0, len(choices), rows):
            block = choices[first : first + rows]
            extreme, close = self._ranking.screen_outcomes(*self._get_events(block), query.effect)
            yield costs.estimate_work(overhead=120 + self._ranking.unit_microseconds * len(extreme))
            hits, ties = (flags.reshape(len(block), -1).sum(axis=1) for flags in (extreme, close))
            is_selected = self._can_exceed_level(hits, query)
            lower, upper = ((count[is_selected] + 1) / (self._draw_count + 1) for count in (hits - ties, hits))
            yield ChoiceBatch(block[is_selected], lower * (1 - TOLERANCE), upper * (1 + TOLERANCE))

    def _build_tree(self, k: int, merges: bool) -> Task[_Tree]:
        stratum, allocation = self._strata[k], self._strata[k].allocation
        all_effects = range(stratum.min_effect, stratum.max_effect + 1)
        tables = np.concatenate([stratum.list_tables(effect) for effect in all_effects])
        effects = tables[:, 1] - tables[:, 2]
        # In a balanced stratum each draw's error depends only on the concordant counts (Li, Spertus and Stark,
        # Theorem B.1). The tables that share them have every second effect in a range, and make one leaf.
        is_merged = merges and allocation.treated == allocation.controls
        codes = _interleave_bits(tables[:, 0], tables[:, 3], (effects - stratum.min_effect) // 2 * (not is_merged))
        order = np.argsort(codes, kind="stable")
        codes, starts = np.unique(codes[order], return_index=True)
        totals = np.column_stack([effects, tables[:, 0] + tables[:, 2]])[order]
        tables = tables[order[starts]]
        yield costs.estimate_work(overhead=3000, rows=len(order))
        least = np.empty((len(tables), 2 + self._draw_count * self._has_bounds), dtype=np.float32)
        rows = max(1, _STEP_VALUES // self._draw_count)
        for first in range(0, len(tables) * self._has_bounds, rows):
            block = tables[first : first + rows]
            treated, control = self._draws[k].get_events(block)
            estimates = allocation.subjects * (treated / allocation.treated - control / allocation.controls)
            least[first : first + rows, 2:] = estimates - (block[:, 1] - block[:, 2])[:, None]
            yield costs.estimate_work(overhead=50, elements=5 * estimates.size)
        most = least.copy() if is_merged else least
        least[:, :2], most[:, :2] = np.minimum.reduceat(totals, starts), np.maximum.reduceat(totals, starts)
        levels = [_Level(least, most, starts[:0])]
        while len(codes) > 1:
            codes, starts = np.unique(codes >> 1, return_index=True)
            if len(codes) < len(least):
                edges = np.append(starts, len(least))
                first_member, last_member = edges[:-1], edges[1:] - 1  # there are at most two
                least = np.minimum(least[first_member], least[last_member])
                most = np.maximum(most[first_member], most[last_member])
                levels.append(_Level(least, most, edges))
                yield costs.estimate_work(overhead=50, elements=least.size)
        return _Tree(tables, levels[::-1])

    def _split_groups(
        self, query: ChoiceQuery, trees: list[_Tree], depths: list[int], groups: Ints
    ) -> Iterator[Work | ChoiceBatch]:
        """Discard the rows of `groups` with too few hits, and split the rest. A row has one group of each stratum."""
        levels = [tree.levels[depth] for tree, depth in zip(trees, depths, strict=True)]
        least, most = levels[0].least[groups[:, 0]], levels[0].most[groups[:, 0]]
        for k in range(1, len(levels)):
            least += levels[k].least[groups[:, k]]
            most += levels[k].most[groups[:, k]]
        yield costs.estimate_work(overhead=60, lookups=2.5 * len(groups), products=7 * least.size * len(levels))
        hits = self._bound_hits(least[:, 2:], most[:, 2:], query.effect)
        remaining = self._can_exceed_level(hits, query) & (least[:, 0] <= query.effect) & (query.effect <= most[:, 0])
        remaining &= (least[:, 1] <= query.control[1]) & (query.control[0] <= most[:, 1])
        groups = groups[remaining][np.argsort(-hits[remaining], kind="stable")]
        rows = max(1, min(_STEP_VALUES // least.shape[1], 4096) // 2)
        del least, most
        left = [len(tree.levels) - 1 - depth for tree, depth in zip(trees, depths, strict=True)]
        if not any(left):
            yield from self._count_hits(query, _select_choices(trees, groups, query.effect))
            return
        k = left.index(max(left))
        edges, deeper = levels[k].edges, [depth + (j == k) for j, depth in enumerate(depths)]
        for first in range(0, len(groups), rows):
            block = groups[first : first + rows]
            owners, member = expand_counts(edges[block[:, k] + 1] - edges[block[:, k]])
            split = block[owners]
            split[:, k] = edges[split[:, k]] + member
            yield from self._split_groups(query, trees, deeper, split)

    def _bound_hits(self, least: NDArray[np.float32], most: NDArray[np.float32], effect: int) -> Ints:
        if not self._has_bounds:
            return np.full(len(least), self._draw_count)
        observed, slack = self._estimate - effect, _ROUNDING * self._subjects
        if self._alternative == Alternative.TWO_SIDED:
            possible = np.maximum(most, -least) >= abs(observed) - slack
        elif self._alternative == Alternative.GREATER:
            possible = most >= observed - slack
        else:
            possible = least <= observed + slack
        return np.asarray(np.count_nonzero(possible, axis=1))


def _select_choices(trees: list[_Tree], leaves: Ints, effect: int) -> Ints:
    """Return, for each row of `leaves`, one choice of their tables that has `effect`, if there is one."""
    choices = np.stack([tree.tables[leaves[:, k]] for k, tree in enumerate(trees)], axis=1)
    deficit = effect - (choices[..., 1] - choices[..., 2]).sum(axis=1)
    for k, tree in enumerate(trees):
        capacity = tree.levels[-1].most[leaves[:, k], 0] - tree.levels[-1].least[leaves[:, k], 0]
        moved = np.minimum(deficit, capacity.astype(np.int64)) // 2
        choices[:, k] += moved[:, None] * (0, 1, -1, 0)
        deficit -= 2 * moved
    return np.asarray(choices[deficit == 0])


def _interleave_bits(*coordinates: Ints) -> Ints:
    """Return the Morton code of `coordinates`: points that are close share their leading bits."""
    codes = np.zeros_like(coordinates[0])
    for bit in reversed(range(max(int(values.max()) for values in coordinates).bit_length())):
        for values in coordinates:
            codes = 2 * codes + (values >> bit & 1)
    return codes
