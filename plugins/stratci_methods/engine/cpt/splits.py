"""Splits of a total effect among strata, scored by a sum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.numerics import Floats, Ints, convolve_max_plus
from stratci_methods.engine.work import Task

_SMALL_SCORE_COUNT = 200
_MAX_SUMS = 400_000_000
MAX_STORED_SCORES = 20_000_000


@dataclass(frozen=True)
class PriceBound:
    """The bound that one price per entry gives on the splits whose scores sum to more than a threshold."""

    price: float
    #: No such split has entries that sum to less.
    min_total: float
    #: One such split, with nearly that total, if there is any.
    split: Ints | None


def compute_price_bound(scores: Sequence[Floats], which: Ints, threshold: float) -> Task[PriceBound]:
    """Bound the total of the splits that pass `threshold`, in linear time. Stratum k has the scores `scores[which[k]]`.

    For any positive price, let each stratum maximize score - price * entry. No split beats the sum of those maxima, so
    one that passes the threshold has total >= (threshold - that sum) / price. Bisection only chooses the price.

    Proofs, "`cpt`", under "The price bound": x is `price`, M the sum of the `peaks`, and t the total of the entries.
    For rounding, M rises by 1e-12 of the peaks' sizes, and the caller takes 1e-6 off the total.
    """
    lengths = np.array([len(curve) for curve in scores])
    flat, starts = np.concatenate(scores), np.cumsum(lengths) - lengths
    highest = np.maximum.reduceat(flat, starts)
    surplus = max(highest[which].sum() - threshold, 0.0)  # an entry further below its peak is in no passing split
    known = np.flatnonzero(flat > np.repeat(highest - surplus - 1e-6, lengths))
    curve_of = np.searchsorted(starts, known, side="right") - 1
    firsts = np.flatnonzero(np.diff(curve_of, prepend=-1))
    if len(firsts) < len(scores):
        return PriceBound(1.0, np.inf, None)
    values, entries = flat[known], known - starts[curve_of]

    log_low, log_high, min_total, best_price = -12.0, 12.0, 0.0, 1.0
    passing = failing = None
    # Each pass tries as many prices as cost little more than one. More strata need a more precise price.
    halvings = 4 if len(values) < _SMALL_SCORE_COUNT else 2 if len(values) < 5 * _SMALL_SCORE_COUNT else 1
    fractions, indices = np.arange(1, 2**halvings) / 2**halvings, np.arange(len(values))
    multiplicities, spans = np.bincount(which), np.bincount(curve_of)
    for _ in range(0, min(10 + len(which).bit_length(), 20), halvings):
        log_prices = log_low + (log_high - log_low) * fractions
        prices = np.exp(log_prices)
        net = values - prices[:, None] * entries
        peaks = np.maximum.reduceat(net, firsts, axis=1)
        tops = np.where(net == peaks.repeat(spans, axis=1), indices, len(indices))
        chosen = np.minimum.reduceat(tops, firsts, axis=1)
        totals = (threshold - (peaks + 1e-12 * np.abs(peaks)) @ multiplicities) / prices
        if totals[best := totals.argmax()] > min_total:
            min_total, best_price = float(totals[best]), float(prices[best])
        passes = [*(values[chosen] @ multiplicities > threshold).tolist(), False].index(False)
        if passes:
            log_low, passing = log_prices[passes - 1], chosen[passes - 1][which]
        if passes < len(prices):
            log_high, failing = log_prices[passes], chosen[passes][which]
        yield costs.estimate_work(overhead=25, lookups=len(which), elements=2.5 * net.size)
    if passing is not None and failing is not None:  # move as many strata over as the threshold allows
        surplus = values[passing].sum() - threshold
        moved = np.cumsum(np.maximum(values[passing] - values[failing], 0.0)) < surplus
        passing = np.where(moved, failing, passing)
    return PriceBound(best_price, min_total, None if passing is None else entries[passing])


@dataclass(frozen=True)
class BestSplits:
    """`scores[i]` is the best sum among splits whose entries total `first + i`."""

    first: int
    scores: Floats
    _curves: list[tuple[int, Floats]]
    _partial: list[Floats]

    def get_split(self, total: int) -> Ints:
        entries, index = [], total - self.first
        for (first, curve), before in zip(self._curves[::-1], self._partial[::-1], strict=True):
            choices = np.arange(max(0, index - len(before) + 1), min(len(curve) - 1, index) + 1)
            best = int(choices[(curve[choices] + before[index - choices]).argmax()])
            entries.append(first + best)
            index -= best
        return np.array(entries[::-1])

    def list_passing_splits(self, total: int, threshold: float, max_count: int) -> Task[Ints | None]:
        """Return every split of `total` that passes `threshold`, one to a row. None if more than `max_count`."""
        entries, indices, sums = np.zeros((1, 0), dtype=np.int64), np.array([total - self.first]), np.zeros(1)
        for (first, curve), before in zip(self._curves[::-1], self._partial[::-1], strict=True):
            left = indices[:, None] - np.arange(len(curve))
            best = sums[:, None] + curve + before.take(left, mode="clip")
            rows, choices = np.nonzero((left >= 0) & (left < len(before)) & (best > threshold))
            yield costs.estimate_work(overhead=40, lookups=left.size)
            if len(rows) > max_count:
                return None
            entries, indices = np.column_stack([first + choices, entries[rows]]), left[rows, choices]
            sums = sums[rows] + curve[choices]
        return entries


def compute_best_splits(
    scores: Sequence[Floats], which: Ints, threshold: float, max_stored_scores: int = MAX_STORED_SCORES
) -> Task[BestSplits | None]:
    """Convolve `scores` in max-plus algebra, exactly wherever the sum passes `threshold`. None if that is too large.

    Proofs, "`cpt`", under "Best splits". For rounding, an entry is left out only if it fails by over 1e-6.
    """
    peaks = np.array([curve.max() for curve in scores])
    surplus = peaks[which].sum() - threshold
    trimmed = []
    for curve, peak in zip(scores, peaks, strict=True):
        useful = np.flatnonzero(curve >= peak - max(surplus, 0.0) - 1e-6)
        trimmed.append((int(useful[0]), curve[useful[0] : useful[-1] + 1].copy()))
    curves = [trimmed[index] for index in which.tolist()]
    lengths = np.array([len(curve) for _, curve in curves])
    partial_lengths = np.cumsum(lengths - 1) + 1
    if partial_lengths.sum() > max_stored_scores or partial_lengths[:-1] @ lengths[1:] > _MAX_SUMS:
        return None
    partial = [np.zeros(1)]
    for _, curve in curves:
        short, long = sorted((curve, partial[-1]), key=len)
        partial.append(convolve_max_plus(short, long))
        yield costs.estimate_work(overhead=15 + 1.5 * len(short), products=5 * len(short) * len(long))
    return BestSplits(sum(first for first, _ in curves), partial[-1], curves, partial[:-1])
