"""Weighted sums of many tables' characteristic functions, from only the significant terms.

A function's value at one frequency is a sum over roots of unity, and only a few roots add much to it.

Proofs, "`cpt`", under "The screen": a *term* is one frequency and one root.
"""

from dataclasses import dataclass

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.distributions.characteristic import compute_bernoulli_factors, get_roots_and_weights
from stratci_methods.engine.numerics import Complexes, Floats, Ints, group_indices
from stratci_methods.engine.work import Task
from stratci_sdk import Allocation


@dataclass(frozen=True)
class TermLimits:
    """The limits above which `bound_weighted_sums` divides its work into batches."""

    max_powers: int = 60_000  # complex numbers in one array
    max_moduli: int = 500_000
    max_log_growth: float = 500.0  # of a product of quotients, so that it neither overflows nor revives an underflow


_DEFAULT_LIMITS = TermLimits()


def bound_weighted_sums(
    allocation: Allocation,
    scores: Floats,
    tables: Ints,
    frequencies: Floats,
    effects: Ints,
    weights: Complexes,
    tolerance: float,
    slack: float,
    limits: TermLimits = _DEFAULT_LIMITS,
) -> Task[Floats]:
    """Bound Re sum of weight * E exp(iuX) for each of `tables`. `weights` is by effect, ascending, and by frequency.

    The caller allows for an error of `tolerance` + `allowance(allocation)` in each value of the function. Terms
    whose sizes add up to less than `slack` are replaced by those sizes.
    """
    if np.ptp(tables[:, 0]) > np.ptp(tables[:, 3]):  # swapping events and non-events negates X, and shrinks the grids
        tables, effects, weights = tables[:, ::-1], -effects[::-1], weights[::-1].conj()
    roots, root_weights = _compute_odd_roots(allocation, tolerance)
    factors = compute_bernoulli_factors(allocation, scores, frequencies, roots).reshape(4, -1)
    frequency, root = np.divmod(np.arange(factors.shape[1]), len(roots))
    sizes = (yield from _bound_moduli(factors, tables, limits.max_moduli)) * np.abs(root_weights)[root]
    shares = sizes * np.abs(weights).max(axis=0)[frequency]
    order = np.argsort(shares)
    used = np.sort(order[np.cumsum(shares[order]) > slack])
    sizes[used] = 0.0
    omitted = np.abs(weights) @ sizes.reshape(len(frequencies), len(roots)).sum(axis=1)
    effect_of = np.searchsorted(effects, tables[:, 1] - tables[:, 2])
    sums = omitted[effect_of]
    if len(used):
        weighted = weights[:, frequency[used]] * root_weights[root[used]]
        sums += yield from _sum_terms(factors.take(used, axis=1), weighted, tables, effect_of, limits)
    return np.asarray(sums)


def _compute_odd_roots(allocation: Allocation, tolerance: float) -> tuple[Complexes, Complexes]:
    """Return an odd number of roots of unity, and their weights. Without -1, the factor of `neither` is never 0.

    A further root only lessens the mass folded in.
    """
    roots, weights = get_roots_and_weights(allocation, tolerance)
    count = len(roots) | 1
    if count == len(roots):
        return roots, weights
    roots = np.exp(2j * np.pi / count * np.arange(count))
    weights = np.exp(-2j * np.pi / count * (np.arange(count) * allocation.treated % count))
    probability = allocation.treated / allocation.subjects
    return roots, weights / ((1 + probability * (roots - 1)) ** allocation.subjects * weights).sum().real


