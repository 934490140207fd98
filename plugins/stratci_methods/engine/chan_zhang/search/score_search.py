"""What the searches by the score statistic share: the statistic, the first bound, and the first division of effects."""

import math
from statistics import NormalDist

import numpy as np

from stratci_methods.engine.chan_zhang.bounds.p_value import bound_p_value
from stratci_methods.engine.chan_zhang.statistic import DifferenceScore, RatioScore, ScoreStatistic
from stratci_methods.engine.numerics import Floats, sort_unique
from stratci_methods.engine.population.bounds.p_value import ArmBinomials, PValueBounds, build_binomials
from stratci_methods.engine.population.model import ArmComparison, RatioComparison
from stratci_methods.engine.population.search.lower_end import LowerEndSearch
from stratci_methods.engine.work import Task

# Distances of the first edges from the expected end, in standard errors.
_DISTANCES_BELOW = np.append(0, 0.05 * 1.9 ** np.arange(30))
_DISTANCES_ABOVE = np.array([0.05, 0.2, 0.8])
_MARGIN_EXCESS = 1e-12
_GUESS_OFFSETS = np.linspace(-2, 3, 11)


def create_statistic(comparison: ArmComparison) -> ScoreStatistic:
    return (RatioScore if isinstance(comparison, RatioComparison) else DifferenceScore)(*comparison.arms)


class ScoreSearch(LowerEndSearch):
    """Divides the effects into *slabs*, and each slab into cells by position.

    If `max_level` is set, the search is for the P-value of `margin`. It raises `level` until no cell is left, and gives
    up at `max_level`. `witnessed_p_value` is the greatest P-value that it has found at or below the margin.
    """

    max_level = 0.0
    witnessed_p_value = 0.0
    #: The search stops at a witness whose effect is at most this.
    sufficient_effect = -math.inf

    def __init__(self, comparison: ArmComparison, level: float, margin: float | None = None) -> None:
        super().__init__(comparison, level, margin)
        self.statistic = create_statistic(comparison)

    @property
    def seeks_p_value(self) -> bool:
        return self.max_level > 0

    @property
    def should_stop(self) -> bool:
        return self.is_decided or self.inner <= self.sufficient_effect or 0 < self.max_level <= self.level

    @property
    def ceiling(self) -> float:
        """A witness can lie at the ceiling, so it exceeds the margin by less than the tolerance for ties."""
        if self.margin is None:
            return self.inner
        return min(self.inner, self.comparison.decrease_effect(self.margin, -_MARGIN_EXCESS))

    @property
    def max_effect(self) -> float:
        """The greatest effect that needs a proof."""
        return min(self.ceiling, self.statistic.max_effect)

    def bound_p_value(self, treated: ArmBinomials, control: ArmBinomials) -> Task[PValueBounds]:
        return bound_p_value(self.statistic, treated, control)

    def test_risks(self, treated: Floats, control: Floats) -> Task[float]:
        """Return a lower bound on the P-value of the group risks, and make them the witness if they qualify."""
        arms = build_binomials(self.comparison, treated, control, self.level)
        p_value = (yield from self.bound_p_value(*arms)).lower
        effect = float(self.comparison.compute_effect(arms[0].risk, arms[1].risk))
        if p_value > self.level * (1 + 1e-7) and effect < self.inner:
            self.inner, self.witness = effect, (treated, control)
        return p_value

    def estimate_effect(self) -> tuple[float, float]:
        """Return a finite estimate and its standard error, on the unbounded scale."""
        risks = [(arm.estimate + arm.inverse_size / 2) / (1 + arm.inverse_size) for arm in self.statistic.arms]
        steps = [
            math.sqrt(risk * (1 - risk) * arm.inverse_size) * 1e-4
            for risk, arm in zip(risks, self.statistic.arms, strict=True)
        ]
        effects = self.comparison.compute_effect(
            risks[0] + np.array([0, steps[0], 0]), risks[1] + np.array([0, 0, steps[1]])
        )
        estimate, first, second = self.statistic.to_unbounded(effects).tolist()
        return estimate, math.hypot(first - estimate, second - estimate) * 1e4

    def convert_errors(self, error_count: float) -> float:
        """Return the distance on the estimand's scale of `error_count` standard errors, at the estimate."""
        estimate, error = self.estimate_effect()
        effects = self.statistic.from_unbounded(np.array([estimate, estimate + error_count * error]))
        return float(self.comparison.compute_distance(*effects))

    def guess_end(self) -> tuple[float, float]:
        """Return the end if T were normal, and a standard error, on the unbounded scale."""
        statistic, (estimate, error) = self.statistic, self.estimate_effect()
        quantile, highest = -NormalDist().inv_cdf(self.level), float(statistic.to_unbounded(self.max_effect))
        grid = np.maximum(estimate - error * (quantile + _GUESS_OFFSETS), statistic.to_unbounded(statistic.min_effect))
        scores = statistic.compute_observed_score(statistic.from_unbounded(np.minimum(grid, highest)))
        return min(float(np.interp(quantile, scores, grid)), highest), error

    def _list_first_edges(self, min_distance: float = 0.0) -> Floats:
        """Return ascending effects from `outer` to `max_effect`, which are closest together near the expected end.

        Apart from that of no effect, none is within `min_distance` standard errors of it.
        """
        statistic, (expected, error) = self.statistic, self.guess_end()
        unit = error * (1 + 12 * math.sqrt(sum(arm.inverse_size for arm in statistic.arms)))  # the guess's accuracy
        values = np.append(expected - unit * _DISTANCES_BELOW, expected + unit * _DISTANCES_ABOVE)
        values = values[np.abs(values - expected) >= min_distance * error]
        edges = np.append(statistic.from_unbounded(np.maximum(values, -200.0)), statistic.no_effect)
        first = max(self.outer, statistic.min_effect)
        inside = edges[(edges > first) & (edges < self.max_effect - 1e-6 * error * abs(self.max_effect))]
        return sort_unique(np.concatenate([[first], inside, [self.max_effect]]))
