"""What the variance alone says about the generating function E exp(sX).

X is a sum of independent parts. The proofs call each a stratum, and the parts of one shape a design.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stratci_methods.engine.numerics import Complexes, Floats
from stratci_methods.engine.tail_bounds.chernoff import bound_log_mgf_rate
from stratci_methods.engine.tail_bounds.shells import Expansion

_FLOAT32_ALLOWANCE = 2e-6  # in sin x / x: sixteen units in the last place


@dataclass(frozen=True)
class Profile:
    """The designs, from the longest of the `spans` down, with `caps` on the variance that each can carry.

    A part's variance is a sum, over pairs of its terms, of their squared difference or *gap*. `gaps` holds the range of
    each kind of gap, by design, and `gap_caps` the most variance that each kind can carry in all. A unit of variance
    with gap h lowers log |E exp(iuX)| by at least `pairing` * 2 sin^2(uh/2) / h^2.
    """

    spans: Floats
    caps: Floats
    skews: Floats  # |third cumulant| <= skew * variance
    pairing: Floats
    gaps: tuple[Floats, Floats]
    gap_caps: Floats

    @property
    def span(self) -> float:
        return float(self.spans[0])

    @property
    def relative_skew(self) -> float:
        return float(self.skews.max()) / self.span

    def merge_designs(self, count: int) -> Profile:
        """A profile with at most `count` designs, each the worst case of the adjacent designs that it replaces.

        Proofs, "The pairing inequality", under "Many designs".

        Strata may be pooled, with their caps added, their largest span and skewness, their minimum n / max(m, c), and a
        range for each gap. Between consecutive zeros |sin x / x| has one peak, so a range's slowest rate is at one of
        its ends, or is 0 if it holds a zero.
        """
        if len(self.spans) <= count:
            return self
        starts = np.arange(count) * len(self.spans) // count
        gaps = np.minimum.reduceat(self.gaps[0], starts), np.maximum.reduceat(self.gaps[1], starts)
        caps, skews = np.add.reduceat(self.caps, starts), np.maximum.reduceat(self.skews, starts)
        return Profile(self.spans[starts], caps, skews, np.minimum.reduceat(self.pairing, starts), gaps, self.gap_caps)

    def bound_third_cumulant(self, variances: Floats) -> Floats:
        """Bounds |k3| when V is at most each variance. Proofs, "Scores": a stratum's |1 - 2m/n| A is its `skews`.

        In a stratum, |third cumulant| <= |1 - 2m/n| A variance.

        Proof. Let h = max d and S = sum d^2. Expanding sum (h - d) (d + S/(n h))^2 >= 0 gives
        sum d^3 <= h S - S^2/(n h). The other deviations sum to -h, so S >= h^2 n/(n - 1); also h <= A (n - 1)/n. Hence
        sum d^3 <= S A (n - 2)/n. Repeat with -d. When n = 2 the distribution is symmetric.
        """
        order = np.argsort(-self.skews, kind="stable")
        return allocate_greedily(variances, self.caps[order]) @ self.skews[order]

    def bound_log_modulus(self, variances: Floats, frequencies: Floats) -> Floats:
        """Bounds log |E exp(iuX)| when Var X is at least each variance. By variance and frequency.

        Each unit of variance shrinks the modulus at a rate set by its stratum and its kind of pair. The worst case
        fills the slowest rates first; the variance can be divided by stratum or by kind, and both bounds hold.

        Proofs, "The pairing inequality": u is a frequency, h a gap, and n / (2 max(m, c)) is `pairing`.

        Allowance: the decay is reduced by 1e-7 of itself.
        """
        rates = _bound_decay_rates(*self.gaps, frequencies) * self.pairing[:, None]
        by_design, low = rates.min(axis=0), np.flatnonzero(frequencies * self.spans[-1] < np.pi)
        angles = np.outer(self.spans, frequencies[low])
        coin_rates = np.where(angles < np.pi, 2 * (np.sin(angles / 2) / self.spans[:, None]) ** 2, 0.0)
        by_design[:, low] = np.maximum(by_design[:, low], coin_rates)
        by_kind = np.broadcast_to(rates.min(axis=1), (len(self.gap_caps), len(frequencies)))
        by_stratum = minimize_decay(variances, by_design.T, self.caps)
        return -np.maximum(by_stratum, minimize_decay(variances, by_kind.T, self.gap_caps))

    def enclose_log_function(self, variances: Floats, frequencies: Floats) -> Expansion:
        """Encloses log E exp(iuX) less its terms in V and k3, for u A < pi, when V is at most each variance.

        Proofs, "Imaginary arguments": y = u A is `angles`. The real part lies from -`below` to `above`, and `phase`
        bounds |R|. Long spans have the largest remainders, so they are allocated the variance first.

        With h = y/2 and T = tan h, |R| <= 0.077 y^2 T^3.

        Proof. With b = q - p, R = 4 (b h - arctan(b T))/(1 - b^2) + 4 b h^3/3, and
        dR/dh = 4 b (h^2 - T^2/(1 + b^2 T^2)). The bracket is at most h^2 - sin^2 h <= h^4/3. Because T^2 - h^2 <= h^2
        T^2, it is at least -(1 - b^2) h^2 T^2. As |b| (1 - b^2) < 0.385, |dR/dh| <= 1.54 h^2 T^2. Since T/h increases,
        |R| <= 1.54 h^3 T^2/5 <= 0.077 y^2 T^3.
        """
        angles = np.outer(self.spans, frequencies)
        portions = allocate_greedily(variances, self.caps) / self.spans**2
        above = portions @ (angles**2 / 2 - 2 * np.sin(angles / 2) ** 2)
        below = portions @ (-2 * np.log1p(-(np.sin(angles / 2) ** 2)) - angles**2 / 2)
        phase = portions @ (0.077 * angles**2 * np.tan(angles / 2) ** 3)
        return Expansion((above - below) / 2 + 0j, np.hypot((above + below) / 2, phase))

    def bound_tilted_log_modulus(self, edges: Floats, nodes: Complexes) -> Floats:
        """Bounds log |E exp(sX)| in each shell between consecutive edges, for |Im s| * span < pi.

        Proofs, "Complex arguments": s is a node, |x| is `real` and y is `angle`.
        """
        real, angle = np.abs(nodes.real) * self.span, nodes.imag * self.span
        decay = np.exp(-real) * 2 * np.sin(angle / 2) ** 2
        rates = (bound_log_mgf_rate(real, self.relative_skew) - decay) / self.span**2
        return np.asarray(np.maximum(np.outer(edges[:-1], rates), np.outer(edges[1:], rates)))

    def enclose_tilted_log_function(self, edges: Floats, nodes: Complexes) -> Expansion:
        """Encloses log E exp(sX) less its terms in V and k3, in each shell, for |Im s| A < pi.

        Proofs, "Complex arguments": z = A s, B is `secant_squared`, M is `fifth_derivative`, r is `radius`, and
        `scaled_variance` is W / A^2, where W is the shell's top variance.

        Proof. Let z = x + iy. The fourth derivative of g_p at 0 is 1 - 6 p q, which is within 3/4 of 1/4. With
        P = p e^z/(q + p e^z) and Q = 1 - P, the fifth is (P Q/(p q)) (Q - P) (1 - 12 P Q). With v = (z + log(p/q))/2,
        P Q = 1/(4 cosh^2 v) and P - Q = tanh v. Now |cosh v| >= cosh(Re v) cos(y/2), so |P Q| <= p'q' B, which is at
        most B/4 and at most p q e^|x| B. Also |tanh v| <= max(1, |tan(y/2)|). So M bounds the fifth derivative. It only
        grows from 0 to z, so by Taylor's theorem

            | g_p(z) - z^2/2 - (q - p) z^3/6 - z^4/96 |  <=  r = |z|^4/32 + M |z|^5/120.

        Averaging over the coin representation gives the enclosure with V in place of W, since the mean of q - p is
        k3/(A V). Moving the centre from V to W adds at most (W - V) |z|^4/(96 A^2). Since r >= |z|^4/32, that is within
        the (W - V) r/A^2 by which the radius grows.
        """
        z = nodes * self.span
        secant_squared = 1 / np.cos(z.imag / 2) ** 2
        fifth_derivative = np.exp(np.abs(z.real)) * secant_squared * (1 + 3 * secant_squared)
        fifth_derivative *= np.maximum(1.0, np.abs(np.tan(z.imag / 2)))
        radius = np.abs(z) ** 4 / 32 + fifth_derivative * np.abs(z) ** 5 / 120
        scaled_variance = edges[1:] / self.span**2
        return Expansion(np.outer(scaled_variance, z**4 / 96), np.outer(scaled_variance, radius))


def allocate_greedily(amounts: Floats, caps: Floats) -> Floats:
    """Allocate each of `amounts` to `caps` in order, filling each before the next. By amount and cap."""
    return np.minimum(np.maximum(amounts[:, None] - (np.cumsum(caps) - caps), 0.0), caps)


def _bound_decay_rates(shortest: Floats, longest: Floats, frequencies: Floats) -> Floats:
    """A lower bound on 2 sin^2(uh/2) / h^2 for gaps h from `shortest` to `longest`. By kind, design and frequency.

    Kinds that are all alike, as they are with one arm, are given once.
    """
    kinds = 1 if all((gaps == gaps[:, :1]).all() for gaps in (shortest, longest)) else None
    angles = longest.T[:kinds, :, None] * (frequencies / 2)
    min_sinc = bound_sinc_below(angles)
    if shortest is not longest:  # |sin x / x| has one peak between consecutive zeros
        smallest = shortest.T[:kinds, :, None] * (frequencies / 2)
        same_lobe = np.floor(smallest / np.pi) == np.floor(angles / np.pi)
        min_sinc = np.minimum(min_sinc, bound_sinc_below(smallest)) * same_lobe
    return np.asarray(np.square(min_sinc, dtype=np.float64) * (frequencies**2 / 2))


def bound_sinc_below(angles: Floats) -> Floats:
    """A lower bound on |sin x / x| for each x >= 0 in `angles`, in single precision, which is many times faster.

    Allowance: rounding x moves the sine by at most 6e-8 x, and the sine and the quotient err by a few units in the last
    place of a number that is at most 1.
    """
    single = np.maximum(angles.astype(np.float32), 1e-10)
    return np.asarray(np.maximum(np.abs(np.sin(single)) / single - _FLOAT32_ALLOWANCE, 0.0))


def minimize_decay(variances: Floats, rates: Floats, caps: Floats) -> Floats:
    """The minimum sum of rate * portion over all allocations of each of `variances` within `caps`, by row of `rates`.

    This is convex and piecewise linear in the variance. One `interp` serves all rows, laid end to end.
    """
    order = np.argsort(rates, axis=1)
    portions = np.minimum(caps, variances.max())[order]
    start = np.zeros((len(rates), 1))
    filled = np.hstack([start, np.cumsum(portions, axis=1)])
    decay = np.hstack([start, np.cumsum(portions * np.take_along_axis(rates, order, axis=1), axis=1)])
    capacity = filled[:, -1].min()
    offsets = np.arange(len(rates))[:, None] * (2 * capacity + 1)
    queries = np.minimum(variances, capacity) + offsets
    return np.asarray(np.interp(queries, (filled + offsets).ravel(), decay.ravel()).T * (1 - 1e-7))
