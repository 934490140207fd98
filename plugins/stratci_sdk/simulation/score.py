"""What one analysis contributes to a simulation."""

from typing import NamedTuple

from stratci_sdk.request import Alternative
from stratci_sdk.update import Decision, Update


class Score(NamedTuple):
    covers: bool
    rejects: bool
    settled: bool
    width: float
    gap: float
    seconds: float


class Refusal(NamedTuple):
    """The method gave no interval for this outcome."""

    reason: str


def score_update(update: Update, true_value: float) -> Score:
    """Score `update` against `true_value`. A ratio's lengths are in logs; a one-sided width ends at `true_value`."""
    length = update.request.scale.measure_length
    (lower, upper), inner = update.interval, update.inner
    start = true_value if update.alternative == Alternative.LESS else lower
    stop = true_value if update.alternative == Alternative.GREATER else upper
    width = length(start, stop)
    gap = length(lower, upper) if inner is None else length(lower, inner.lower) + length(inner.upper, upper)
    if update.decision is None:
        rejects = not lower <= update.request.scale.no_effect <= upper
    else:
        rejects = update.decision == Decision.SHOWN
    return Score(lower <= true_value <= upper, rejects, update.settled, width, gap, update.progress.seconds)
