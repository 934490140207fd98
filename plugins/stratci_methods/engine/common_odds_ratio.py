"""The distribution of S, the treated events of all strata, given each stratum's number of events.

It depends only on theta, the logarithm of the common odds ratio. s is the value seen. docs/methods.md has the
definitions, under "The odds ratio".
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from stratci_methods.engine import costs
from stratci_methods.engine.numerics import Floats, compute_log_binomial, expand_counts
from stratci_methods.engine.work import Task
from stratci_sdk import Stratum

_NEGLIGIBLE = 1e-40  # a probability; a few million are left out, of a tail that is above 1e-4
_PRECISION = 1e-11  # in theta


class TreatedEvents:
    """Every value that each stratum's treated events can have, less the one seen, with the log of its coefficient."""

    def __init__(self, strata: Sequence[Stratum]) -> None:
        counts = [(s.treated_events, s.treated_total, s.control_events, s.control_total) for s in strata]
        e1, m, e0, c = np.array(counts, dtype=np.int64).T
        below, above = np.minimum(e1, c - e0), np.minimum(e0, m - e1)
        self.can_be_less, self.can_be_more = bool(below.any()), bool(above.any())
        self.subjects = int((m + c).sum())
        self._sizes = below + above + 1
        self._starts = np.cumsum(self._sizes) - self._sizes
        k, positions = expand_counts(self._sizes)
        self._seen = self._starts + below
        excess = positions - below[k]
        logs = compute_log_binomial(m[k], e1[k] + excess) + compute_log_binomial(c[k], e0[k] - excess)
        self._excess, self._logs = excess.astype(float), logs - logs[self._seen][k]
        self.work = costs.estimate_work(overhead=60, lookups=len(excess))

    def solve_for_mean(self, excess: float) -> Task[float]:
        """Return the theta at which the mean of S is s + `excess`, which must lie strictly inside its range."""
        return self.find_root(lambda theta: float(self._compute_probabilities(theta)[0] @ self._excess) - excess, 0.0)

    def compute_log_likelihood(self, theta: float) -> float:
        """Return the log likelihood at `theta` of the treated events observed in each stratum."""
        return self._compute_probabilities(theta)[1]

    def compute_distribution(self, theta: float) -> Task[tuple[int, Floats]]:
        """Return the minimum value of S - s that is not negligible at `theta`, and the probabilities from there up."""
        pieces = np.split(self._compute_probabilities(theta)[0], self._starts[1:])
        yield self.work
        queue: deque[tuple[int, Floats]] = deque()
        for first, piece in zip(self._excess[self._starts], pieces, strict=True):
            queue.append(_trim_negligible(int(first), piece))
            yield costs.estimate_work(overhead=8)
        while len(queue) > 1:  # direct sums of positive terms, which keep their relative precision as an FFT does not
            (first, left), (second, right) = queue.popleft(), queue.popleft()
            queue.append(_trim_negligible(first + second, np.convolve(left, right)))
            yield costs.estimate_work(overhead=8, products=len(left) * len(right))
        return queue[0]

    def find_root(self, rising: Callable[[float], float], start: float) -> Task[float]:
        """Return a theta at which `rising` is at most 0, just below one at which it is not, by the Illinois method."""
        near, at_near = start, rising(start)
        step = (-2 if at_near > 0 else 2) / math.sqrt(self.subjects)
        while ((at_far := rising(far := near + step)) > 0) == (at_near > 0):
            near, at_near, step = far, at_far, 3 * step
            yield self.work
        while abs(far - near) > _PRECISION:
            yield self.work
            secant = far - at_far * (far - near) / (at_far - at_near)
            middle = min(max(secant, min(near, far) + _PRECISION / 3), max(near, far) - _PRECISION / 3)
            at_middle = rising(middle)
            near, at_near = (near, at_near / 2) if (at_middle > 0) == (at_far > 0) else (far, at_far)
            far, at_far = middle, at_middle
        return min(near, far)

    def _compute_probabilities(self, theta: float) -> tuple[Floats, float]:
        logs = self._logs + theta * self._excess
        logs -= np.repeat(np.maximum.reduceat(logs, self._starts), self._sizes)
        terms = np.exp(logs, where=logs > -200, out=np.zeros_like(logs))
        sums = np.add.reduceat(terms, self._starts)
        return terms / np.repeat(sums, self._sizes), float((logs[self._seen] - np.log(sums)).sum())


def _trim_negligible(first: int, probabilities: Floats) -> tuple[int, Floats]:
    (kept,) = (probabilities > _NEGLIGIBLE).nonzero()
    return first + int(kept[0]), probabilities[kept[0] : kept[-1] + 1]


@dataclass(frozen=True)
class UpperTail:
    """Pr(S >= s) at every theta, from one distribution of S: that at `centre`, whose mean is s - 1/2.

    Moving theta multiplies Pr(S = s + j) by exp(j * move) and by the likelihood ratio. Of the two sides of s - 1/2,
    the one that loses probability is summed: its factors fall away from s, so what was trimmed stays negligible.
    """

    events: TreatedEvents
    centre: float
    log_likelihood: float
    #: At the centre, the probabilities of s, s + 1 and so on; and of s - 1, s - 2 and so on.
    upward: Floats
    downward: Floats

    @classmethod
    def from_events(cls, events: TreatedEvents) -> Task["UpperTail"]:
        centre = yield from events.solve_for_mean(-0.5)
        first, probabilities = yield from events.compute_distribution(centre)
        upward, downward = probabilities[-first:], probabilities[:-first][::-1]
        return cls(events, centre, events.compute_log_likelihood(centre), upward, downward)

    @property
    def allowance(self) -> float:
        """More than the rounding error of `compute_log_odds`.

        S is convolved from positive terms, and reweighted in logarithms. A tail's log odds then err by less than
        1e-12 (N + 10) for N subjects, mainly from the log binomial coefficients. That is taken off the log odds of
        alpha/2. Their slope in log psi is at least 1, so an end moves by no larger a fraction of itself.
        """
        return 1e-12 * (self.events.subjects + 10)

    def compute_log_odds(self, theta: float) -> float:
        """Return the log odds of S >= s at `theta`. Its slope is E(S | S >= s) - E(S | S < s), which is at least 1."""
        move = theta - self.centre
        side = self.downward if move > 0 else self.upward
        log_tail = math.log(side @ np.exp(-abs(move) * np.arange(len(side)))) - max(move, 0)
        log_tail += self.events.compute_log_likelihood(theta) - self.log_likelihood
        log_odds = log_tail - math.log1p(-math.exp(log_tail))
        return -log_odds if move > 0 else log_odds

    def find_lower_limit(self, alpha: Fraction) -> Task[float]:
        """Return a theta up to which the tail is certain to be below `alpha`."""
        target = compute_logit(alpha) - self.allowance
        return self.events.find_root(lambda theta: self.compute_log_odds(theta) - target, self.centre)


def compute_logit(p: Fraction) -> float:
    """Return log(`p` / (1 - `p`)), from integers, since 1 - `p` can be too small for a float."""
    return math.log(p.numerator) - math.log(p.denominator - p.numerator)
