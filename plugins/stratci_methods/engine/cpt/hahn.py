"""The P-value of every table of a small stratum, from the expansion of its two arms' events in Hahn polynomials.

The polynomials depend on a table only through its arm totals, so the tables with the same totals share nearly all work.

Proofs, "`cpt`", under "Hahn's expansion": n, m and c are `subjects`, `treated` and `controls`, and A is `pairings`.
Write x^(k) for a falling factorial, and A_k(x, y) = x^(k) y^(k) / k! for the ways to form k pairs across two groups.
For a table v with arm totals V1 and V0, put

    rho_k(v) = sum over i + j = k of (-1)^j A_i(v11, v00) A_j(v10, v01) / sqrt(A_k(V1, n - V1) A_k(V0, n - V0)).

Let a and b count the treated subjects with y(1) = 1 and with y(0) = 1, so that the control events are V0 - b. With
d_k = C(n, k) - C(n, k - 1), let h_k(a; V) be sqrt(d_k) rho_k of the table (a, V - a, m - a, n - V - m + a), and
p(a; V) the hypergeometric probability. Terms with k above the least of V, n - V, m and c are 0. Then

    Pr(a, b) = p(a; V1) p(b; V0) * sum over k of rho_k(v) h_k(a; V1) h_k(b; V0).

Proof. For a set E of subjects, let u_E have a coordinate for each sequence of k disjoint ordered pairs (s, t): the
product of 1_E(s) - 1_E(t). Scale it to length 1. Counting the pairs that both sets divide shows that u_E . u_F is
rho_k of the table that E and F make. The u_E of all sizes span one irreducible representation of the permutations of
the subjects, the Specht module of shape (n - k, k), whose dimension is d_k. Let S be the treated set. By Schur's lemma
the mean of u_S u_S' is the identity over d_k, and different k are uncorrelated. For the set E with y(1) = 1,
h_k(a; V1) = sqrt(d_k) u_E . u_S. So the mean of h_k(a; V1) h_l(b; V0) is rho_k(v) if k = l, and 0 otherwise. With
F = E this shows that the h_k are orthonormal. There are as many as a has values, so they are a basis, and the formula
is the expansion in it.
"""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.distributions.direct_sums import DirectSums
from stratci_methods.engine.numerics import Floats, Ints
from stratci_methods.engine.tables.runs import compute_table_runs
from stratci_methods.engine.work import Task
from stratci_sdk import Stratum


@lru_cache(maxsize=256)
def bound_rounding_error(subjects: int, treated: int) -> float:
    """Bound the error of a P-value. The polynomials' terms alternate in sign, so it grows with `subjects`.

    A term has at most 10 n roundings. By Cauchy and Schwarz's inequality, the sizes of rho_k's terms sum to at most 1.
    Those of p h_k, summed over a, come to G_k = sqrt(d_k q_k(V) q_k(m)), where q_k(V) = 2^k V^(k) (n - V)^(k) / n^(2k)
    is the share of u's coordinates that are not 0, and is largest at V = n / 2. The true p h_k sum in size to at most
    1. So the error is below 1e-14 n times the sum over k of 1 + G_k: 6e-10 at 50 subjects, and 7e-7 at 105.
    """
    half, sizes, of_half, of_arm = subjects / 2, 0.0, 1.0, 1.0
    for degree, dimension in enumerate(_compute_dimensions(subjects, treated)):
        sizes += 1 + math.sqrt(dimension * of_half * of_arm)
        pairs = max((subjects - 2 * degree) * (subjects - 2 * degree - 1), 1)
        of_half *= 2 * (half - degree) ** 2 / pairs
        of_arm *= 2 * (treated - degree) * (subjects - treated - degree) / pairs
    return 1e-14 * subjects * sizes


