"""The P-value that defines `chan-zhang`, summed over every outcome. A row is (events, total, events, total).

The constrained maximum likelihood is found by bisection on the derivative of the log likelihood. Risks are arrays whose
last axis is the stratum, so one call evaluates many hypotheses.
"""

import math
from decimal import Decimal, localcontext
from fractions import Fraction
from functools import reduce

import numpy as np

JOINT_SHARE, ARM_SHARE = 0.95, 0.025
TIE_TOLERANCE = 1e-10
_ESTIMATE_TOLERANCE = 1e-13


def estimate_risks(treated, control, sizes, effect, is_ratio, iteration_count=56):
    """Return the two risks with `effect` that maximize the likelihood of the proportions, as floats or `Decimal`s."""
    zero = 0 * (treated + control)
    slope, shift = (effect, 0) if is_ratio else (1, effect)
    low, high = zero + max(-shift, 0), zero + min((1 - shift) / slope, 1)
    for _ in range(iteration_count):
        second = (low + high) / 2
        first = slope * second + shift
        # The derivative in the control risk, multiplied by both Bernoulli variances.
        derivative = slope * sizes[0] * (treated - first) * second * (1 - second)
        derivative += sizes[1] * (control - second) * first * (1 - first)
        low, high = np.where(derivative > 0, second, low)[()], np.where(derivative > 0, high, second)[()]
    return slope * low + shift, low


def compute_score(treated, control, sizes, effect, is_ratio, iteration_count=56):
    """Return Farrington and Manning's statistic for the proportions `treated` and `control` of `sizes`. 0/0 is 0."""
    first, second = estimate_risks(treated, control, sizes, effect, is_ratio, iteration_count)
    slope, shift = (effect, 0) if is_ratio else (1, effect)
    distance = treated - slope * control - shift
    variance = first * (1 - first) / sizes[0] + slope**2 * second * (1 - second) / sizes[1]
    return distance / np.sqrt(np.where(distance == 0, variance + 1, variance)[()])


def compute_precise_score(treated, control, sizes, effect, is_ratio):
    """As `compute_score` for one outcome, with 100 decimal digits."""
    with localcontext(prec=100):
        arguments = Decimal(treated), Decimal(control), list(map(Decimal, sizes)), Decimal(effect)
        return float(compute_score(*arguments, is_ratio, iteration_count=250))


def compute_binomial_pmf(size, risks):
    """Return the probabilities of 0 to `size` events, on a new last axis."""
    counts, risks = np.arange(size + 1), np.asarray(risks, dtype=float)[..., None]
    return np.array([float(math.comb(size, k)) for k in range(size + 1)]) * risks**counts * (1 - risks) ** counts[::-1]


class Arm:
    """`counts` has a row for each outcome, with the events of each stratum. `estimates` has its weighted proportion."""

    def __init__(self, events, sizes, weights):
        self.events, self.sizes = np.array(events), sizes
        self.steps = np.array([float(weight / size) for weight, size in zip(weights, sizes, strict=True)])
        self.effective_size = float(1 / sum(weight**2 / size for weight, size in zip(weights, sizes, strict=True)))
        self.counts = np.indices([size + 1 for size in sizes]).reshape(len(sizes), -1).T
        self.estimates = self.counts @ self.steps
        self.estimates[-1] = 1.0
        self.observed_index = np.ravel_multi_index(events, [size + 1 for size in sizes])
        self.estimate = self.estimates[self.observed_index]

    def compute_probabilities(self, risks):
        """Return the probability of each outcome, on the last axis."""
        risks = np.asarray(risks, dtype=float)
        pmfs = [compute_binomial_pmf(size, risks[..., k]) for k, size in enumerate(self.sizes)]
        return reduce(lambda a, b: (a[..., None] * b[..., None, :]).reshape(*risks.shape[:-1], -1), pmfs)


