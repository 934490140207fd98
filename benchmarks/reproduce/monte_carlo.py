"""`spt` and `cpt` with the paper's 100 draws, new in each replication.

The paper defines a P-value as (hits + 1) / (draws + 1), as the product does. Its tables fit the plain share
hits / draws, which has no guarantee and so is not in the product.
"""

import math
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from scipy import special, stats

from benchmarks.performance.trials import draw_trial
from benchmarks.reproduce.experiments import MethodSetting, summarize_requests, summarize_widths
from stratci_sdk.population import Population
from stratci_sdk.request import Request

DRAWS = 100
ALPHA = 0.05
#: hits / 100 > 0.05 and (hits + 1) / 101 > 0.06 both mean six hits or more.
CONFIDENCE_OF_PLAIN_SHARE = 0.94
#: Substitutes for shares of 0 and 1, whose scores are infinite.
MIN_P, MAX_P = 1e-4, 1 - 1e-5


@dataclass(frozen=True)
class MonteCarloExperiment:
    """By the product. A `Simulation` would give every replication the same seed."""

    population: Population
    setting: MethodSetting
    replications: int
    confidence: float = 0.95

    def compute_numbers(self, executor):
        requests = [
            Request(
                draw_trial(self.population, seed),
                confidence=self.confidence,
                **self.setting.build_keywords(draws=DRAWS, seed=seed),
            )
            for seed in range(self.replications)
        ]
        return summarize_requests(requests, executor)


@dataclass(frozen=True)
class PlainShareCpt:
    population: Population
    combiner: str
    replications: int

    def compute_numbers(self, _executor):
        return summarize_widths([self._compute_width(seed) for seed in range(self.replications)])

    def _compute_width(self, seed):
        strata = draw_trial(self.population, seed).strata
        curves = [compute_max_shares(stratum, (seed, index, DRAWS)) for index, stratum in enumerate(strata)]
        return np.ptp(find_kept_totals(curves, self.combiner)) / self.population.subjects


def find_kept_totals(curves, combiner):
    """Return the kept effects, as offsets from the minimum. `curves` has each stratum's maximum P-value by effect."""
    score, threshold = _get_combining_rule(combiner, len(curves))
    best = reduce(_maximize_over_splits, (score(np.clip(curve, MIN_P, MAX_P)) for curve in curves))
    return np.flatnonzero(best > threshold)


@cache
def compute_max_shares(stratum, seed):
    """Return, for each possible effect, the maximum over tables of the share of draws that are as extreme."""
    size, treated, controls = stratum.subjects, stratum.treated_total, stratum.control_total
    allocations = np.random.default_rng(seed).permuted(np.tile(np.arange(size) < treated, (DRAWS, 1)), axis=1)
    treated_among_first = np.vstack([np.zeros(DRAWS, int), allocations.T.cumsum(axis=0)])
    both, helped, harmed = _list_possible_tables(stratum)[:, :, None]
    first, second, third = (treated_among_first[end[:, 0]] for end in (both, both + helped, both + helped + harmed))

    def compute_distance(treated_events, control_events):
        estimate = size * (treated_events * controls - control_events * treated)
        return abs(estimate - (helped - harmed) * treated * controls)

    drawn = compute_distance(second, both - first + harmed - (third - second))
    shares = np.mean(drawn >= compute_distance(stratum.treated_events, stratum.control_events), axis=1)
    effects, curve = (helped - harmed)[:, 0], np.zeros(size + 1)
    np.maximum.at(curve, effects - effects.min(), shares)
    return curve


def _list_possible_tables(stratum):
    """Return the first three counts of each table that is compatible with `stratum`, as three rows."""
    a, c = stratum.treated_events, stratum.control_events
    b, d = stratum.treated_total - a, stratum.control_total - c
    v1, v0, both = np.mgrid[a : a + c + d + 1, c : a + b + c + 1, : a + c + 1]
    min_both, max_both = (
        np.maximum(0, v0 - c - b) + np.maximum(0, v1 - a - d),
        np.minimum(a, v0 - c) + np.minimum(c, v1 - a),
    )
    return np.array([both, v1 - both, v0 - both])[:, (min_both <= both) & (both <= max_both)]


@cache
def _get_combining_rule(combiner, strata):
    """Return the score function of `combiner`, and the threshold that the sum of the scores must exceed."""
    george_scale = math.pi * math.sqrt(strata * (5 * strata + 2) / (3 * (5 * strata + 4)))
    return {
        "fisher": (np.log, -stats.chi2.isf(ALPHA, 2 * strata) / 2),
        "pearson": (lambda p: -np.log1p(-p), stats.chi2.ppf(ALPHA, 2 * strata) / 2),
        "george": (special.logit, george_scale * stats.t.ppf(ALPHA, 5 * strata + 4)),
        "tippett": (lambda p: np.where(p > 1 - (1 - ALPHA) ** (1 / strata), 0, -1), -1),
        "stouffer": (special.ndtri, math.sqrt(strata) * special.ndtri(ALPHA)),
    }[combiner]


def _maximize_over_splits(first, second):
    best = np.full(len(first) + len(second) - 1, -np.inf)
    np.maximum.at(best, np.add.outer(np.arange(len(first)), np.arange(len(second))), np.add.outer(first, second))
    return best
