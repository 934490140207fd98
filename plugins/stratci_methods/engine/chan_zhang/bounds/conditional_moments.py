"""An arm's estimate given its count of events. See "The estimate given the count" in the proofs.

A subject's *mark* is the fraction of the way from the shortest step to the longest at which their step lies. So an
estimate is the shortest step times the count, plus the range of steps times the sum of the events' marks.

Allowance: 1e-12 on an estimate, and 1e-9 of a tail.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stratci_methods.engine.numerics import Floats, Ints
from stratci_methods.engine.population.model import BinomialArm

_ESTIMATE_ROUNDING = 1e-12


class Moments(NamedTuple):
    """Given the count, an estimate is at least `minimum`, at most `maximum`, and has a mean of at most `mean`.

    `variance` is for Cantelli's inequality, and `proxy` is the variance of a normal upper tail bound.
    """

    minimum: Floats
    maximum: Floats
    mean: Floats
    variance: Floats
    proxy: Floats

    def select_counts(self, columns: Ints) -> Moments:
        return Moments(*(field.take(columns, axis=-1) for field in self))

    def add(self, coefficient: Floats, other: Moments, other_coefficient: Floats) -> Moments:
        """Return the moments of a sum of this estimate and an independent one, with positive coefficients."""
        powers = 1, 1, 1, 2, 2
        fields = zip(self, other, powers, strict=True)
        return Moments(*(a * coefficient**power + b * other_coefficient**power for a, b, power in fields))

    def bound_tail(self, threshold: Floats | float) -> Floats:
        """Bound Pr(estimate >= `threshold`), by the best of Markov's, Cantelli's and the normal bound."""
        distance = np.maximum(threshold - self.mean, 1e-100)
        square = distance * distance
        markov = (self.mean - self.minimum) / (self.mean - self.minimum + distance)
        tails = np.minimum(self.variance / (self.variance + square), np.exp(square / (-2 * self.proxy - 1e-200)))
        return np.asarray(
            np.where(threshold <= self.mean, 1.0, np.minimum(markov, tails) * (1 + 1e-9)) * (threshold <= self.maximum)
        )


class CountedArm:
    """An arm in which higher counts are more extreme: the treated arm's events, or the control arm's non-events.

    At a given risk, a *mix* from 0 to 1 says where the count's mean lies between its least and greatest values.
    """

    def __init__(self, arm: BinomialArm, *, counts_events: bool) -> None:
        self.size = int(arm.sizes.sum())
        self.estimate = arm.estimate if counts_events else 1 - arm.estimate
        self.shortest_step, self.step_range = float(arm.steps[-1]), float(arm.steps[0] - arm.steps[-1])
        self.min_stratum_size = int(arm.stratum_sizes.min())
        self.has_strata = self.min_stratum_size < self.size
        self._longest_first, self._shortest_first = (
            (np.append(0.0, sizes.cumsum()), np.append(0.0, (sizes * steps).cumsum()))
            for sizes, steps in ((arm.sizes, arm.steps), (arm.sizes[::-1], arm.steps[::-1]))
        )
        marks = (arm.steps - arm.steps[-1]) / max(self.step_range, 1e-300)
        self._total_marks = float(arm.sizes @ marks)
        self._max_mark_variance = float(arm.sizes @ (marks - self._total_marks / self.size) ** 2) / 2

    def bound_estimates(self, counts: Ints) -> tuple[Floats, Floats]:
        """Return the least and the greatest estimate at each of `counts`."""
        return np.interp(counts, *self._shortest_first), np.interp(counts, *self._longest_first)

    def compute_mean_count(self, risk: Floats, mix: Floats | float) -> Floats:
        """Return the count's mean. It rises with `risk` and with `mix`."""
        least, greatest = (np.interp(risk, *knots[::-1]) for knots in (self._longest_first, self._shortest_first))
        return np.asarray(least + (greatest - least) * mix)

    def bound_moments(self, risks: Floats, mixes: Floats, counts: Ints, excesses: Floats) -> Moments:
        """Bound the moments by cell and count. `risks` and `mixes` have two rows, the cells' low and high ends.

        `excesses` bounds E (N - count)+ for the count N of each cell.
        """
        size, step, step_range = self.size, self.shortest_step, self.step_range
        minimum, maximum = self.bound_estimates(counts)
        if not step_range:
            zeros = np.zeros_like(excesses)
            return Moments(minimum, maximum + _ESTIMATE_ROUNDING, minimum + zeros + _ESTIMATE_ROUNDING, zeros, zeros)
        # The means of the count, of its marks and of the rest, at the cell's corners.
        means = self.compute_mean_count(risks[:, None], mixes)[..., None]
        rounding = 1e-14 / step_range
        marks = (risks[:, None, :, None] - step * means) / step_range
        min_mean, max_mean, max_marks = means[0, 0], means[1, 1], np.maximum(marks[1, 0], 0.0) + rounding
        min_rest = np.maximum(min_mean - marks[0, 0] - rounding, 0.0)

        mean_marks = counts - min_rest + excesses
        # The marked share of the events is the overall share, reweighted. So is the unmarked share of the non-events.
        weights = self._bound_reweighting(counts, min_mean, max_mean)
        mean_marks = np.fmin(mean_marks, counts * _reweight_share(max_marks, min_rest, weights))
        weights = self._bound_reweighting(size - counts, size - max_mean, size - min_mean)
        other_marks = np.maximum(self._total_marks - max_marks, 0.0)
        other_share = _reweight_share(
            np.maximum(size - self._total_marks - min_rest, 0.0) + rounding, other_marks, weights
        )
        mean_marks = np.fmin(mean_marks, self._total_marks - (size - counts) * (1 - other_share))
        mean = np.maximum(np.minimum(step * counts + step_range * mean_marks, maximum), minimum)

        # The marks are less spread than a binomial's, whether of the events or of the non-events.
        mean_marks = (mean - step * counts) / step_range
        coins = np.minimum(counts, size - counts)
        heads = np.where(counts == coins, mean_marks, mean_marks + size - counts - self._total_marks)
        risk = np.minimum(np.maximum(heads / np.maximum(coins, 1), 0.0), 1.0)
        variance = np.minimum(coins * risk * (1 - risk), self._max_mark_variance)
        proxy = np.minimum(coins * np.where(risk < 0.5, 0.25, risk * (1 - risk)), self._max_mark_variance)
        allowance = _ESTIMATE_ROUNDING
        return Moments(minimum, maximum + allowance, mean + allowance, variance * step_range**2, proxy * step_range**2)

    def _bound_reweighting(self, counts: Ints, min_mean: Floats, max_mean: Floats) -> Floats:
        """Bound the ratio between two subjects of risk given the count over risk. Infinite if a stratum can fill up."""
        size = self.min_stratum_size
        remainder = 1 - max_mean / size  # no risk exceeds 1 - remainder
        if counts.min() >= size or remainder.max() <= 0:
            return np.array(np.inf)
        previous = np.maximum(counts - 1, 0)
        above = np.where(counts < size, 1 - min_mean / size + previous / np.maximum(size - counts, 1), np.inf)
        below = 1 / np.maximum(remainder * (1 + previous / size), 1e-300)
        return np.where(remainder > 0, np.maximum(np.maximum(above, below), 1.0), np.inf)


def _reweight_share(part: Floats, rest: Floats, weights: Floats) -> Floats:
    """Return the share of `part`, which is positive, when it weighs `weights` times as much as `rest`."""
    return np.asarray(part / (part + rest / weights))
