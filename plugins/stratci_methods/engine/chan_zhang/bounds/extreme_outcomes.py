"""Which outcomes are extreme: for each treated estimate, the control estimates up to a limit."""

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.chan_zhang.statistic import ScoreStatistic
from stratci_methods.engine.numerics import Flags, Floats, Ints, expand_counts
from stratci_methods.engine.work import Task

_MAX_LISTED_OUTCOMES = 2500  # up to this many, computing T of all takes less time than bisection's overhead
_GUESS_POSITIONS = np.sin(np.linspace(0, np.pi / 2, 200)) ** 2


def count_extreme_outcomes(
    statistic: ScoreStatistic,
    treated: Floats,
    control: Floats,
    effects: Floats,
    thresholds: Floats,
    brackets: tuple[Ints, Ints] | None = None,
) -> Task[Ints]:
    """Count the ascending `control` estimates with which T reaches a threshold, by effect and by `treated` estimate.

    `effects` and `thresholds` are paired. `brackets` has the least and the greatest count, if those are known.
    """
    shape = len(effects), len(treated)
    low, high = (ends.flatten() for ends in brackets or (np.zeros(shape, np.int64), np.full(shape, len(control))))

    def test_outcomes(indices: Ints, columns: Ints) -> Task[Flags]:
        tests, rows = np.divmod(indices, len(treated))
        yield costs.estimate_work(overhead=150, lookups=6 * len(indices))
        return statistic.compute_score(treated[rows], control[columns], effects[tests]) >= thresholds[tests]

    # T falls as the control estimate rises, so bisection finds each count. It first probes both sides of a guess.
    active = np.flatnonzero(low < high)
    guesses = None
    while (high[active] - low[active]).sum() > _MAX_LISTED_OUTCOMES + len(active):
        if guesses is None:
            guesses = _guess_counts(statistic, treated, control, effects, thresholds).ravel()
            probes, is_first = np.clip(guesses[active], low[active], high[active] - 1), True
        is_extreme = yield from test_outcomes(active, probes)
        low[active[is_extreme]], high[active[~is_extreme]] = probes[is_extreme] + 1, probes[~is_extreme]
        is_open = low[active] < high[active]
        active = active[is_open]
        probes = (probes + 2 * is_extreme - 1)[is_open] if is_first else (low[active] + high[active]) // 2
        is_first = False
    if len(active):
        indices, offsets = expand_counts(high[active] - low[active])
        indices = active[indices]
        is_extreme = yield from test_outcomes(indices, low[indices] + offsets)
        low += np.bincount(indices[is_extreme], minlength=len(low))
    return low.reshape(shape)


def _guess_counts(
    statistic: ScoreStatistic, treated: Floats, control: Floats, effects: Floats, thresholds: Floats
) -> Ints:
    """Interpolate between points of the boundary of the extreme outcomes."""
    line = statistic.get_line(effects[:, None])
    xs, ys = statistic.compute_boundary(line, thresholds[:, None], _GUESS_POSITIONS)
    xs = np.maximum.accumulate(xs, axis=1)
    limits = [np.interp(treated, x, y, left=-1.0, right=2.0) for x, y in zip(xs, ys, strict=True)]
    return control.searchsorted(limits)
