"""Each method's width on a trial, as a multiple of Mantel-Haenszel's."""

import math
import time
from collections import deque
from dataclasses import dataclass

from stratci_sdk import Estimand
from stratci_sdk.analysis import run_analysis
from stratci_sdk.request import Request

REFERENCE_METHOD = "cmh"
METHODS = {
    Estimand.RISK_DIFFERENCE: ("spt", "rspt", "cpt", "ws", "esi", "wald", "mn"),
    Estimand.RISK_RATIO: ("spt", "rspt", "ws", "esi", "mn"),
}


@dataclass(frozen=True)
class TimedInterval:
    """`inner` is None without a witness."""

    interval: tuple
    inner: tuple | None
    settled: bool
    seconds: float


@dataclass(frozen=True)
class WidthRatio:
    """More effort cannot bring `multiple` below `min_multiple`, which is None without a witness."""

    multiple: float
    min_multiple: float | None
    settled: bool
    excludes_no_effect: bool


def analyse_trial(trial, method, estimand):
    """Return the interval at the default effort, stopping as soon as its ends are settled."""
    started = time.process_time()
    last = deque(run_analysis(Request(trial, method, estimand), enough=lambda update: update.settled), maxlen=1).pop()
    return TimedInterval(
        tuple(last.interval), last.inner and tuple(last.inner), last.settled, time.process_time() - started
    )


def compute_width(interval, estimand):
    """Return the width of `interval`, on the log scale for a ratio."""
    lower, upper = interval
    if estimand == Estimand.RISK_DIFFERENCE:
        return upper - lower
    return math.log(upper / lower) if lower else math.inf


def excludes_no_effect(interval, estimand):
    return not interval[0] <= (1 if estimand == Estimand.RISK_RATIO else 0) <= interval[1]


def compute_width_ratio(result, reference, estimand):
    unit = compute_width(reference.interval, estimand)
    min_multiple = result.inner and compute_width(result.inner, estimand) / unit
    multiple = compute_width(result.interval, estimand) / unit
    return WidthRatio(multiple, min_multiple, result.settled, excludes_no_effect(result.interval, estimand))