def compute_max_p_values(
    stratum: Stratum, tails: DirectSums, first: int, last: int, max_batch_values: int = 60_000
) -> Task[tuple[Ints, Floats]]:
    """For each effect from `first` to `last`, return a table with the maximum P-value, and that P-value."""
    subjects, treated, controls = stratum.subjects, stratum.treated_total, stratum.control_total
    pairings = _count_pairings(subjects, min(treated, controls) + 1)
    of_treated, of_control = _compute_polynomials(stratum, pairings)
    up_to = np.zeros((treated + 1, controls + 2, pairings.shape[1]))
    of_control.cumsum(axis=1, out=up_to[:, 1:])
    yield costs.estimate_hahn_work(pairings.size * (treated + 1), pairings.shape[1])

    # By effect and treated events: the control events from `accept_from` and below `accept_below` are accepted.
    below, highest = tails.get_accepted_range(np.arange(first, last + 1))
    scaled = controls * np.arange(treated + 1)
    accept_from, accept_below = (
        np.clip(-((limit[:, None] - scaled) // treated), 0, controls + 1) for limit in (highest, below)
    )

    in_control, in_treated, lengths, widest = _list_runs(stratum, first, last)
    entries, p_values = widest[1] - widest[2] - first, np.empty(len(lengths))
    swaps, rows = np.empty(len(lengths), dtype=np.int64), up_to.reshape(-1, up_to.shape[2])
    batch_size = max(max_batch_values // of_treated[0].size, 1)
    for part in (slice(start, start + batch_size) for start in range(0, len(lengths), batch_size)):
        starts = in_treated[part, None] * (controls + 2)
        accepted = rows.take(starts + accept_below[entries[part]], axis=0)
        accepted -= rows.take(starts + accept_from[entries[part]], axis=0)
        weights = np.einsum("rak,rak->rk", accepted, of_treated.take(in_control[part], axis=0))
        masses = _compute_accepted_masses(pairings, weights, widest[:, part], lengths[part])
        swaps[part], p_values[part] = masses.argmin(axis=1), 1 - masses.min(axis=1)
        yield costs.estimate_work(overhead=80, elements=accepted.size + 2 * masses.size * weights.shape[1])
    order = np.lexsort((p_values, entries))
    best = order[np.bincount(entries).cumsum() - 1]
    tables = widest.T[best] + np.minimum(swaps, lengths - 1)[best, None] * (-1, 1, 1, -1)
    return np.asarray(tables, dtype=np.int64), p_values[best]


def _list_runs(stratum: Stratum, first: int, last: int) -> tuple[Ints, Ints, Ints, Ints]:
    """Return, by pair of arm totals: each arm's unseen events, the table count, and the table with most `both`.

    The shortest runs come first, since a batch is padded to its longest.
    """
    effects = np.subtract.outer(np.arange(stratum.control_total + 1), np.arange(stratum.treated_total + 1))
    effects += stratum.treated_events - stratum.control_events
    in_control, in_treated = np.nonzero((first <= effects) & (effects <= last))
    widest, lengths = compute_table_runs(stratum, in_control, in_treated)
    order = lengths.argsort(kind="stable")
    return in_control[order], in_treated[order], lengths[order], widest.take(order, axis=1)


def _compute_accepted_masses(pairings: Floats, weights: Floats, widest: Ints, lengths: Ints) -> Floats:
    """Return the accepted mass by run, and by subjects taken out of `both`. A short run repeats its last table."""
    swaps, side = np.minimum(np.arange(lengths.max()), lengths[:, None] - 1), math.isqrt(len(pairings))
    both, treated_only, control_only, neither = widest
    degrees = weights.shape[1]
    concordant = min(int(np.minimum(both, neither).max()) + 1, degrees)
    discordant = min(int((np.minimum(treated_only, control_only) + lengths).max()), degrees)
    first = pairings.take((both * side + neither)[:, None] - swaps * (side + 1), axis=0)
    second = pairings.take((treated_only * side + control_only)[:, None] + swaps * (side + 1), axis=0)
    # The sign of a term is that of its discordant degree, which is the product of those of the other two degrees.
    signs, padded = (-1.0) ** np.arange(degrees), np.zeros((len(weights), 2 * degrees))
    np.multiply(weights, signs, out=padded[:, :degrees])
    by_degrees = padded.take(np.add.outer(np.arange(discordant), np.arange(concordant)), axis=1)
    by_concordant = second[..., :discordant] @ by_degrees
    by_concordant *= first[..., :concordant]
    return np.asarray(by_concordant @ signs[:concordant])


def _compute_polynomials(stratum: Stratum, pairings: Floats) -> tuple[Floats, Floats]:
    """Return each arm's polynomials times their arguments' probabilities, by unseen events, events and degree."""
    subjects, treated, controls = stratum.subjects, stratum.treated_total, stratum.control_total
    min_total = min(stratum.treated_events, stratum.control_events)
    totals = np.arange(min_total, max(stratum.treated_events + controls, stratum.control_events + treated) + 1)
    drawn, side, degrees = np.arange(treated + 1), subjects + 1, pairings.shape[1]
    rows, inside = np.nonzero((drawn <= totals[:, None]) & (totals[:, None] - drawn <= controls))
    outside = totals[rows] - inside
    first = pairings.take(inside * side + controls - outside, axis=0).T.copy()
    second = pairings.take(outside * side + treated - inside, axis=0).T.copy()
    second[1::2] *= -1
    sums = first.copy()
    for degree in range(1, degrees):
        sums[degree:] += first[:-degree] * second[degree]

    of_treated, of_controls = (
        np.array([math.comb(arm, k) for k in range(arm + 1)], float) for arm in (treated, controls)
    )
    total_ways = np.array([math.comb(subjects, total) for total in totals.tolist()], dtype=float)
    norms = pairings[totals * side + subjects - totals]
    scales = np.sqrt(_compute_dimensions(subjects, treated) / pairings[treated * side + controls])
    scales = scales / np.where(norms, norms, np.inf)
    values = sums.T * scales[rows] * (of_treated[inside] * of_controls[outside] / total_ways[rows])[:, None]
    by_inside = np.zeros((len(totals), treated + 1, degrees))
    by_outside = np.zeros((len(totals), controls + 1, degrees))
    by_inside[rows, inside], by_outside[rows, outside] = values, values
    of_treated_arm = by_inside[stratum.treated_events - min_total :][: controls + 1]
    of_control_arm = by_outside[stratum.control_events - min_total :][: treated + 1]
    return of_treated_arm, of_control_arm


def _count_pairings(subjects: int, degrees: int) -> Floats:
    """Count the ways to form k pairs across two groups: by the groups' sizes as one index, and by k < `degrees`."""
    left = np.maximum(np.arange(subjects + 1.0)[:, None] - np.arange(degrees - 1), 0.0)
    ordered = np.ones((subjects + 1, degrees))
    left.cumprod(axis=1, out=ordered[:, 1:])
    return np.asarray((ordered[:, None] * (ordered / ordered.diagonal())).reshape(-1, degrees))


def _compute_dimensions(subjects: int, treated: int) -> list[float]:
    counts = [0, *(math.comb(subjects, degree) for degree in range(min(treated, subjects - treated) + 1))]
    return [float(count - fewer) for fewer, count in pairwise(counts)]
