"""The methods by enumeration, in vectorized NumPy: what stratci is timed against. They share no code with it.

The algorithms are those of Li, Spertus and Stark. A stratum is a row of four counts, and an interval is in subjects.
Work is done in blocks, so that a search too large to finish runs out of time rather than memory.
"""

import math
import time
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, gammaln

DRAWS = 100
BLOCK_SIZE = 100_000  # numbers, so that a block stays in the processor's cache
TIE_TOLERANCE = 1e-9
MAX_CACHED_STRATUM_SIZE = 120


class BaselineTimeout(Exception):
    pass


class BaselineStratum(NamedTuple):
    treated_events: int
    treated: int
    control_events: int
    controls: int

    @property
    def size(self):
        return self.treated + self.controls

    @property
    def estimate(self):
        return self.size * (self.treated_events / self.treated - self.control_events / self.controls)

    @property
    def effects(self):
        minimum = self.treated_events - self.treated - self.control_events
        return range(minimum, minimum + self.size + 1)


class BaselineArm(NamedTuple):
    """An arm, as a simple random sample of its stratum."""

    size: int
    drawn: int
    events: int

    @property
    def totals(self):
        return np.arange(self.events, self.events + self.size - self.drawn + 1)

    @property
    def estimates(self):
        """The estimate of the total, by the number of events drawn."""
        return np.arange(self.drawn + 1) * self.size / self.drawn

    def compute_probabilities(self):
        """Return the hypergeometric probabilities, by total and by the number of events drawn."""
        totals, events = self.totals[:, None], np.arange(self.drawn + 1)
        log_counts = _compute_log_comb(totals, events) + _compute_log_comb(self.size - totals, self.drawn - events)
        return np.exp(log_counts - _compute_log_comb(self.size, self.drawn))


def compute_interval(method, rows, alpha=0.05, draws=DRAWS, seconds=math.inf):
    """Return the interval of `method` for `rows`. Raises `BaselineTimeout` soon after `seconds`."""
    strata = sorted(map(BaselineStratum._make, rows), key=lambda stratum: stratum.size)
    compared = [stratum for stratum in strata if stratum.treated and stratum.controls]
    one_armed = [stratum.effects for stratum in strata if not (stratum.treated and stratum.controls)]
    search = {
        "esi": partial(_search_arm_totals, _find_esi_min_total),
        "ws": partial(_search_arm_totals, _find_ws_min_total),
        "cpt": partial(_search_cpt, draws),
        "spt": partial(_search_spt, draws),
    }[method]
    lower, upper = search(compared, alpha, time.perf_counter() + seconds)
    return lower + sum(effects[0] for effects in one_armed), upper + sum(effects[-1] for effects in one_armed)


def _search_spt(draws, strata, alpha, deadline):
    """Test every choice of tables, except those whose effect lies among the effects already kept."""
    simulations = [_build_simulator(stratum, draws, seed) for seed, stratum in enumerate(strata)]
    estimate = sum(stratum.estimate for stratum in strata)
    lower, upper = math.inf, -math.inf
    for split in product(*(stratum.effects for stratum in strata)):
        _check_deadline(deadline)
        effect = sum(split)
        if lower <= effect <= upper:
            continue
        blocks = _generate_sums(
            [partial(errors, share) for errors, share in zip(simulations, split, strict=True)], deadline
        )
        if any(_compute_max_p_value(errors, estimate - effect) > alpha for errors in blocks):
            lower, upper = min(lower, effect), max(upper, effect)
    return lower, upper


def _search_cpt(draws, strata, alpha, deadline):
    curves = []
    for seed, stratum in enumerate(strata):
        errors = _build_simulator(stratum, draws, seed)
        p_values = [
            max(
                _compute_max_p_value(block, stratum.estimate - effect)
                for block in _generate_sums([partial(errors, effect)], deadline)
            )
            for effect in stratum.effects
        ]
        curves.append((stratum.effects, p_values))
    return _invert_fisher_test(curves, alpha, deadline)


def _build_simulator(stratum, draws, seed):
    """Return a function from an effect to blocks of estimate minus effect, by table and allocation.

    One set of allocations serves every table. Subjects are laid out in the order 11, 10, 01, 00.
    """
    size, treated, controls = stratum.size, stratum.treated, stratum.controls
    chosen = np.random.default_rng(seed).permuted(np.tile(np.arange(size) < treated, (draws, 1)), axis=1)
    treated_before = np.vstack([np.zeros(draws), chosen.T.cumsum(axis=0)])

    def simulate_errors(effect):
        all_v11, all_v0 = _list_tables(stratum, effect)
        for rows in _generate_slices(len(all_v11), draws):
            v11, v0 = all_v11[rows], all_v0[rows]
            v1 = v0 + effect
            treated_events = treated_before[v1]
            control_events = v0[:, None] - treated_before[v11] - (treated_before[v1 + v0 - v11] - treated_events)
            yield size / treated * treated_events - size / controls * control_events - effect

    return cache(lambda effect: list(simulate_errors(effect))) if size <= MAX_CACHED_STRATUM_SIZE else simulate_errors


