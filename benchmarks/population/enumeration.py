"""The exact probability that an interval misses, and a search for the risks at which it is largest."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from benchmarks.population.intervals import (
    ALPHA,
    DIFFERENCE,
    MANTEL_HAENSZEL,
    RATIO,
    SIZE,
    Ends,
    Row,
    compute_weights,
    estimate_risk,
)
from benchmarks.population.santner_snell import compute_binomial_pmf

#: Each stratum's (treated, controls).
DESIGNS = [((7, 7),), ((8, 2),), ((1, 1), (3, 1)), ((2, 1),) * 3, ((2, 2),) * 4]
CHAN_ZHANG_DESIGNS = [*DESIGNS[:4], ((15, 10),), ((2, 1), (1, 2), (1, 1))]
#: By the number of strata: how many values, from 0 to 1, each risk takes in the grid.
_GRID_VALUES = {1: 201, 2: 17, 3: 6, 4: 4}
_START_COUNT, _MOVE_COUNT, _END_OFFSET = 8, 80, 1e-9


class EnumerationCase(NamedTuple):
    sizes: tuple
    estimand: str
    weighting: str


class WorstMisses(NamedTuple):
    """The largest probabilities found of a miss by either end, and by one end alone."""

    either_end: float
    one_end: float

    @property
    def breaks_guarantee(self):
        return self.either_end > ALPHA or self.one_end > ALPHA / 2


def generate_cases(designs=DESIGNS):
    for sizes, estimand in product(designs, (DIFFERENCE, RATIO)):
        yield EnumerationCase(sizes, estimand, MANTEL_HAENSZEL)
        if compute_weights(sizes, SIZE) != compute_weights(sizes):
            yield EnumerationCase(sizes, estimand, SIZE)


class _ArmOutcomes:
    """An arm's outcomes, in classes with one estimate. `examples` has an outcome from each."""

    def __init__(self, shares, totals):
        outcomes = list(product(*(range(total + 1) for total in totals)))
        estimates = np.array([estimate_risk(shares, events, totals) for events in outcomes])
        _, first_indices, classes = np.unique(estimates, return_index=True, return_inverse=True)
        self.totals, self.examples = totals, [outcomes[first] for first in first_indices]
        self._membership = np.eye(len(first_indices))[classes]

    def compute_probabilities(self, risks):
        probabilities = np.ones((len(risks), 1))
        for total, stratum_risks in zip(self.totals, risks.T, strict=True):
            probabilities = (
                probabilities[:, :, None] * compute_binomial_pmf(total, stratum_risks)[:, None, :]
            ).reshape(len(risks), -1)
        return probabilities @ self._membership


