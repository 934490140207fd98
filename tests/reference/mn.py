"""Miettinen and Nurminen's score statistic, with each likelihood maximized numerically instead of by formula."""

import math

from tests.reference.counts import select_randomized_strata


def compute_score(trial, difference=0.0, ratio=1.0):
    """For the hypothesis that the treated risk is `ratio` times the control risk, plus `difference`."""
    excess = variance = 0.0
    for counts in select_randomized_strata(trial):
        weight = counts.treated * counts.controls / counts.size
        seen = counts.treated_events / counts.treated - ratio * counts.control_events / counts.controls
        control = _maximize_likelihood(counts, difference, ratio)
        treated = ratio * control + difference
        spread = treated * (1 - treated) / counts.treated + ratio**2 * control * (1 - control) / counts.controls
        excess += weight * (seen - difference)
        variance += weight**2 * spread * counts.size / (counts.size - 1)
    return excess / math.sqrt(variance)


def _maximize_likelihood(counts, difference, ratio):
    """The log likelihood is concave, so its slope says on which side the maximum lies."""

    def compute_slope(events, total, risk):
        return events / risk - (total - events) / (1 - risk)

    low, high = max(0, -difference / ratio), min(1, (1 - difference) / ratio)
    for _ in range(40):
        control = (low + high) / 2
        of_treated = ratio * compute_slope(counts.treated_events, counts.treated, ratio * control + difference)
        is_rising = of_treated + compute_slope(counts.control_events, counts.controls, control) > 0
        low, high = (control, high) if is_rising else (low, control)
    return control