def _sum_terms(
    factors: Complexes, weights: Complexes, tables: Ints, effect_of: Ints, limits: TermLimits
) -> Task[Floats]:
    """Return Re sum of weight * product of each kind's factor to the power of its count. `effect_of` indexes `weights`.

    The tables of one effect lie in a grid. A step down it turns a `neither` into a `both`, and a step across turns
    two into one discordant subject of each kind. So all their sums are one matrix product.

    The same computed factor of `neither` multiplies and divides, so the rounding stays that of a product of a few n
    factors, within `characteristic.allowance`. The quotients grow by at most e^500, so a term that is lost to
    underflow is below 1e-90.
    """
    first_row, last_row = _find_extremes(tables[:, 0], effect_of, len(weights))
    first_column, last_column = _find_extremes(tables[:, 2], effect_of, len(weights))
    members = group_indices(effect_of)
    present = np.array(list(members))
    heights, widths = (last_row - first_row + 1)[present], (last_column - first_column + 1)[present]
    height, width, sums = int(heights.max()), int(widths.max()), np.zeros(len(tables))
    if (height + 2 * width - 3) * -np.log(np.abs(factors[3]).min()) > limits.max_log_growth:
        counts = tables[:, 0 if height > 2 * width - 1 else 2]
        is_low = counts <= (counts.min() + counts.max()) // 2
        for half in is_low, ~is_low:
            sums[half] = yield from _sum_terms(factors, weights, tables[half], effect_of[half], limits)
        return sums

    rows, columns = tables[:, 0] - first_row[effect_of], tables[:, 2] - first_column[effect_of]
    firsts = np.array([indices[0] for indices in members.values()])
    offsets = np.outer(rows[firsts], [1, 0, 0, -1]) + np.outer(columns[firsts], [0, 1, 1, -2])
    corners = tables[firsts] - offsets
    grids = [np.zeros(shape) for shape in zip(heights.tolist(), widths.tolist(), strict=True)]
    batch_size = max(limits.max_powers // max(height, width, len(corners), int(np.ptp(corners, axis=0).max())), 1)
    for terms in (slice(start, start + batch_size) for start in range(0, factors.shape[1], batch_size)):
        both, treated_only, control_only, neither = factors[:, terms]
        starts = weights[present, terms]
        for factor, counts in zip(factors[:, terms], corners.T, strict=True):
            starts *= _select_powers(factor, counts)
        # With one factor conjugated, the real part of a product is a product of real matrices.
        down = _compute_powers((both / neither).conj(), height).view(np.float64)
        across = _compute_powers(treated_only * control_only / neither**2, width)
        yield costs.estimate_work(overhead=300, lookups=2 * starts.size, elements=(height + width) * len(both))
        for grid, start in zip(grids, starts, strict=True):
            grid += down[: len(grid)] @ (across[: grid.shape[1]] * start).view(np.float64).T
            elements = 0.6 * grid.shape[1] * len(start)
            yield costs.estimate_work(overhead=10, elements=elements, products=grid.size * len(start))
    for grid, indices in zip(grids, members.values(), strict=True):
        sums[indices] = grid[rows[indices], columns[indices]]
    return sums


def _select_powers(base: Complexes, exponents: Ints) -> Complexes:
    lowest = int(exponents.min())
    powers = _compute_powers(base, int(exponents.max()) + 1 - lowest, base**lowest if lowest else 1.0)
    return powers.take(exponents - lowest, 0)


def _compute_powers(base: Complexes, count: int, first: Complexes | float = 1.0) -> Complexes:
    """Return `first` times each power of `base` below `count`."""
    powers, known = np.empty((count, len(base)), dtype=np.complex128), 1
    powers[0] = first
    while known < count:
        more = min(known, count - known)
        np.multiply(powers[:more], base, out=powers[known : known + more])
        known, base = known + more, base * base if 2 * known < count else base
    return powers


def _find_extremes(values: Ints, keys: Ints, count: int) -> tuple[Ints, Ints]:
    """Return the minimum and maximum of `values` for each key below `count`. An absent key has the maximum -1."""
    minima, maxima = np.full(count, np.iinfo(np.int32).max), np.full(count, -1)
    values = np.ascontiguousarray(values)
    np.minimum.at(minima, keys, values)
    np.maximum.at(maxima, keys, values)
    return minima, maxima


def _bound_moduli(factors: Complexes, tables: Ints, max_moduli: int) -> Task[Floats]:
    """Bound each term's modulus over `tables`. Its log is linear in the table, so peaks at a rectangle's corner.

    A rectangle holds the tables with equally many concordant subjects. For rounding, each modulus rises by 1e-9.
    """
    subjects, concordant = int(tables[0].sum()), tables[:, 0] + tables[:, 3]
    boths, treated_onlys = (_find_extremes(tables[:, kind], concordant, subjects + 1) for kind in (0, 1))
    counts = np.flatnonzero(boths[1] >= 0)
    pairs = [(both[counts], treated_only[counts]) for both in boths for treated_only in treated_onlys]
    corners = np.array([[both, only, subjects - counts - only, counts - both] for both, only in pairs]).T
    is_needed = np.ones((len(counts), len(pairs)), dtype=bool)  # not so if halfway between two others
    is_needed[2:-2] = (corners[:-4] + corners[4:] != 2 * corners[2:-2]).any(axis=1)
    corners = corners.transpose(0, 2, 1)[is_needed].astype(float)
    logs, largest = np.log(np.abs(factors) + 1e-9), np.full(factors.shape[1], -np.inf)
    for batch in np.array_split(corners, min(1 + len(corners) * len(largest) // max_moduli, len(corners))):
        largest = np.maximum(largest, (batch @ logs).max(axis=0))
        yield costs.estimate_work(overhead=30, products=8 * len(batch) * len(largest))
    return np.asarray(np.exp(largest))
