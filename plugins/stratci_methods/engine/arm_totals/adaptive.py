"""Decides the totals of a moderate trial's arm by branch and bound over its splits.

The bound lets each stratum's share be chosen after the samples of the strata before it are seen. That can only help,
and it makes the best choice a recursion over two numbers: the ones left to share, and what the estimate still needs.

Proofs, "`ws` in a moderate trial": q is `cells`, g a stratum's *share* of the unseen ones, a its `_moves`, and
B_k(r, u) is `_bounds[k][r, u - _firsts[k]]`. Only a range of the *need* u is stored. At its first value and below, the
bound is 1. Above it, the last value's bound applies, since the probability falls as u rises. So the range affects only
tightness. Every term is positive, so the error is relative, and below 1e-10 at the limit of 1,500 subjects.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stratci_methods.engine import costs
from stratci_methods.engine.arm_totals.sample_probabilities import compute_sample_pmf
from stratci_methods.engine.numerics import Floats, Ints, group_indices
from stratci_methods.engine.work import Task, microseconds_to_work
from stratci_sdk import Stratum

_ROUNDING = 1e-9  # relative
_UNDERFLOW = 1e-280
_FIRST_BRANCHES = 4  # followed to the end before the others, since a witness is usually among them

#: Takes each stratum's number of ones. Returns whether the search should stop there.
Visit = Callable[[list[int]], Task[bool]]


@dataclass(frozen=True)
class _Branches:
    """Shares for the first strata, one row to a branch. `needs` is the distribution of what the others must add."""

    shares: Ints
    needs: Floats


class AdaptiveBound:
    """Bounds the P-value of every split of each total from `min_total` up to that of `split`, which is not included.

    `split` only sets where the recursion should be precise. The estimate is rounded up to `cells` for each subject.
    """

    max_batch_values = 150_000

    def __init__(
        self, samples: Sequence[Stratum], level: float, min_total: int, split: Sequence[int], cells: int
    ) -> None:
        def get_sort_key(k: int) -> tuple[float, int, int]:  # the largest goes last, where it has no choice
            sample = samples[k]
            return sample.subjects * sample.control_total / sample.treated_total, sample.subjects, sample.treated_events

        self._order = sorted(range(len(samples)), key=get_sort_key)
        self._samples = [samples[k] for k in self._order]
        self._cells, self._level = cells, level * (1 - _ROUNDING) - _UNDERFLOW
        counts = [(s.subjects, s.treated_total, s.treated_events) for s in self._samples]
        subjects, drawn, self._seen = np.array(counts).T
        self._min_unseen, self._max_unseen = min_total - int(self._seen.sum()), sum(split) - 1 - int(self._seen.sum())
        self._capacities = np.minimum(subjects - drawn, self._max_unseen)
        self._is_repeat = [k > 0 and counts[k] == counts[k - 1] for k in range(len(counts))]

        # From stratum k on: the ones that may be left, and the needs for which the bound is neither 1 nor negligible.
        steps, ones = subjects / drawn, np.array(split)[self._order]
        self._min_left = np.maximum(self._min_unseen - (self._capacities.sum() - _sum_suffixes(self._capacities)), 0)
        self._max_left = np.minimum(_sum_suffixes(self._capacities), self._max_unseen)
        variances = _sum_suffixes(ones * (subjects - ones) * (steps - 1) / (subjects - 1))
        reach = math.sqrt(2 * math.log(300 / level))
        after, before = reach * np.sqrt(variances), reach * np.sqrt(variances[0] - variances)
        centres, slack = _sum_suffixes(self._seen * (1 - steps)), np.append(np.maximum.accumulate(steps[::-1])[::-1], 0)
        lows = np.maximum(-0.6 * after, -self._max_unseen - centres[0] - before) - slack
        highs = np.minimum(after, -self._min_unseen - centres[0] + 0.6 * before) + slack
        self._firsts = np.floor(cells * (centres + np.minimum(lows, highs))).astype(np.int64) - 1
        self._widths = np.ceil(cells * np.abs(highs - lows)).astype(np.int64) + 3
        self._bounds: dict[int, Floats] = {}
        self._by_share: dict[tuple[int, int], Floats] = {}

    @property
    def microseconds(self) -> float:
        """The cost of `compute_bounds`."""
        rows, counts = (self._max_left - self._min_left + 1)[1:], [s.treated_total + 1 for s in self._samples]
        values = rows * (self._widths[:-1] + self._cells * self._capacities)
        return float(sum(map(costs.estimate_adaptive_time, values, self._capacities + 1, counts)))

    def compute_bounds(self) -> Task[None]:
        last = len(self._samples)
        self._bounds[last] = (self._firsts[last] + np.arange(self._widths[last]) <= 0)[None].astype(float)
        for k in reversed(range(last)):
            self._bounds[k] = yield from self._compute_stage(k)

    def visit_splits(self, total: int, visit: Visit) -> Task[bool]:
        """Call `visit` on each split of `total` that no bound rejects, highest bound first. True if a visit stopped it.

        Splits that differ by an exchange between equal strata have one P-value, and the one in falling order stands
        for them all.
        """
        unseen, needs = total - int(self._seen.sum()), np.zeros((1, self._widths[0]))
        index = int(np.clip(-unseen * self._cells - self._firsts[0], 0, self._widths[0] - 1))
        needs[0, index] = 1.0
        stack = [(_Branches(np.zeros((1, 0), dtype=np.int64), needs), np.zeros(0, np.int64), np.zeros(0, np.int64))]
        while stack:
            branches, parents, shares = stack.pop()
            if len(parents):
                branches = yield from self._extend_branches(branches, parents, shares)
            k = branches.shares.shape[1]
            parents, shares = yield from self._find_open_branches(branches, unseen)
            if k < len(self._samples) - 2:
                batch_size = max(self.max_batch_values // (len(self._moves[k]) * int(self._widths[k + 1])), 1)
                first_size = batch_size if stack else min(_FIRST_BRANCHES, batch_size)
                edges = [0, *range(first_size, len(parents), batch_size)]
                parts = [slice(*ends) for ends in zip(edges, [*edges[1:], len(parents)], strict=True)]
                stack += [(branches, parents[part], shares[part]) for part in reversed(parts) if len(parents)]
                continue
            for parent, share in zip(parents.tolist(), shares.tolist(), strict=True):
                chosen = [*branches.shares[parent].tolist(), share]
                ones = self._seen + np.array([*chosen, unseen - sum(chosen)])
                if (yield from visit(ones[np.argsort(self._order)].tolist())):
                    return True
        return False

    @cached_property
    def _pmfs(self) -> list[Floats]:
        pmfs = map(compute_sample_pmf, self._samples)
        return [pmf[: capacity + 1] for pmf, capacity in zip(pmfs, self._capacities.tolist(), strict=True)]

    @cached_property
    def _moves(self) -> list[Ints]:
        """By ones drawn: how many cells the estimate lies above the one seen, rounded up."""
        return [
            -((s.treated_events - np.arange(s.treated_total + 1)) * s.subjects * self._cells // s.treated_total)
            for s in self._samples
        ]

    def _compute_stage(self, k: int) -> Task[Floats]:
        """Compute the bounds from stratum `k` on, from those of the strata after it."""
        after, width, cells, pmf = self._bounds[k + 1], int(self._widths[k]), self._cells, self._pmfs[k]
        min_left, max_left, length = int(self._min_left[k]), int(self._max_left[k]), width + cells * (len(pmf) - 1)
        starts = self._firsts[k] - self._firsts[k + 1] - self._moves[k]
        bounds = np.zeros((max_left + 1, width))
        batch_size = max(self.max_batch_values // (length * max(pmf.shape)), 1)
        for first in range(int(self._min_left[k + 1]), len(after), batch_size):
            rows = after[first : first + batch_size]
            indices = np.arange(starts[-1], starts[0] + length)
            padded = rows.take(indices, axis=1, mode="clip")
            shifted = sliding_window_view(padded, length, axis=1).transpose(1, 0, 2)[starts - starts[-1]]
            sums = (pmf @ shifted.reshape(len(starts), -1)).reshape(len(pmf), len(rows), length)
            for share in range(max(min_left - first - len(rows) + 1, 0), min(len(pmf), max_left - first + 1)):
                best = bounds[first + share : first + share + len(rows)]
                np.maximum(best, sums[share, : len(best), cells * share : cells * share + width], out=best)
            yield microseconds_to_work(costs.estimate_adaptive_time(len(rows) * length, *pmf.shape))
        bounds[:, 0] = 1.0  # it stands for every lesser need
        return bounds

    def _find_open_branches(self, branches: _Branches, unseen: int) -> Task[tuple[Ints, Ints]]:
        """Return the parents in `branches` and the next shares whose bounds are above the level, highest first."""
        k = branches.shares.shape[1]
        bounds = np.empty((len(branches.needs), len(self._pmfs[k])))
        for left, rows in group_indices(unseen - branches.shares.sum(axis=1)).items():
            if (k, left) not in self._by_share:
                self._by_share[k, left] = yield from self._compute_share_bounds(k, left)
            bounds[rows] = branches.needs[rows] @ self._by_share[k, left].T
        if self._is_repeat[k]:
            bounds[np.arange(bounds.shape[1]) > branches.shares[:, -1:]] = -1.0
        parents, shares = np.nonzero(bounds > self._level)
        order = np.argsort(-bounds[parents, shares], kind="stable")
        yield costs.estimate_work(overhead=50 + 8 * min(len(bounds), 12), elements=branches.needs.size / 2)
        return parents[order], shares[order]

    def _compute_share_bounds(self, k: int, left: int) -> Task[Floats]:
        """Return the bounds by stratum `k`'s share of `left` ones and by need. An infeasible share has -1."""
        after, pmf, width = self._bounds[k + 1], self._pmfs[k], int(self._widths[k])
        bounds = np.full((len(pmf), width), -1.0)
        shares = np.arange(max(left - len(after) + 1, 0), min(left + 1, len(pmf)))
        batch_size = max(self.max_batch_values // (width * pmf.shape[1]), 1)
        for part in (shares[start : start + batch_size] for start in range(0, len(shares), batch_size)):
            starts = self._firsts[k] - self._firsts[k + 1] - self._moves[k] + self._cells * part[:, None]
            padded = after[left - part].take(np.arange(starts.min(), starts.max() + width), axis=1, mode="clip")
            bounds[part] = _mix_windows(padded, np.arange(len(part)), starts - starts.min(), pmf[part], width)
            bounds[part, 0] = 1.0
            yield costs.estimate_work(overhead=100, products=7 * starts.size * width)
        return bounds

    def _extend_branches(self, branches: _Branches, parents: Ints, shares: Ints) -> Task[_Branches]:
        """Extend `parents` by `shares`. Needs are clipped to the stored range, whose first value is always met."""
        k = branches.shares.shape[1]
        needs, width, pmf = branches.needs[parents], int(self._widths[k + 1]), self._pmfs[k][shares]
        met, needs[:, 0] = needs[:, 0].copy(), 0.0
        starts = self._firsts[k + 1] - self._firsts[k] + self._moves[k] - self._cells * shares[:, None]
        front, rows = max(-int(starts.min()), 0), np.arange(len(parents))
        padded = np.zeros((len(parents), front + max(int(starts.max()) + width, needs.shape[1])))
        padded[:, front : front + needs.shape[1]] = needs
        starts += front
        extended = _mix_windows(padded, rows, starts, pmf, width)
        up_to, from_on = padded.cumsum(axis=1), padded[:, ::-1].cumsum(axis=1)[:, ::-1]
        extended[:, 0] = met + (pmf * up_to[rows[:, None], starts]).sum(axis=1)
        extended[:, -1] = (pmf * from_on[rows[:, None], starts + width - 1]).sum(axis=1)
        yield costs.estimate_work(overhead=100, products=7 * (starts.size * width + 6 * padded.size))
        return _Branches(np.column_stack([branches.shares[parents], shares]), extended)


def _mix_windows(values: Floats, rows: Ints, starts: Ints, weights: Floats, width: int) -> Floats:
    """For each of `rows`, return the weighted sum of its windows of `width` values that begin at `starts`."""
    windows = sliding_window_view(values, width, axis=1)[rows[:, None], starts]
    return np.asarray((weights[:, None] @ windows)[:, 0])


def _sum_suffixes(values: Floats | Ints) -> Floats:
    """Return the sum of `values` from each index to the end, followed by 0."""
    return np.append(np.cumsum(values[::-1])[::-1], 0)
