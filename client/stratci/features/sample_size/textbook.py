"""The size and power that the usual large-sample formula gives, with no continuity correction.

A score statistic is taken as normal. Its critical value uses the variance at the constrained maximum likelihood
estimates on the margin, and its power the variance at the true risks. For one stratum that is Farrington and Manning's
formula (1990). Strata are added with Mantel-Haenszel weights, which at no effect gives Woolson, Bean and Rojas's
formula (1986) for Cochran's test.

Missing outcomes enter as they do in the analysis: a policy that fills them in moves the risks, and `exclude` leaves
fewer subjects. Of two sides, only that of the true effect counts.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from stratci.features.sample_size.design import TrialDesign
from stratci.features.sample_size.outcomes import Floats
from stratci_sdk.estimands import Estimand
from stratci_sdk.request import Alternative

_NORMAL = NormalDist()
_BISECTION_STEPS = 50
_SCORE_TOLERANCE = 1e-12  # a mean score below this is an effect that lies on the margin


class _ScoreMoments(NamedTuple):
    """The score of one subject. For n subjects the mean scales by n, and the deviations by its square root."""

    #: Positive if the true effect is on the side that is claimed.
    mean: float
    #: The value to exceed: the normal quantile times the standard deviation on the margin.
    critical: float
    #: At the true risks.
    deviation: float


def get_textbook_name(design: TrialDesign) -> str:
    has_margin = design.margin != design.test.scale.no_effect
    if design.test.estimand == Estimand.ODDS_RATIO:
        return "Miettinen-Nurminen" if has_margin else "Mantel-Haenszel"
    if len(design.strata) == 1:
        return "Farrington-Manning"
    return "stratified Farrington-Manning" if has_margin else "Mantel-Haenszel"


def compute_textbook_size(design: TrialDesign, power: float) -> float:
    """Return the unrounded subjects needed for `power`; infinity if the analysed effect contradicts the claim."""
    score = _compute_score_moments(design)
    if score.mean < _SCORE_TOLERANCE:
        return math.inf
    threshold = max(0.0, score.critical + _NORMAL.inv_cdf(power) * score.deviation)
    return (threshold / score.mean) ** 2 / design.analysed_share


def compute_textbook_power(design: TrialDesign, subjects: float) -> float:
    score = _compute_score_moments(design)
    excess = score.mean * math.sqrt(subjects * design.analysed_share) - score.critical
    return _NORMAL.cdf(excess / score.deviation) if score.deviation else float(excess > _SCORE_TOLERANCE)


def _compute_score_moments(design: TrialDesign) -> _ScoreMoments:
    """Return the moments of the score. In each stratum it is linear in the observed risks, and 0 at the fitted."""
    shares, *rates = np.array([stratum[1:] for stratum in design.analysed_strata], dtype=float).T
    risks, arms = np.array(rates), np.array([[design.ratio], [1.0]]) / (1 + design.ratio)
    fitted = fit_constrained_risks(design, risks, arms)
    if design.test.estimand == Estimand.ODDS_RATIO:
        # The treated events, less those expected given the stratum's total.
        variances = arms * fitted * (1 - fitted)
        slopes = arms * variances[::-1] / variances.sum(axis=0) * [[1], [-1]]
    else:
        slopes = np.array([[1.0], [-1.0 if design.test.scale.is_additive else -design.margin]])

    def compute_deviation(arm_risks: Floats) -> float:
        return math.sqrt(np.sum(shares * slopes**2 * arm_risks * (1 - arm_risks) / arms))

    mean = float(np.sum(shares * slopes * (risks - fitted)))
    critical = -_NORMAL.inv_cdf(float(design.test.alpha)) * compute_deviation(fitted)
    sign = 1 if design.test.alternative == Alternative.GREATER else -1
    return _ScoreMoments(sign * mean, critical, compute_deviation(risks))


def fit_constrained_risks(design: TrialDesign, risks: Floats, arms: Floats) -> Floats:
    """Return the maximum likelihood fit to `risks` whose effect is the margin, by arm and stratum.

    The log likelihood is concave in the control risk, or for an odds ratio in its log odds, so bisection suffices.
    """
    margin, estimand = design.margin, design.test.estimand

    def apply_constraint(control: Floats) -> tuple[Floats, Floats | float]:
        """Return both risks, and the derivative of the treated risk with respect to `control`."""
        if estimand == Estimand.RISK_DIFFERENCE:
            return np.array([control + margin, control]), 1.0
        if estimand == Estimand.RISK_RATIO:
            return np.array([control * margin, control]), margin
        divisor = 1 - control + control * margin
        return np.array([control * margin / divisor, control]), margin / divisor**2

    lower, upper = 0.0, 1.0
    if estimand == Estimand.RISK_DIFFERENCE:
        lower, upper = max(0.0, -margin), min(1.0, 1 - margin)
    elif estimand == Estimand.RISK_RATIO:
        upper = min(1.0, 1 / margin)
    control, step = np.full(risks.shape[1], (lower + upper) / 2), (upper - lower) / 2
    for _ in range(_BISECTION_STEPS):
        fitted, slope = apply_constraint(control)
        # Each arm's derivative, times both arms' variances so that nothing is divided by 0.
        treated_term, control_term = arms * (risks - fitted) * (fitted * (1 - fitted))[::-1]
        step /= 2
        control = control + step * np.sign(slope * treated_term + control_term)
    return np.clip(apply_constraint(control)[0], 0, 1)
