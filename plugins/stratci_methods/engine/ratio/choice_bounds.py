"""Bounds the tails of each remaining choice of a band, one by one, when there are only a few strata.

Proofs, "`rspt` and ratios", under "Every choice of a band".
"""

import math

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.numerics import Floats, Ints, expand_counts, group_indices
from stratci_methods.engine.ratio.band import ListedTables, RatioBand
from stratci_methods.engine.ratio.moment_generating_function import Complex64s, compute_mgfs
from stratci_methods.engine.ratio.saddle_point import NODE_COUNT, TailMajorant
from stratci_methods.engine.tables.candidates import SizeLimitError
from stratci_methods.engine.work import Task

_MAX_ROWS, _MAX_CHOICES, _MAX_LOOKUPS = 150_000, 12_000_000, 500_000
_BINS = 32
_ROUNDING, _UNDERFLOW = 1e-4, 1e-30  # in single precision


def estimate_log_choices(band: RatioBand, strata: list[ListedTables]) -> float:
    """Estimate the log count of one pair's remaining choices, counting once those that only exchange equal strata."""
    counts, log_count, spread = np.ones(1), 0.0, np.full(2, 0.2)
    for listed in strata:
        histogram = np.bincount(np.rint(listed.shortfalls * (_BINS / band.slack)).astype(np.int64))
        for copy in range(listed.copies):
            counts = np.convolve(counts, histogram)[: _BINS + 1]
            log_count += math.log(counts.sum() * (1 + copy / len(listed.tables)) / (1 + copy))
            counts /= counts.sum()
        spread += listed.copies * listed.treated.var(), listed.copies * listed.control.var()
    return log_count - float(np.log(2 * np.pi * spread).sum()) / 2


def try_choices(band: RatioBand, strata: list[ListedTables]) -> Task[None]:
    """Reject each pair of `band` whose remaining choices are all cleared. Do nothing if there are too many."""
    try:
        bounds = yield from bound_choice_tails(band, strata)
    except SizeLimitError:
        return
    band.raise_floors(np.where(bounds <= band.level, np.inf, 0.0))


def bound_choice_tails(band: RatioBand, strata: list[ListedTables]) -> Task[Floats]:
    """Bound the tails of every choice within the slack, by open pair. Raise `TooMany` if there are too many."""
    pairs, slacks = band.pairs[:, band.is_open], (band.tops - band.floors)[band.is_open]
    copies = (listed for listed in strata for _ in range(listed.copies))
    *others, last = strata = sorted(copies, key=lambda listed: len(listed.tables))
    base = int(band.contrast.subjects.sum()) * 2 + 1  # two totals, or their differences from others, as one number
    picks, totals, shortfalls = yield from _list_partial_choices(others, base, band.slack)
    by_totals = group_indices(totals)
    if len(by_totals) * len(slacks) > _MAX_LOOKUPS:
        raise SizeLimitError

    # The last stratum's tables, in order of totals and then of shortfall, so that each lookup finds a run.
    scale = 0.5 / band.slack
    keys = last.treated * base + last.control + scale * last.shortfalls
    order = np.argsort(keys)
    targets = (pairs[0] * base + pairs[1]) - np.array(list(by_totals))[:, None]
    left = slacks - np.array([shortfalls[rows].min() for rows in by_totals.values()])[:, None]
    firsts = np.searchsorted(keys[order], targets)
    lengths = np.maximum(np.searchsorted(keys[order], targets + scale * left, "right") - firsts, 0)
    yield costs.estimate_work(overhead=40, elements=40 * (targets.size + len(totals)))
    if lengths.sum(axis=1) @ [len(rows) for rows in by_totals.values()] > _MAX_CHOICES:
        raise SizeLimitError

    values, weights, scales = yield from _compute_terms(band, strata)
    conjugates, weights, bounds = values[-1][order].conj(), weights.conj(), np.zeros(len(slacks))
    for rows, run_firsts, run_lengths in zip(by_totals.values(), firsts, lengths, strict=True):
        pair, offset = expand_counts(run_lengths)
        if not len(pair):
            continue
        products = np.ones((len(rows), weights.shape[1]), dtype=np.complex64)
        for listed, column in zip(values, picks[rows].T, strict=False):
            products *= listed[column]
        weighted = conjugates[run_firsts[pair] + offset] * weights[pair]
        np.maximum.at(bounds, pair, (products.view(np.float32) @ weighted.view(np.float32).T).max(axis=0))
        elements = products.size * len(strata) + 2 * weighted.size
        yield costs.estimate_work(overhead=40, elements=elements, products=0.3 * products.size * len(pair))
    return np.asarray((bounds + _UNDERFLOW) * scales)


