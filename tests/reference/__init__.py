"""The methods as slow, literal definitions in exact arithmetic. They share no code with the product.

A trial is read for its four counts per stratum and nothing else. Effects and intervals are in subjects, and alpha
is a `Fraction`.
"""

import math
from functools import partial

from tests.reference import arm_totals, cpt, spt, wald
from tests.reference.counts import estimate_effect, list_one_armed_effects

__all__ = [
    "METHODS",
    "arm_totals",
    "compute_interval",
    "compute_p_curve",
    "cpt",
    "estimate_effect",
    "find_kept_effects",
    "spt",
    "wald",
]

METHODS = ("wald", "esi", "ws", "cpt", "spt")

_CURVES = {"spt": spt.compute_p_curve, "cpt": cpt.compute_p_curve}


def compute_interval(method, trial, alpha):
    """Return the method's two-sided interval for the whole trial, as (lower, upper)."""
    lower, upper = _INTERVALS[method](trial, alpha)
    unknown = list_one_armed_effects(trial)
    return lower + unknown[0], upper + unknown[-1]


def compute_p_curve(method, trial):
    """Return the P-value of each possible effect of the whole trial, by `spt` or `cpt`."""
    curve = {}
    for effect, p_value in _CURVES[method](trial).items():
        for unknown in list_one_armed_effects(trial):
            curve[effect + unknown] = max(p_value, curve.get(effect + unknown, 0))
    return curve


def find_kept_effects(method, trial, alpha):
    return {effect for effect, p_value in compute_p_curve(method, trial).items() if p_value > alpha}


def _span_kept_effects(curve_of, trial, alpha):
    kept = [effect for effect, p_value in curve_of(trial).items() if p_value > alpha]
    if kept:
        return min(kept), max(kept)
    return math.floor(estimate_effect(trial)), math.ceil(estimate_effect(trial))


_INTERVALS = {
    "wald": wald.compute_interval,
    "esi": partial(arm_totals.compute_interval, "esi"),
    "ws": partial(arm_totals.compute_interval, "ws"),
    "cpt": partial(_span_kept_effects, cpt.compute_p_curve),
    "spt": partial(_span_kept_effects, spt.compute_p_curve),
}
