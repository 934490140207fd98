"""`esi` and `ws`: four one-sided bounds on the events that there would be with everyone in one arm."""

import math
from functools import cache, reduce
from itertools import product
from typing import NamedTuple

from tests.reference import fisher
from tests.reference.counts import select_randomized_strata
from tests.reference.distributions import compute_probability, convolve_distributions, make_distribution

ARMS = ("treated", "control")
ENDS = ("lower", "upper")


class Sample(NamedTuple):
    """An arm, as a simple random sample of its stratum."""

    population: int
    drawn: int
    events: int

    @property
    def possible_totals(self):
        return range(self.events, self.events + self.population - self.drawn + 1)


def compute_interval(method, trial, alpha):
    """Return the interval for the strata with both arms."""
    (treated_low, treated_high), (control_low, control_high) = (
        compute_bounds(method, trial, arm, alpha / 4) for arm in ARMS
    )
    return treated_low - control_high, treated_high - control_low


def compute_bounds(method, trial, arm, level):
    """Return the minimum and maximum total of `arm`, each by a one-sided test at `level`."""
    lower, upper = (
        [total for total, p in compute_p_curve(method, trial, arm, end).items() if p > level] for end in ENDS
    )
    return min(lower), max(upper)


def compute_p_curve(method, trial, arm, end):
    """For each total of the arm, the largest P-value of any split, by the test that gives the bound at `end`."""
    return {"esi": _compute_esi_curve, "ws": _compute_ws_curve}[method](_list_samples(trial, arm), end)


def compute_p_value(method, trial, arm, end, split):
    """Return the P-value of one total for each stratum that has both arms."""
    samples = _list_samples(trial, arm)
    if method == "ws":
        return _compute_tail(samples, split, end)
    tails = [_compute_tail([sample], [total], end) for sample, total in zip(samples, split, strict=True)]
    return fisher.combine_product(math.prod(tails), len(tails))


def _list_samples(trial, arm):
    return tuple(
        {
            "treated": Sample(counts.size, counts.treated, counts.treated_events),
            "control": Sample(counts.size, counts.controls, counts.control_events),
        }[arm]
        for counts in select_randomized_strata(trial)
    )


@cache
def _compute_esi_curve(samples, end):
    return fisher.maximize_over_splits(
        [{total: _compute_tail([sample], [total], end) for total in sample.possible_totals} for sample in samples]
    )


@cache
def _compute_ws_curve(samples, end):
    curve = {}
    for split in product(*(sample.possible_totals for sample in samples)):
        curve[sum(split)] = max(_compute_tail(samples, split, end), curve.get(sum(split), 0))
    return curve


def _compute_tail(samples, split, end):
    """A total is too low if the estimate is surprisingly large, and too high if it is surprisingly small."""
    scale = math.lcm(*(sample.drawn for sample in samples))
    distribution = reduce(
        convolve_distributions,
        (_compute_estimator_distribution(sample, total, scale) for sample, total in zip(samples, split, strict=True)),
    )
    seen = sum(scale * sample.population // sample.drawn * sample.events for sample in samples)
    return compute_probability(
        distribution, {"lower": lambda value: value >= seen, "upper": lambda value: value <= seen}[end]
    )


@cache
def _compute_estimator_distribution(sample, total, scale):
    """Return the distribution of `scale` times the estimate of a stratum's total, a scaled hypergeometric count."""
    population, drawn, _ = sample
    return make_distribution(
        (scale * population // drawn * events, math.comb(total, events) * math.comb(population - total, drawn - events))
        for events in range(max(0, drawn + total - population), min(drawn, total) + 1)
    )
