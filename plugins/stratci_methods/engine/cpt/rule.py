"""A combiner at one level, in the form that the search needs: scores below +inf, whose sum must pass a threshold."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Protocol

import numpy as np

from stratci_methods.engine.numerics import Floats
from stratci_sdk import Combiner

_MIN_SCORE = -1e9
_ANY_FAILURE = -1e-7  # a threshold for scores that are 0 or -inf
_PROBE_LOG_P_VALUES = np.append(-np.geomspace(100, 1e-6, 200), 0.0)


class Scores(Protocol):
    """The part of a `Rule` that a curve uses."""

    @property
    def is_unbounded(self) -> bool: ...

    def score_upper(self, log_p_values: Floats) -> Floats: ...

    def score_lower(self, log_p_values: Floats) -> Floats: ...


class Rule:
    """`log_floors` bound each stratum's log P-values from below.

    Scores are capped where one alone passes the threshold, whatever the others are, which avoids inf - inf. When the
    least score decides, a stratum scores 0 if it passes and -inf if not.
    """

    def __init__(self, combiner: Combiner, alpha: Fraction, log_floors: Sequence[float]) -> None:
        self._combiner, self._alpha, self._stratum_count = combiner, alpha, len(log_floors)
        self.uses_least_score = combiner.uses_least_score
        threshold = combiner.threshold(alpha, self._stratum_count)
        if not math.isfinite(threshold):
            raise ValueError(f"the combiner's threshold is {threshold}, not a finite number")
        self._thresholds = _bracket_threshold(threshold)
        self.drop_threshold, self.keep_threshold = (
            _bracket_threshold(_ANY_FAILURE) if self.uses_least_score else self._thresholds
        )
        self._min_score = np.fmax(_compute_scores(self._combiner, np.array([min(log_floors)]))[0], _MIN_SCORE)
        self.cap = max(threshold, 0.0) + 1 - self._stratum_count * min(float(self._min_score), 0.0)
        #: Whether a single P-value of 1 keeps a split.
        self.is_unbounded = not self.uses_least_score and not _compute_scores(self._combiner, np.zeros(1))[0] < math.inf

    def score_upper(self, log_p_values: Floats) -> Floats:
        """Return the scores of `log_p_values` for dropping. NaN counts as the highest score."""
        scores = _compute_scores(self._combiner, log_p_values)
        if self.uses_least_score:
            return np.where(scores <= self._thresholds[0], -np.inf, 0.0)
        return np.asarray(np.maximum(np.fmin(scores, self.cap), self._min_score))

    def score_lower(self, log_p_values: Floats) -> Floats:
        """Return the scores of `log_p_values` for keeping. NaN counts as the lowest score."""
        scores = _compute_scores(self._combiner, log_p_values)
        if self.uses_least_score:
            return np.where(scores > self._thresholds[1], 0.0, -np.inf)
        return np.asarray(np.minimum(np.fmax(scores, -np.inf), self.cap))

    def break_tie(self, p_values: Sequence[Fraction]) -> bool | None:
        """Return whether the exact `p_values` pass, or None if unknown. A single P-value stands for every stratum's."""
        return self._combiner.break_tie(list(p_values) * (self._stratum_count // len(p_values)), self._alpha)


def check_combiner(combiner: Combiner) -> None:
    """Raise ValueError if `combiner` returns NaN or decreasing scores, which would silently distort the interval."""
    scores = _compute_scores(combiner, _PROBE_LOG_P_VALUES)
    if np.isnan(scores).any():
        raise ValueError(f"the combiner returned NaN for P = {math.exp(_PROBE_LOG_P_VALUES[np.isnan(scores)][-1]):.3g}")
    if ((scores[1:] < scores[:-1]) & ~np.isclose(scores[1:], scores[:-1])).any():
        raise ValueError("the combiner's scores fall as P rises")


def _compute_scores(combiner: Combiner, log_p_values: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = np.asarray(combiner.scores(np.minimum(log_p_values, 0.0)), dtype=float)
    if scores.shape != np.shape(log_p_values):
        raise ValueError(f"the combiner returned the shape {scores.shape}, not {np.shape(log_p_values)}")
    return scores


def _bracket_threshold(threshold: float) -> tuple[float, float]:
    """Return the thresholds for dropping and for keeping, which allow for rounding in a sum of scores."""
    allowance = 1e-10 * (1 + abs(threshold))
    return threshold - allowance, threshold + allowance