def _list_tables(stratum, effect):
    """Return v11 and the control arm's total, for every table with `effect` that is compatible with `stratum`."""
    a, c = stratum.treated_events, stratum.control_events
    b, d = stratum.treated - a, stratum.controls - c
    v0 = np.arange(max(c, a - effect), min(stratum.size - d, stratum.size - b - effect) + 1)
    v1 = v0 + effect
    minimum = np.maximum(0, v0 - c - b) + np.maximum(0, v1 - a - d)
    maximum = np.minimum(a, v0 - c) + np.minimum(c, v1 - a)
    v11 = np.arange(a + c + 1)
    row, column = np.nonzero((minimum[:, None] <= v11) & (v11 <= maximum[:, None]))
    return v11[column], v0[row]


def _compute_max_p_value(errors, observed):
    hits = (np.abs(errors) >= abs(observed) - TIE_TOLERANCE).sum(axis=1, dtype=np.int32)
    return (hits.max() + 1) / (errors.shape[1] + 1)


def _search_arm_totals(find_min_total, strata, alpha, deadline):
    """Return the interval from four limits at `alpha` / 4. An upper limit on events is a lower one on non-events."""

    def compute_limits(samples):
        non_events = [sample._replace(events=sample.drawn - sample.events) for sample in samples]
        subjects = sum(sample.size for sample in samples)
        return find_min_total(samples, alpha / 4, deadline), subjects - find_min_total(non_events, alpha / 4, deadline)

    treated = compute_limits([BaselineArm(stratum.size, stratum.treated, stratum.treated_events) for stratum in strata])
    control = compute_limits(
        [BaselineArm(stratum.size, stratum.controls, stratum.control_events) for stratum in strata]
    )
    return treated[0] - control[1], treated[1] - control[0]


def _find_esi_min_total(samples, level, deadline):
    curves = [(sample.totals, sample.compute_probabilities()[:, sample.events :].sum(axis=1)) for sample in samples]
    return _invert_fisher_test(curves, level, deadline)[0]


def _find_ws_min_total(samples, level, deadline):
    """Return the minimum total that `ws` keeps. The splits between the two largest strata are one matrix product."""
    if len(samples) == 1:  # there is nothing to combine
        return _find_esi_min_total(samples, level, deadline)
    *smaller, first, second = samples
    *smaller_probabilities, first_probabilities, second_probabilities = (
        sample.compute_probabilities() for sample in samples
    )
    observed = sum(sample.estimates[sample.events] for sample in samples)
    shortfall = observed - first.estimates[:, None] - second.estimates - TIE_TOLERANCE
    totals = first.totals[:, None] + second.totals
    minimum = math.inf
    for split in product(
        *(
            zip(s.totals, probabilities, strict=True)
            for s, probabilities in zip(smaller, smaller_probabilities, strict=True)
        )
    ):
        _check_deadline(deadline)
        distributions = [
            (s.estimates[row > 0], np.log(row[row > 0])) for s, (_, row) in zip(smaller, split, strict=True)
        ]
        tail = sum(_compute_upper_tail(*block.T, shortfall) for block in _generate_pair_sums(distributions, deadline))
        kept = totals[first_probabilities @ tail @ second_probabilities.T > level + TIE_TOLERANCE]
        if kept.size:
            minimum = min(minimum, int(kept.min() + sum(total for total, _ in split)))
    return minimum


def _compute_upper_tail(values, log_probabilities, thresholds):
    order = np.argsort(values)
    tail = np.append(np.exp(log_probabilities[order])[::-1].cumsum()[::-1], 0)
    return tail[np.searchsorted(values[order], thresholds)]


def _invert_fisher_test(curves, level, deadline):
    """Return the minimum and maximum total that is kept, given `curves` of each stratum's shares and P-values."""
    threshold = TIE_TOLERANCE - gammainccinv(len(curves), level)
    with np.errstate(divide="ignore"):
        curves = [(shares, np.log(p_values)) for shares, p_values in curves]
    lower, upper = math.inf, -math.inf
    for block in _generate_pair_sums(curves, deadline):
        kept = block[block[:, 1] > threshold, 0]
        if kept.size:
            lower, upper = min(lower, int(kept.min())), max(upper, int(kept.max()))
    return lower, upper


def _generate_pair_sums(strata, deadline):
    """Return `_generate_sums` for `strata` that each have two columns, and fit in one block."""
    return _generate_sums(
        [partial(iter, [np.column_stack(columns)]) for columns in strata or [([0.0], [0.0])]], deadline
    )


def _generate_sums(strata, deadline):
    """Yield blocks of every sum of one row from each of `strata`, which are functions that yield blocks of rows."""
    *others, last = strata
    if not others:
        for block in last():
            _check_deadline(deadline)
            yield block
        return
    for left in _generate_sums(others, deadline):
        for right in last():
            for rows in _generate_slices(len(left), right.size):
                _check_deadline(deadline)
                yield (left[rows, None] + right).reshape(-1, right.shape[1])


def _generate_slices(rows, numbers_per_row):
    step = max(1, BLOCK_SIZE // numbers_per_row)
    return (slice(start, start + step) for start in range(0, rows, step))


def _compute_log_comb(size, drawn):
    """Return log C(`size`, `drawn`), or minus infinity if `drawn` is impossible, since gammaln has poles there."""
    return gammaln(size + 1) - gammaln(drawn + 1) - gammaln(size - drawn + 1)


def _check_deadline(deadline):
    if time.perf_counter() > deadline:
        raise BaselineTimeout
