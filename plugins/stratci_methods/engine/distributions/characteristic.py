"""The characteristic function of a stratum's estimate minus its effect, for many tables at once.

Simple random sampling is Bernoulli sampling conditioned on the number treated. Under Bernoulli sampling the function is
a product of four powers, and conditioning selects one coefficient of a polynomial, which is a mean over roots of unity.

Proofs, "The P-value of one choice", under "Characteristic function": p is `probability`, w `scores`, u each of
the `frequencies`, and r each of the N `roots`.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.distributions import hypergeometric
from stratci_methods.engine.numerics import Complexes, Floats, Ints
from stratci_methods.engine.work import Task
from stratci_sdk import Allocation

EXACT_TOLERANCE = 1e-15  # an error from too few roots that is below rounding
_MAX_POWERS = 120_000  # complex numbers held at once, for each kind of subject
_MAX_SEPARATE_TABLES = 6
_MIN_ROOTS_TO_SCREEN = 24
# Along a rectangle's sides `both` rises as `neither` falls, and `treated_only` as `control_only` falls.
_CORNERS = [(row, column, not column, not row) for row in (False, True) for column in (False, True)]
_MAX_SUMMED_COUNTS = 100  # with one arm, summing fewer probabilities than this is faster than using roots
_MAX_DIRECT_EXPONENT = 100  # NumPy raises to a power below this by multiplying


def compute_characteristic_functions(
    allocation: Allocation, scores: Floats, tables: Ints, frequencies: Floats, tolerance: float = EXACT_TOLERANCE
) -> Task[Complexes]:
    """E exp(iuX), by table and frequency, to within `tolerance` plus `get_rounding_allowance(allocation)`."""
    if scores[0] == scores[1] and not scores[2]:
        ones = tables[:, 0] + tables[:, 1]
        return (yield from hypergeometric.compute_characteristic_functions(allocation, ones, scores[0] * frequencies))
    if len(tables) <= _MAX_SEPARATE_TABLES:
        all_scores = np.tile(scores, (len(tables), 1))
        allocations = [allocation] * len(tables)
        return (yield from compute_stratum_functions(allocations, all_scores, tables, frequencies, tolerance))
    values = np.zeros((len(tables), len(frequencies)), dtype=np.complex128)
    for block in _iterate_blocks(allocation, scores, tables, frequencies, tolerance):
        products = block.concordant.transpose(1, 0, 2) @ block.discordant.transpose(1, 2, 0)
        values[block.members, block.chunk] = products.transpose(1, 2, 0)[block.rows, block.columns]
        roots_used = block.concordant.shape[2]
        yield costs.estimate_block_work(block.microseconds, products.size, roots_used, len(products), len(block.rows))
    return values


def get_rounding_allowance(allocation: Allocation) -> float:
    """A bound on the rounding error in a value's powers. `Window` allows for that in its angles."""
    return 1e-12 * allocation.subjects


def estimate_microseconds(allocation: Allocation, frequencies: int) -> float:
    """The time to compute one table's function at this number of `frequencies`."""
    roots = len(get_roots_and_weights(allocation, EXACT_TOLERANCE)[0])
    return costs.estimate_one_function_time(frequencies, roots, allocation.subjects)


