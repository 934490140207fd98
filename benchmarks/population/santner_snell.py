"""Santner and Snell's interval for the difference in one table, which orders outcomes by the observed difference."""

from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import comb, xlog1py, xlogy

#: Where the control risk is tried, as shares of its range. A grid can only make this comparator look narrower.
_GRID = np.linspace(0, 1, 101)


@cache
def compute_santner_snell(row, alpha):
    return _find_lower_end(*row, alpha / 2), -_find_lower_end(*row[2:], *row[:2], alpha / 2)


def compute_binomial_pmf(size, risks):
    """Return the probabilities of 0 to `size` events, in a row for each of `risks`."""
    events, risks = np.arange(size + 1), risks[:, None]
    return comb(size, events) * np.exp(xlogy(events, risks) + xlog1py(size - events, -risks))


def _find_lower_end(treated_events, treated, control_events, controls, level):
    """Return the effect at which the supremum of the tail probability equals `level`.

    The tail rises with the treated risk and falls with the control risk, so its supremum rises with the effect.
    """
    differences = np.subtract.outer(np.arange(treated + 1) * controls, np.arange(controls + 1) * treated)
    in_tail = (differences >= differences[treated_events, control_events]).astype(float)

    def compute_excess(effect):
        risks = max(0, -effect) + (1 - abs(effect)) * _GRID
        probabilities = (
            compute_binomial_pmf(treated, np.clip(risks + effect, 0, 1)),
            compute_binomial_pmf(controls, np.clip(risks, 0, 1)),
        )
        return (probabilities[0] @ in_tail * probabilities[1]).sum(axis=1).max() - level

    return -1.0 if in_tail.all() else brentq(compute_excess, -1, 1, xtol=1e-6)