class MissSearch(ABC):
    """Searches for the risks at which the ends `lower` and `upper`, which have an entry for each outcome, miss most.

    Risks are arrays indexed by point, arm and stratum. `weights` are the strata's in the estimand.
    """

    def __init__(self, weights: np.ndarray, lower: np.ndarray, upper: np.ndarray, *, is_ratio: bool = False) -> None:
        self._weights, self._lower, self._upper, self._is_ratio = weights, lower, upper, is_ratio

    @abstractmethod
    def compute_misses(self, risks: np.ndarray) -> np.ndarray:
        """Return the probabilities that the lower end is too high, and the upper too low. 0/0 is never missed."""

    def find_worst_misses(self):
        misses = np.hstack([*map(self.compute_misses, self._generate_grids()), self._search_beyond_ends()])
        return WorstMisses(float(misses.sum(axis=0).max()), float(misses.max()))

    def _generate_grids(self):
        """Yield grids of risks: first independent across strata, and then equal across strata on the finest grid."""
        strata = len(self._weights)
        for free_strata in {strata, 1} & _GRID_VALUES.keys():
            values = np.linspace(0, 1, _GRID_VALUES[free_strata])
            grid = np.stack(np.meshgrid(*[values] * 2 * free_strata), axis=-1).reshape(-1, 2, free_strata)
            yield from np.array_split(np.broadcast_to(grid, (len(grid), 2, strata)), 10)

    def _search_beyond_ends(self):
        """Return the misses from hill climbing at effects just past each end, where their probability jumps."""
        effects = np.append(self._list_effects_beyond(self._lower, -1), self._list_effects_beyond(self._upper, 1))
        # A climb counts the misses of the lower end, of the upper, or of both.
        objective = np.tile([[1, 0, 1], [0, 1, 1]], len(effects) * _START_COUNT)
        effects, generator = np.repeat(effects, 3 * _START_COUNT), np.random.default_rng(0)
        if not len(effects):
            return np.zeros((2, 1))
        points = generator.random((len(effects), 1 + 2 * len(self._weights)))
        points[::2, 1:] = 0.5
        best = self.compute_misses(self._convert_to_risks(effects, points))
        for step_size in np.geomspace(0.7, 0.003, _MOVE_COUNT):
            moves = generator.normal(0, step_size, points.shape) * (generator.random(points.shape) < 0.5)
            candidates = np.clip(points + moves, 0, 1)
            misses = self.compute_misses(self._convert_to_risks(effects, candidates))
            better = (objective * (misses - best)).sum(axis=0) > 0
            points[better], best[:, better] = candidates[better], misses[:, better]
        return best

    def _list_effects_beyond(self, ends, side):
        ends = np.unique(ends[np.isfinite(ends)])
        effects = ends + side * _END_OFFSET * (ends if self._is_ratio else 1)
        return effects[effects > 0 if self._is_ratio else abs(effects) <= 1]

    def _convert_to_risks(self, effects, points):
        """Return the risks at `points`, scaled to give `effects`.

        A point is the control risk as a fraction of its range, followed by the strata's risks.
        """
        if self._is_ratio:
            r0 = points[:, 0] / np.maximum(effects, 1)
        else:
            r0 = np.maximum(-effects, 0) + points[:, 0] * (1 - abs(effects))
        target_risks = np.column_stack([r0 * effects if self._is_ratio else r0 + effects, r0])[:, :, None]
        risks = np.clip(points[:, 1:], 1e-6, 1 - 1e-6).reshape(len(points), 2, -1)
        means = (risks @ self._weights)[:, :, None]
        scaled = np.where(
            target_risks < means, risks * target_risks / means, 1 - (1 - risks) * (1 - target_risks) / (1 - means)
        )
        return np.clip(scaled, 0, 1)


def list_outcomes(case: EnumerationCase) -> list[list[Row]]:
    """Return the rows of one outcome for each pair of the arms' estimates."""
    treated, control = _build_arms(case)
    return [
        list(zip(a, treated.totals, b, control.totals, strict=True))
        for a, b in product(treated.examples, control.examples)
    ]


def _build_arms(case: EnumerationCase) -> list[_ArmOutcomes]:
    return [
        _ArmOutcomes(compute_weights(case.sizes, case.weighting), totals) for totals in zip(*case.sizes, strict=True)
    ]


class Enumeration(MissSearch):
    """Coverage given the arm sizes. `intervals` has an entry for each of `list_outcomes(case)`."""

    def __init__(self, case: EnumerationCase, intervals: Sequence[Ends]) -> None:
        self._arms = _build_arms(case)
        weights = np.array(compute_weights(case.sizes, case.weighting), dtype=float)
        ends = np.transpose(intervals).reshape(2, len(self._arms[0].examples), -1)
        super().__init__(weights, *ends, is_ratio=case.estimand == RATIO)

    def compute_misses(self, risks):
        r1, r0 = np.clip(risks @ self._weights, 0, 1).T
        with np.errstate(divide="ignore", invalid="ignore"):
            effects = (r1 / r0 if self._is_ratio else r1 - r0)[:, None, None]
        probabilities = [arm.compute_probabilities(risks[:, k]) for k, arm in enumerate(self._arms)]
        missed = self._lower > effects, self._upper < effects
        return np.array([np.einsum("pi,pj,pij->p", *probabilities, by_end) for by_end in missed])
