"""The stratified Newcombe interval, term by term as Yan and Su (2010) and the manual of SAS's PROC FREQ give it."""

from math import sqrt
from statistics import NormalDist


def compute_interval(rows, confidence):
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    weights = [m * c / (m + c) for _, m, _, c in rows]
    weights = [weight / sum(weights) for weight in weights]
    p1, l1, u1, k1 = _compute_arm_terms([(w, e / m, m) for w, (e, m, _, _) in zip(weights, rows, strict=True)], z)
    p0, l0, u0, k0 = _compute_arm_terms([(w, e / c, c) for w, (_, _, e, c) in zip(weights, rows, strict=True)], z)
    lower = p1 - p0 - z * sqrt(k1 * l1 * (1 - l1) + k0 * u0 * (1 - u0))
    upper = p1 - p0 + z * sqrt(k0 * l0 * (1 - l0) + k1 * u1 * (1 - u1))
    return max(lower, -1), min(upper, 1)


def _compute_arm_terms(strata, z):
    z *= sqrt(sum(w**2 * p * (1 - p) / n for w, p, n in strata)) / sum(w * sqrt(p * (1 - p) / n) for w, p, n in strata)

    def compute_wilson_limit(p, n, sign):
        return (p + z**2 / (2 * n) + sign * z * sqrt((p * (1 - p) + z**2 / (4 * n)) / n)) / (1 + z**2 / n)

    lower, upper = (sum(w * compute_wilson_limit(p, n, sign) for w, p, n in strata) for sign in (-1, 1))
    return sum(w * p for w, p, _ in strata), lower, upper, sum(w**2 / n for w, _, n in strata)