def _list_partial_choices(strata: list[ListedTables], base: int, slack: float) -> Task[tuple[Ints, Ints, Floats]]:
    """List the choices of `strata` within `slack`: their picks, totals encoded in `base`, and shortfalls."""
    picks, totals, shortfalls = np.zeros((1, 0), dtype=np.int64), np.zeros(1, dtype=np.int64), np.zeros(1)
    for listed in strata:
        order = np.argsort(listed.shortfalls, kind="stable")
        lengths = np.searchsorted(listed.shortfalls[order], slack - shortfalls, "right")
        if lengths.sum() > _MAX_ROWS:
            raise SizeLimitError
        row, rank = expand_counts(lengths)
        pick = order[rank]
        picks, shortfalls = np.column_stack([picks[row], pick]), shortfalls[row] + listed.shortfalls[pick]
        totals = totals[row] + listed.treated[pick] * base + listed.control[pick]
        yield costs.estimate_work(overhead=40, elements=10 * picks.size)
    return picks, totals, shortfalls


def _compute_terms(band: RatioBand, strata: list[ListedTables]) -> Task[tuple[list[Complex64s], Complex64s, Floats]]:
    """Return each stratum's E exp(sX) by table, and the weights by pair, at the concatenated nodes of the tails.

    They are scaled to sizes of about 1 at most. The last array has what each pair's sum must then be multiplied by.

    Allowance: the first node is real, so its exact value is the largest in size. It is replaced by M, its size plus the
    table's error. Let t be a stratum's largest error over M. Every exact value is then at most M, and every value used
    is within 2 t M of it. So a product is within (prod (1 + 3 t) - 1) prod M of the truth. That factor, with 1e-4 and
    1e-6 a stratum for single precision, times the sum of the weights' sizes, is added to the first weight.
    """
    values: list[list[Complex64s]] = [[] for _ in strata]
    logs = []
    for tail in TailMajorant.from_band(band, strata):
        nodes, growth, log_scale = tail.compute_nodes(NODE_COUNT), 1 + _ROUNDING + 1e-6 * len(strata), 0.0
        for listed, parts in zip(strata, values, strict=True):
            found, errors = yield from compute_mgfs(band.contrast, listed.stratum, listed.tables, nodes)
            if not np.isfinite(errors).all():
                raise SizeLimitError
            found[:, 0] = np.abs(found[:, 0]) + errors
            growth *= 1 + 3 * float((errors / found[:, 0].real).max())
            parts.append(found / (largest := found[:, 0].real.max()))
            log_scale += math.log(largest)
        # The first node is real and its value the largest, so it can carry the errors of them all.
        weights = tail.compute_weights(NODE_COUNT)
        weights[0] += (growth - 1) * np.abs(weights).sum()
        logs.append(np.log(weights + 1e-300) + log_scale - np.outer(band.distances[band.is_open], tail.sign * nodes))
    exponents = np.hstack(logs)
    log_scales = exponents.real.max(axis=1).clip(-600.0)
    scales = np.where(log_scales < 600, np.exp(log_scales.clip(max=600.0)), np.inf)
    return [np.hstack(parts) for parts in values], np.exp(exponents - log_scales[:, None]).astype(np.complex64), scales
