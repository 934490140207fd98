"""Predicts the method's decision from a score statistic, which is cheap to compute.

A prediction only says which outcomes to analyse, and serves as a control variate. A poor one raises the standard error
of the power, and biases nothing.
"""

from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from stratci.features.sample_size.design import TrialDesign
from stratci.features.sample_size.outcomes import Floats, WeightedOutcomes
from stratci.features.sample_size.textbook import fit_constrained_risks
from stratci_sdk.request import Alternative

#: The assumed share of decisions that contradict a prediction near 0 or 1.
MISPREDICTION_RATE = 1e-3

_OFFSETS = np.concatenate([np.arange(-2, -0.5, 0.05), np.arange(-0.5, 1.5, 0.01), np.geomspace(1.5, 30, 100)])
_WIDTHS = np.geomspace(0.005, 2.56, 10)
_POSTERIOR_SAMPLE_SIZE = 400
_KNOT_COUNT = 1000


def compute_scores(design: TrialDesign, outcomes: WeightedOutcomes) -> Floats:
    """Return Farrington and Manning's statistic for each outcome's Mantel-Haenszel risks. High favours the claim."""
    observed = np.array(outcomes.arms, np.int32) - outcomes.missing
    # A stratum's weight over one arm's size is the other arm's share of it.
    event_weights = observed[..., ::-1] / np.maximum(observed.sum(axis=2, keepdims=True), 1)
    total_weights = np.maximum((event_weights * observed).sum(axis=1), 1e-9)
    risks = ((event_weights * outcomes.events).sum(axis=1) / total_weights).T
    sizes = np.maximum(np.sum(outcomes.arms, axis=0), 1)[:, None]
    # The fit is the slow part, and is nearly the same for risks that are within an event of each other.
    events = np.rint(risks * sizes)
    keys = events[0] * (sizes[1] + 1) + events[1]
    _, first_indices, group_indices = np.unique(keys, return_index=True, return_inverse=True)
    fitted = fit_constrained_risks(design, events[:, first_indices] / sizes, sizes / sizes.sum())[:, group_indices]
    residuals = risks - fitted
    squares = design.analysed_share * sizes * residuals**2 / np.maximum(fitted * (1 - fitted), 1e-12)
    side = 1 if design.test.alternative == Alternative.GREATER else -1
    return np.asarray(side * np.sign(residuals[0] - residuals[1]) * np.sqrt(squares.sum(axis=0)))


class DecisionPredictor:
    """A Bayesian logistic regression of the decision on the score, over a grid of midpoints and widths."""

    def __init__(self, design: TrialDesign) -> None:
        offsets, widths = np.meshgrid(_OFFSETS, _WIDTHS)
        self._midpoints = offsets.ravel() - NormalDist().inv_cdf(float(design.test.alpha))
        self._widths = widths.ravel()
        # Most methods' decisions change sharply, slightly above the normal quantile.
        self._log_prior = -np.log1p((offsets.ravel() / 0.5) ** 2) - self._widths
        self._log_likelihood = np.zeros_like(self._log_prior)

    def update_posterior(self, scores: Floats, decisions: NDArray[np.bool_]) -> None:
        for score, is_shown in zip(scores, decisions, strict=True):
            probabilities = expit((score - self._midpoints) / self._widths)
            self._log_likelihood += np.log(MISPREDICTION_RATE + (probabilities if is_shown else 1 - probabilities))

    def discount_evidence(self, share: float) -> None:
        """Scale the log likelihood by `share`, since the critical value changes with the size."""
        self._log_likelihood *= share

    def predict_probabilities(self, scores: Floats) -> Floats:
        """Return the posterior probability of showing the claim at each of `scores`."""
        log_posterior = self._log_prior + self._log_likelihood
        cumulative = np.exp(log_posterior - log_posterior.max()).cumsum()
        quantiles = cumulative[-1] * (np.arange(_POSTERIOR_SAMPLE_SIZE) + 0.5) / _POSTERIOR_SAMPLE_SIZE
        curves = np.searchsorted(cumulative, quantiles)
        knots = np.unique(np.quantile(scores, np.linspace(0, 1, _KNOT_COUNT), method="nearest"))
        at_knots = expit((knots[:, None] - self._midpoints[curves]) / self._widths[curves]).mean(axis=1)
        return np.asarray(np.interp(scores, knots, at_knots))
