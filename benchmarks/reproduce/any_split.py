"""The paper's wider `ws`: an arm's total must agree with the counts, but its split over the strata need not."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.stats import hypergeom

from benchmarks.performance.trials import draw_trial
from benchmarks.reproduce.experiments import summarize_widths
from stratci_sdk.population import Population
from tests.reference.arm_totals import Sample

LEVEL = 0.05 / 4


@dataclass(frozen=True)
class AnySplit:
    population: Population
    replications: int

    def compute_numbers(self, _executor):
        intervals = (
            compute_interval(draw_trial(self.population, seed), _list_all_totals) for seed in range(self.replications)
        )
        return summarize_widths([(upper - lower) / self.population.subjects for lower, upper in intervals])


def compute_interval(trial, get_totals):
    """Return the interval in subjects, by trying every split. `get_totals` gives a `Sample`'s candidate totals."""
    treated = _compute_bounds([Sample(s.subjects, s.treated_total, s.treated_events) for s in trial.strata], get_totals)
    control = _compute_bounds([Sample(s.subjects, s.control_total, s.control_events) for s in trial.strata], get_totals)
    return treated[0] - control[1], treated[1] - control[0]


def _list_all_totals(sample):
    return range(sample.population + 1)


def _compute_bounds(samples, get_totals):
    scale = math.lcm(*(sample.drawn for sample in samples))
    steps = [scale * sample.population // sample.drawn for sample in samples]
    excess = reduce(
        np.add.outer, (step * (np.arange(s.drawn + 1) - s.events) for step, s in zip(steps, samples, strict=True))
    )
    totals = [np.array(get_totals(sample)) for sample in samples]
    at_least, at_most = excess >= 0, excess <= 0
    for sample, sample_totals in zip(
        samples, totals, strict=True
    ):  # each iteration replaces an axis of events by one of totals
        distributions = hypergeom.pmf(
            np.arange(sample.drawn + 1)[:, None], sample.population, sample_totals, sample.drawn
        )
        at_least, at_most = (np.tensordot(tail, distributions, axes=(0, 0)) for tail in (at_least, at_most))
    sums = reduce(np.add.outer, totals)
    min_total, max_total = (sum(sample.possible_totals[end] for sample in samples) for end in (0, -1))
    return max(min_total, int(sums[at_least > LEVEL].min())), min(max_total, int(sums[at_most > LEVEL].max()))
