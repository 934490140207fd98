"""Chan and Zhang's test against a greater effect in one table, by enumeration. It shares no code with the product."""

import numpy as np
from scipy.stats import binom

TIE_TOLERANCE = 1e-9
_BISECTION_STEPS, _GRID_SIZE = 60, 4001


class ScoreTest:
    """The test that the difference, or the ratio if `is_ratio`, is `effect`. Its masks have an entry per outcome."""

    def __init__(self, row: tuple[int, int, int, int], effect: float, *, is_ratio: bool) -> None:
        treated_events, self._treated, control_events, self._controls = row
        self._slope, self._intercept = (effect, 0) if is_ratio else (1, effect)
        self._control_range = (0, min(1, 1 / effect)) if is_ratio else (max(0, -effect), min(1, 1 - effect))
        scores = self._compute_scores()
        excess = scores - scores[treated_events, control_events]
        self.tail = excess >= -TIE_TOLERANCE
        #: The other outcomes whose statistic equals the observed one.
        self.ties = abs(excess) <= TIE_TOLERANCE
        self.ties[treated_events, control_events] = False

    def compute_probabilities(self, outcomes: np.ndarray, control_risks: np.ndarray) -> np.ndarray:
        """Return the probability of the mask `outcomes` at each of `control_risks`."""
        risks = np.reshape(control_risks, (-1, 1))
        treated_pmf = binom.pmf(np.arange(self._treated + 1), self._treated, self._get_treated_risk(risks))
        return (treated_pmf @ outcomes * binom.pmf(np.arange(self._controls + 1), self._controls, risks)).sum(axis=1)

    def maximize_probability(self, outcomes: np.ndarray, grid_size: int = _GRID_SIZE) -> float:
        return float(self.compute_probabilities(outcomes, np.linspace(*self._control_range, grid_size)).max())

    def _get_treated_risk(self, control_risk: np.ndarray) -> np.ndarray:
        return np.clip(self._slope * control_risk + self._intercept, 0, 1)

    def _compute_scores(self) -> np.ndarray:
        """Return Farrington and Manning's statistic, with the constrained risks found by bisection."""
        m, c = self._treated, self._controls
        a, b = np.indices((m + 1, c + 1))
        lower, upper = (np.full(a.shape, float(end)) for end in self._control_range)
        for _ in range(_BISECTION_STEPS):
            q0 = (lower + upper) / 2
            q1 = self._get_treated_risk(q0)
            is_rising = self._slope * _compute_derivative(a, m, q1) + _compute_derivative(b, c, q0) > 0
            lower, upper = np.where(is_rising, q0, lower), np.where(is_rising, upper, q0)
        variance = q1 * (1 - q1) / m + self._slope**2 * q0 * (1 - q0) / c
        distance = a / m - self._slope * b / c - self._intercept
        return distance / np.sqrt(np.maximum(variance, 1e-300))


def _compute_derivative(events: np.ndarray, size: int, risk: np.ndarray) -> np.ndarray:
    """Return the derivative of the binomial log-likelihood with respect to `risk`."""
    return events / np.maximum(risk, 1e-100) - (size - events) / np.maximum(1 - risk, 1e-100)
