"""Finds the outcomes that a count statistic ranks at least as extreme as the observed one."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stratci_methods.engine import costs
from stratci_methods.engine.numerics import Flags, Ints
from stratci_methods.engine.work import Task
from stratci_sdk import Alternative, CountStatistic, Outcomes, Stratum

TOLERANCE = 1e-9  # relative; far above the rounding error of any sum here
_TIES_PER_STEP = 200


def convert_to_fractions(array: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(np.frompyfunc(Fraction, 1, 1)(array))


def validate_scores(scores: object, shape: tuple[int, ...]) -> NDArray[Any]:
    """Return `scores` as an array of `shape`. Reject NaN, which compares as least extreme and would drop effects."""
    array = np.asarray(scores)
    if array.shape != shape:
        raise ValueError(f"the statistic returned the shape {array.shape}, not {shape}")
    if (array != array).any():
        raise ValueError("the statistic returned NaN")
    return array if array.dtype == object else array.astype(float, copy=False)


class Ranking:
    """Events come as arrays with a row for each outcome and a column for each stratum."""

    def __init__(self, statistic: CountStatistic, strata: Sequence[Stratum], alternative: Alternative) -> None:
        self._statistic, self._alternative = statistic, alternative
        counts = [(s.treated_events, s.treated_total, s.control_events, s.control_total) for s in strata]
        self._observed_treated, self._treated, self._observed_control, self._controls = np.array(counts).T[:, None]
        #: The cost of one outcome, in microseconds.
        self.unit_microseconds = costs.estimate_outcome_time(len(strata))

    def screen_outcomes(self, treated: Ints, control: Ints, effect: int) -> tuple[Flags, Flags]:
        """Flag the outcomes that may be as extreme as observed, and those of them that floats cannot resolve."""
        scores = self._compute_scores(treated, control, effect, exact=False)
        observed = float(self._compute_scores(self._observed_treated, self._observed_control, effect, exact=False)[0])
        slack = TOLERANCE * (1 + abs(observed)) if np.isfinite(observed) else 0.0
        extreme = scores >= observed - slack
        return extreme, extreme & (scores < observed + slack) & self._statistic.exact

    def flag_extreme(self, treated: Ints, control: Ints, effect: int) -> Task[Flags]:
        """Flag the outcomes that are as extreme as observed, resolving ties in exact arithmetic."""
        extreme, close = self.screen_outcomes(treated, control, effect)
        yield costs.estimate_work(overhead=80 + self.unit_microseconds * len(extreme))
        if not close.any():
            return extreme
        observed = self._compute_scores(self._observed_treated, self._observed_control, effect, exact=True)[0]
        if observed == 0 and self._alternative == Alternative.TWO_SIDED and self._statistic.has_one_sided_form:
            return np.ones_like(extreme)
        ties, owners = np.unique(np.hstack([treated[close], control[close]]), axis=0, return_inverse=True)
        results = []
        for start in range(0, len(ties), _TIES_PER_STEP):
            some_treated, some_control = np.hsplit(ties[start : start + _TIES_PER_STEP], 2)
            results.append(self._compute_scores(some_treated, some_control, effect, exact=True) >= observed)
            yield costs.estimate_work(overhead=200 + 30 * some_treated.size)
        extreme[close] = np.concatenate(results)[owners.ravel()]
        return extreme

    def _compute_scores(self, treated: Ints, control: Ints, effect: int, *, exact: bool) -> NDArray[Any]:
        counts = treated, self._treated, control, self._controls
        # Column order makes sums over the few strata fast.
        arrays = (convert_to_fractions(a.astype(object)) if exact else a.astype(float, order="F") for a in counts)
        scores = validate_scores(self._statistic.of_counts(Outcomes(*arrays), effect), (len(treated),))
        if self._alternative == Alternative.TWO_SIDED:
            return np.abs(scores) if self._statistic.has_one_sided_form else scores
        return scores if self._alternative == Alternative.GREATER else -scores