def compute_stratum_functions(
    allocations: Sequence[Allocation],
    scores: Floats,
    tables: Ints,
    frequencies: Floats,
    tolerance: float = EXACT_TOLERANCE,
) -> Task[Complexes]:
    """E exp(iuX), by table and frequency, for `tables` that each have an allocation and a row of `scores`.

    In a large stratum only a few roots matter at each frequency. A bound on the modulus finds them.

    A factor q + p e^(it) has a modulus of at most exp(-p q (1 - cos t)), so a term has one of at most
    exp(-p q (n - Re(r Z))), where the *resultant* Z is the sum of e^(iuw) over the subjects. A root is omitted if that,
    times the sum of the moduli of all the roots' weights, is within a quarter of the tolerance. Z is linear in the
    table, so for many tables at once it lies in a rectangle that holds its values at the corners of their ranges.
    """
    values = np.empty((len(tables), len(frequencies)), dtype=np.complex128)
    if not values.size:
        return values
    subjects, treated = tables.sum(axis=1), np.array([allocation.treated for allocation in allocations])
    if not scores[:, 2].any():
        ones = tables[:, 0] + tables[:, 1]
        if (spread := np.min([ones, subjects - ones, treated, subjects - treated], axis=0).max()) < _MAX_SUMMED_COUNTS:
            yield costs.estimate_work(
                overhead=70 + 2 * spread, lookups=2.5 * values.size, elements=values.size * spread
            )
            angles = np.outer(scores[:, 0], frequencies)
            return hypergeometric.compute_stratum_functions(subjects, treated, ones, angles)
    all_roots, all_weights = zip(
        *(get_roots_and_weights(allocation, tolerance) for allocation in allocations), strict=True
    )
    roots, root_weights = np.concatenate(all_roots), np.concatenate(all_weights)
    counts = [len(table_roots) for table_roots in all_roots]
    table_of_root, probabilities = np.repeat(np.arange(len(tables)), counts), treated / subjects
    negligible = np.array([_compute_log_cutoff(weights, tolerance) for weights in all_weights])
    min_resultant = (subjects + negligible / (probabilities * (1 - probabilities)))[table_of_root]
    for chunk in _split_range(len(frequencies), _MAX_POWERS // len(roots)):
        phases = np.exp(1j * frequencies[chunk, None] * scores.T[:, None])  # by kind, frequency and table
        resultants = np.repeat((phases * tables.T[:, None]).sum(axis=0), counts, axis=1)
        frequency, root = np.nonzero((resultants * roots).real > min_resultant)
        table = table_of_root[root]
        index = frequency * len(tables) + table
        success = probabilities[table] * roots[root]
        failure = 1 - probabilities[table]
        kinds = np.flatnonzero(tables.any(axis=0))
        powers = ((phases[kind].take(index) * success + failure, tables[:, kind].take(table)) for kind in kinds)
        sums = np.zeros(phases[0].size, dtype=np.complex128)
        np.add.at(sums, index, _multiply_powers(powers, int(tables.max())) * root_weights[root])
        centring = np.exp(-1j * np.outer(frequencies[chunk], probabilities * (tables * scores).sum(axis=1)))
        values[:, chunk] = (sums.reshape(centring.shape) * centring).T
        yield costs.estimate_work(overhead=80, rows=sums.size, lookups=3.5 * len(root), elements=2 * resultants.size)
    return values


def _multiply_powers(powers: Iterable[tuple[Complexes, Ints]], largest_exponent: int) -> Complexes:
    if largest_exponent < _MAX_DIRECT_EXPONENT:
        return np.asarray(math.prod(base**exponent for base, exponent in powers))
    logs, phases = np.zeros(1), np.zeros(1)
    for base, exponent in powers:
        real, imaginary = base.real.copy(), base.imag.copy()
        logs = logs + exponent * np.log(real * real + imaginary * imaginary + 1e-300)
        phases = phases + exponent * np.arctan2(imaginary, real)
    return np.asarray(np.exp(logs / 2 + 1j * phases))


def _compute_log_cutoff(root_weights: Complexes, tolerance: float) -> float:
    """The log modulus below which terms sum to at most `tolerance` / 4 over all roots. The weights share a modulus."""
    return math.log(tolerance / (4 * len(root_weights) * abs(root_weights[0])))


class _Block(NamedTuple):
    """Tables with equally many concordant subjects lie in a rectangle, so they share the mean as a matrix product."""

    chunk: slice  # of the frequencies
    members: Ints
    rows: Ints
    columns: Ints
    concordant: Complexes  # by row, frequency and root
    discordant: Complexes  # by column, frequency and root
    microseconds: float


def _iterate_blocks(
    allocation: Allocation, scores: Floats, tables: Ints, frequencies: Floats, tolerance: float
) -> Iterator[_Block]:
    roots, root_weights = get_roots_and_weights(allocation, tolerance)
    minimum, maximum = tables.min(axis=0), tables.max(axis=0)
    concordant_counts = tables[:, 0] + tables[:, 3]
    order = np.argsort(concordant_counts.astype(np.min_scalar_type(allocation.subjects)), kind="stable")
    starts = np.flatnonzero(np.diff(concordant_counts[order], prepend=-1))
    ordered = tables.take(order, axis=0)
    lows, highs = np.minimum.reduceat(ordered, starts), np.maximum.reduceat(ordered, starts)
    corners = np.concatenate([np.where(is_high, highs, lows) for is_high in _CORNERS])
    rectangles = []
    for start, stop, low, high in zip(starts, [*starts[1:], len(order)], lows, highs, strict=True):
        rows, columns = ordered[start:stop, 0] - low[0], ordered[start:stop, 1] - low[1]
        rectangles.append((order[start:stop], rows, columns, (low - minimum).tolist(), (high + 1 - minimum).tolist()))
    overhead = costs.estimate_rectangles_time(len(rectangles), len(tables))
    max_terms = _MAX_POWERS // (int((maximum - minimum).max()) + 1)
    for chunk, used in _select_roots(allocation, scores, corners, frequencies, tolerance, max_terms):
        factors = compute_bernoulli_factors(allocation, scores, frequencies[chunk], roots[used])
        both, treated_only, control_only, neither = map(compute_powers, factors, minimum, maximum)
        both *= root_weights[used]
        overhead += costs.estimate_powers_time(factors[0].size, int((maximum - minimum).sum()))
        for members, rows, columns, first, last in rectangles:
            concordant = both[first[0] : last[0]] * neither[first[3] : last[3]][::-1]
            discordant = treated_only[first[1] : last[1]] * control_only[first[2] : last[2]][::-1]
            cost = costs.estimate_block_time(overhead, concordant.size, discordant.size)
            yield _Block(chunk, members, rows, columns, concordant, discordant, cost)
            overhead = 0.0


def _select_roots(
    allocation: Allocation, scores: Floats, corners: Ints, frequencies: Floats, tolerance: float, max_terms: int
) -> Iterator[tuple[slice, Ints]]:
    """Yield slices of `frequencies`, each with its root indices by frequency, valid for any mixture of `corners`.

    A slice has at most `max_terms` terms, or one frequency. Frequencies at which no root matters are omitted.
    """
    roots, root_weights = get_roots_and_weights(allocation, tolerance)
    if len(roots) < _MIN_ROOTS_TO_SCREEN:
        yield from ((chunk, np.arange(len(roots))) for chunk in _split_range(len(frequencies), max_terms // len(roots)))
        return
    probability, negligible = allocation.treated / allocation.subjects, _compute_log_cutoff(root_weights, tolerance)
    for outer in _split_range(len(frequencies), _MAX_POWERS // len(roots)):
        # The bound is linear in the real and imaginary parts of a resultant, so a rectangle around those covers all.
        resultants = corners @ np.exp(1j * np.outer(scores, frequencies[outer]))
        middle = np.exp(-1j * np.angle(resultants.sum(axis=0)))
        resultants, rotated = resultants * middle, roots / middle[:, None]
        maximum = sum(
            np.maximum(part.max(axis=0)[:, None] * factor, part.min(axis=0)[:, None] * factor)
            for part, factor in ((resultants.real, rotated.real), (resultants.imag, -rotated.imag))
        )
        log_modulus = -probability * (1 - probability) * (allocation.subjects - np.asarray(maximum))
        order, counts = np.argsort(-log_modulus, axis=1), (log_modulus > negligible).sum(axis=1)
        for first, stop in np.flatnonzero(np.diff(counts > 0, prepend=False, append=False)).reshape(-1, 2).tolist():
            for chunk in _split_range(stop - first, max_terms // counts[first:stop].max()):
                start, end = first + chunk.start, min(first + chunk.stop, stop)
                yield slice(outer.start + start, outer.start + end), order[start:end, : counts[start:end].max()]


def _split_range(count: int, maximum: int) -> list[slice]:
    size = math.ceil(count / math.ceil(count / max(maximum, 1))) if count else 1
    return [slice(start, start + size) for start in range(0, count, size)]


def compute_bernoulli_factors(
    allocation: Allocation, scores: Floats, frequencies: Floats, roots: Complexes
) -> Complexes:
    """One subject's factor, by kind, frequency and root: it adds its score if treated, minus the mean of that."""
    probability, angles = allocation.treated / allocation.subjects, np.outer(scores, frequencies)[:, :, None]
    untreated = (1 - probability) * np.exp(-1j * probability * angles)
    return np.asarray(untreated + probability * np.exp(1j * (1 - probability) * angles) * roots)


@lru_cache(maxsize=512)
def get_roots_and_weights(allocation: Allocation, tolerance: float) -> tuple[Complexes, Complexes]:
    """The roots of unity, and the weights that extract the coefficient and divide by its probability.

    With r roots, the coefficients at distances r, 2r, ... are aliased. Each is at most a binomial probability, and
    those are log-concave about the required one, so they fall at least geometrically.
    """
    subjects, treated, controls = allocation.subjects, allocation.treated, allocation.controls
    count, above, below = 0, 1.0, 1.0
    while 4 * (above + below) > tolerance:
        above *= max(controls - count, 0) * treated / ((treated + count + 1) * controls)
        below *= max(treated - count, 0) * controls / ((controls + count + 1) * treated)
        count += 1
    roots = np.exp(2j * np.pi / count * np.arange(count))
    root_weights = np.exp(-2j * np.pi / count * (np.arange(count) * treated % count))
    return roots, root_weights / ((1 + treated / subjects * (roots - 1)) ** subjects * root_weights).sum().real


def compute_powers(base: Complexes, minimum: int, maximum: int) -> Complexes:
    powers = np.empty((maximum - minimum + 1, *base.shape), dtype=np.complex128)
    powers[0] = base ** int(minimum)
    for index in range(1, len(powers)):
        np.multiply(powers[index - 1], base, out=powers[index])
    return powers
