"""Builds the `Profile` for the tail bounds, from the variance that each kind of pair of subjects can contribute."""

from collections.abc import Sequence

import numpy as np

from stratci_methods.engine.distributions.contrast import Contrast
from stratci_methods.engine.numerics import Floats, Ints
from stratci_methods.engine.tail_bounds.profile import Profile, allocate_greedily


def build_profile(contrast: Contrast, stratum_caps: Floats) -> Profile:
    """The profile of every choice of tables whose strata have variances of at most `stratum_caps`."""
    return build_covering_profile([(contrast, stratum_caps, 1.0)])


def build_covering_profile(edges: Sequence[tuple[Contrast, Floats, float]]) -> Profile:
    """The profile of every mixture of `edges`: contrasts of the same strata, each with its caps and a scale.

    Steps and spans are linear in the weights and variances convex, so each is at its worst at an edge.

    Proofs, "The largest variance", under "By kind of pair": a gap h is at most `longest`, and F n h^2/4 sums to
    `gap_caps`. For the mixtures, see "`rspt` and ratios".
    """
    contrast = edges[0][0]
    spans, skews = (np.max([scale * getattr(c, name) for c, _, scale in edges], axis=0) for name in ("spans", "skews"))
    caps = np.max([scale**2 * caps for _, caps, scale in edges], axis=0)
    gaps = np.array([scale * compute_score_gaps(c) for c, _, scale in edges])
    shortest, longest = gaps.min(axis=0), gaps.max(axis=0)
    shortest[np.ptp([np.sign(c.treated_step - c.control_step) for c, _, _ in edges], axis=0) > 0, 3] = 0.0
    # Each kind of pair joins two disjoint sets of subjects, so there are at most subjects^2 / 4 of them.
    gap_caps = (contrast.sampling_factor * contrast.subjects / 4) @ longest**2

    starts = np.flatnonzero(np.diff(contrast.designs, prepend=-1))
    order = np.argsort(-spans[starts], kind="stable")
    first = starts[order]
    pairing = contrast.subjects / (2 * np.maximum(contrast.treated, contrast.controls))
    longest = longest[first]
    gap_ranges = shortest[first] if len(edges) > 1 else longest, longest
    design_caps = np.add.reduceat(caps, starts)[order]
    return Profile(spans[first], design_caps, skews[first], pairing[first], gap_ranges, gap_caps)


def compute_score_gaps(contrast: Contrast) -> Floats:
    """The four differences between scores, by stratum. With one arm they are all its step."""
    if 0 in contrast.weights:
        return np.repeat(contrast.spans[:, None], 4, axis=1)
    treated_step, control_step = contrast.treated_step, contrast.control_step
    return np.stack([contrast.spans, treated_step, control_step, np.abs(treated_step - control_step)], axis=1)


def compute_pair_coefficients(contrast: Contrast, tables: Ints) -> Floats:
    """The coefficients c of `tables`, by gap, in log |E exp(iuX)| <= -sum of c sin^2(u gap / 2).

    Takes one table for each stratum, or any number for a contrast of one stratum.

    Proofs, "The pairing inequality": min(m, c) / (n (n - 1)) is `probability`.
    """
    both, treated_only, control_only, neither = tables.T
    treated_matters, control_matters = np.sign(contrast.weights)
    by_treated = treated_matters * (both * control_only + treated_only * neither)
    by_control = control_matters * (both * treated_only + control_only * neither)
    pairs = np.stack([both * neither, by_treated, by_control, treated_only * control_only], axis=1)
    probability = np.minimum(contrast.treated, contrast.controls) / (contrast.subjects * (contrast.subjects - 1))
    return np.asarray(pairs * probability[:, None])


def bound_concordant_variance(contrast: Contrast, min_effect: int) -> float:
    """Bound the variance from pairs of a `both` and a `neither`, when |effect| is at least `min_effect`.

    Proofs, "The largest variance", under "By kind of pair": f is `fewer`, the minimum C is `concordant`, and s is
    `smaller`.

    A stratum has at least |its effect| discordant subjects. The pairs number both * neither. One of those counts is at
    most f = min(e1 + e0, n - e1 - e0), and their sum is at most C = n - |stratum effect|. So their product is at most
    s (C - s) with s = min(f, C/2). This is convex in C, so it is below its chord over the possible |stratum effect|.
    Those sizes sum to at least |t|, and the sum of chords is largest when the flattest take them first. Allowance:
    1e-9, relative.
    """
    events = contrast.treated_events + contrast.control_events
    fewer = np.minimum(events, contrast.subjects - events)
    surplus = contrast.treated_events - contrast.control_events
    discordant = np.maximum(contrast.controls + surplus, contrast.treated - surplus)
    concordant = contrast.subjects - discordant
    smaller = np.minimum(fewer, concordant / 2)
    per_pair = contrast.sampling_factor * contrast.spans**2 / contrast.subjects
    at_none = per_pair * fewer * (contrast.subjects - fewer)
    slopes = (at_none - per_pair * smaller * (concordant - smaller)) / discordant
    order = np.argsort(slopes, kind="stable")
    saved = allocate_greedily(np.array([float(min_effect)]), discordant[order].astype(float))[0] @ slopes[order]
    return float(at_none.sum() * (1 + 1e-9) - saved)