class ScoreTest:
    """The test against a greater effect, for strata that have both arms."""

    def __init__(self, rows, is_ratio, weighting="mantel-haenszel"):
        raw = [Fraction(m * c, m + c) if weighting == "mantel-haenszel" else Fraction(m + c) for _, m, _, c in rows]
        weights, columns = [weight / sum(raw) for weight in raw], list(zip(*rows, strict=True))
        self.is_ratio, self.weights = is_ratio, np.array(weights, dtype=float)
        self.arms = self.treated, self.control = Arm(*columns[:2], weights), Arm(*columns[2:], weights)
        self.sizes = self.treated.effective_size, self.control.effective_size

    def compute_effect(self, treated_risks, control_risks):
        first, second = (min(float(self.weights @ risks), 1.0) for risks in (treated_risks, control_risks))
        return (first / second if second else math.inf) if self.is_ratio else first - second

    def compute_scores(self, effect):
        """Return T under `effect`, by treated outcome and control outcome."""
        (treated, rows), (control, columns) = (np.unique(arm.estimates, return_inverse=True) for arm in self.arms)
        return compute_score(treated[:, None], control, self.sizes, effect, self.is_ratio)[np.ix_(rows, columns)]

    def find_extreme_outcomes(self, effect):
        """Return whether T under `effect` is at least the observed T, by treated outcome and control outcome."""
        if effect == -1:  # only one outcome is possible; its T is 0/0, and that of any other is infinite
            scores = np.where(self.treated.estimates[:, None] - self.control.estimates > -1, np.inf, 0.0)
        else:
            scores = self.compute_scores(effect)
        return scores >= scores[self.treated.observed_index, self.control.observed_index] - TIE_TOLERANCE

    def compute_probability(self, is_included, treated_risks, control_risks):
        """Return the probability of the pairs of outcomes in `is_included`."""
        treated, control = map(Arm.compute_probabilities, self.arms, (treated_risks, control_risks))
        return (treated @ is_included * control).sum(axis=-1)

    def compute_p_values(self, is_extreme, treated_risks, control_risks):
        """Return the P-values of risks that share one effect, whose extreme outcomes are `is_extreme`."""
        treated, control = map(Arm.compute_probabilities, self.arms, (treated_risks, control_risks))
        return self._combine_tests((treated @ is_extreme * control).sum(axis=-1), treated, control)

    def compute_p_value(self, treated_risks, control_risks):
        effect = self.compute_effect(treated_risks, control_risks)
        if self.is_ratio and effect in (0, math.inf):
            pairs = zip(self.arms, (treated_risks, control_risks), strict=True)
            return float(all(np.any(risks) or not arm.events.any() for arm, risks in pairs))
        return float(self.compute_p_values(self.find_extreme_outcomes(effect), treated_risks, control_risks))

    def bound_p_value(self, treated_risks, control_risks, grid_size=10_000):
        """Return a lower and an upper bound on `compute_p_value`, for trials with too many pairs of outcomes.

        It relies on the monotonicity of T, and rounds the treated estimates down and up to a grid.
        """
        effect, grid = self.compute_effect(treated_risks, control_risks), np.linspace(0, 1, grid_size + 1)
        observed = compute_score(self.treated.estimate, self.control.estimate, self.sizes, effect, self.is_ratio)
        treated, control = map(Arm.compute_probabilities, self.arms, (treated_risks, control_risks))
        order = self.control.estimates.argsort()
        low, high = np.zeros(len(grid), dtype=int), np.full(len(grid), len(order))
        while (low < high).any():  # the number of control outcomes that are extreme with each point of the grid
            middle = np.minimum((low + high) // 2, len(order) - 1)
            scores = compute_score(grid, self.control.estimates[order[middle]], self.sizes, effect, self.is_ratio)
            is_extreme = scores >= observed - TIE_TOLERANCE
            low, high = np.where(is_extreme, middle + 1, low), np.where(is_extreme, high, middle)
        conditional_tails = np.append(0.0, control[order].cumsum())[low]
        indices = [rounding(self.treated.estimates * grid_size).astype(int) for rounding in (np.floor, np.ceil)]
        return [float(self._combine_tests(treated @ conditional_tails[index], treated, control)) for index in indices]

    def _combine_tests(self, score_tail, treated_probabilities, control_probabilities):
        if len(self.weights) == 1:
            return score_tail
        treated_tail = treated_probabilities @ (self.treated.estimates >= self.treated.estimate - _ESTIMATE_TOLERANCE)
        control_tail = control_probabilities @ (self.control.estimates <= self.control.estimate + _ESTIMATE_TOLERANCE)
        return np.minimum(np.minimum(score_tail / JOINT_SHARE, np.minimum(treated_tail, control_tail) / ARM_SHARE), 1.0)


def swap_arms(rows):
    return [(*row[2:], *row[:2]) for row in rows]
