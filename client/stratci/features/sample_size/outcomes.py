"""The outcomes of a planned trial at one size: the most probable ones, or a seeded sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlog1py, xlogy

from stratci.features.sample_size.design import Arms, TrialDesign
from stratci_sdk.context import TrialContext
from stratci_sdk.trial import Stratum, Trial

Floats: TypeAlias = NDArray[np.float64]
Counts: TypeAlias = NDArray[np.int32]

#: The probability that an enumeration aims to omit, and the maximum that it may omit.
_TARGET_OMITTED_MASS, _MAX_OMITTED_MASS = 1e-6, 1e-4
_MIN_OUTCOME_COUNT = 256
_MIN_PROBABILITY = 1e-30


@dataclass(frozen=True)
class WeightedOutcomes:
    """Distinct outcomes. `events` and `missing` go by outcome, stratum and arm, with the treated first."""

    arms: tuple[Arms, ...]
    events: Counts
    missing: Counts
    #: Each outcome's probability, or its share of the draws.
    weights: Floats

    def build_trial(self, index: int, context: TrialContext) -> Trial:
        rows = zip(self.arms, self.events[index].tolist(), self.missing[index].tolist(), strict=True)
        return Trial(
            tuple(
                Stratum(events[0], arms.treated, events[1], arms.control, *missing)
                for arms, events, missing in rows
                if any(arms)
            ),
            context=context,
        )


def enumerate_outcomes(design: TrialDesign, subjects: int, max_count: int) -> WeightedOutcomes | None:
    """Return up to `max_count` of the most probable outcomes of a trial of `subjects`.

    Return None if they omit more than `_MAX_OMITTED_MASS`, or if the method must see which outcomes are missing.
    """
    if design.analysed_share < 1:
        return None
    arms = design.allocate_arms(subjects)
    events, probabilities = np.zeros((1, 0), np.int32), np.ones(1)
    for size, risk in _list_binomials(design, arms):
        counts, arm_pmf = _compute_binomial_pmf(size, risk)
        # The most probable outcomes of these arms extend the most probable outcomes of the preceding arms.
        joint = np.outer(probabilities, arm_pmf).ravel()
        kept = np.argsort(-joint, kind="stable")[:max_count]
        prefix_indices, count_indices = np.divmod(kept, len(arm_pmf))
        events, probabilities = np.column_stack([events[prefix_indices], counts[count_indices]]), joint[kept]
        if 1 - probabilities.sum() > _MAX_OMITTED_MASS:
            return None
    outcome_count = max(_MIN_OUTCOME_COUNT, int(np.searchsorted(probabilities.cumsum(), 1 - _TARGET_OMITTED_MASS)) + 1)
    listed = events[:outcome_count].reshape(-1, len(arms), 2)
    return WeightedOutcomes(arms, listed, np.zeros_like(listed), probabilities[:outcome_count])


def draw_outcomes(design: TrialDesign, subjects: int, draws: int, generator: np.random.Generator) -> WeightedOutcomes:
    """Return the distinct outcomes of `draws` random trials of `subjects`.

    Events are drawn by inversion, so generators in the same state give correlated trials at any two sizes.
    """
    arms, missing_generator = design.allocate_arms(subjects), generator.spawn(1)[0]
    binomials = _list_binomials(design, arms)
    drawn = np.zeros((draws, len(binomials), 2), np.int32)
    for k, (size, risk) in enumerate(binomials):
        observed_risk = risk * design.analysed_share
        counts, probabilities = _compute_binomial_pmf(size, observed_risk)
        drawn[:, k, 0] = counts[np.searchsorted(probabilities.cumsum()[:-1], generator.random(draws), side="right")]
        if design.analysed_share < 1:
            missing_risk = (1 - design.analysed_share) / (1 - observed_risk)
            drawn[:, k, 1] = missing_generator.binomial(size - drawn[:, k, 0], missing_risk)
    as_bytes = drawn.reshape(draws, -1).view(np.dtype((np.void, drawn[0].nbytes))).ravel()
    _, first_indices, copies = np.unique(as_bytes, return_index=True, return_counts=True)
    distinct = drawn[first_indices].reshape(len(first_indices), len(arms), 2, 2)
    return WeightedOutcomes(arms, distinct[..., 0], distinct[..., 1], copies / draws)


def _list_binomials(design: TrialDesign, arms: Sequence[Arms]) -> list[tuple[int, float]]:
    """Return the size and risk of each arm of each stratum."""
    return [
        binomial
        for sizes, stratum in zip(arms, design.analysed_strata, strict=True)
        for binomial in ((sizes.treated, stratum.treated_rate), (sizes.control, stratum.control_rate))
    ]


def _compute_binomial_pmf(size: int, risk: float) -> tuple[Counts, Floats]:
    """Return the counts whose probability exceeds `_MIN_PROBABILITY`, in order, and their probabilities."""
    radius = 12 * math.sqrt(size * risk * (1 - risk)) + 50
    counts = np.arange(max(0, int(size * risk - radius)), min(size, int(size * risk + radius)) + 1, dtype=np.int32)
    log_coefficients = gammaln(size + 1) - gammaln(counts + 1) - gammaln(size - counts + 1)
    probabilities = np.exp(log_coefficients + xlogy(counts, risk) + xlog1py(size - counts, -risk))
    return counts[probabilities > _MIN_PROBABILITY], probabilities[probabilities > _MIN_PROBABILITY]
