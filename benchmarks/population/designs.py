"""Trials with few events or small strata, on which `chan-zhang` and `concordance` are measured."""

from typing import NamedTuple

import numpy as np

from benchmarks.population.intervals import Row
from stratci_sdk.simulation.schemes import allocate_in_blocks


class BlockDesign(NamedTuple):
    """Subjects are equally likely to be in any stratum. A pair of risks is the first stratum's and the last's."""

    name: str
    subjects: int
    stratum_count: int
    treated_risks: tuple[float, float]
    control_risks: tuple[float, float]
    ratio: tuple[int, int] = (1, 1)
    block_size: int = 4

    @property
    def has_rare_events(self) -> bool:
        return max(*self.treated_risks, *self.control_risks) <= 0.15

    @property
    def risks(self) -> np.ndarray:
        """The risks by stratum and arm, evenly spaced over the strata."""
        return np.linspace(*zip(self.treated_risks, self.control_risks, strict=True), self.stratum_count)

    def draw_arm_sizes(self, generator: np.random.Generator) -> np.ndarray:
        """Return the numbers of subjects by stratum and arm."""
        strata = generator.integers(self.stratum_count, size=self.subjects)
        is_treated = allocate_in_blocks(strata, generator, self.ratio, self.block_size)
        return np.bincount(2 * strata + ~is_treated, minlength=2 * self.stratum_count).reshape(-1, 2)

    def draw_trials(self, count: int, *, has_equal_ratios: bool = False) -> list[list[Row]]:
        """Return `count` seeded trials. With `has_equal_ratios`, each stratum is rounded to a multiple of `ratio`."""
        generator, trials = np.random.default_rng([self.subjects, self.stratum_count]), []
        for _ in range(count):
            sizes = self.draw_arm_sizes(generator)
            if has_equal_ratios:
                sizes = np.outer(np.rint(sizes.sum(axis=1) / sum(self.ratio)).astype(int), self.ratio)
            trials.append(build_rows(generator.binomial(sizes, self.risks), sizes))
        return trials


def build_rows(events: np.ndarray, sizes: np.ndarray) -> list[Row]:
    """Return the rows of the nonempty strata. `events` and `sizes` are indexed by stratum and arm."""
    return [(a, m, b, c) for (a, b), (m, c) in zip(events.tolist(), sizes.tolist(), strict=True) if m + c]


DESIGNS = [
    BlockDesign("rare-240x4", 240, 4, (0.01, 0.04), (0.05, 0.15)),
    BlockDesign("rare-600x6", 600, 6, (0.005, 0.03), (0.003, 0.02)),
    BlockDesign("rare-2000x4", 2000, 4, (0.002, 0.004), (0.008, 0.016)),
    BlockDesign("rare-150x3-2to1", 150, 3, (0.06, 0.1), (0.02, 0.05), ratio=(2, 1), block_size=6),
    BlockDesign("common-40x2", 40, 2, (0.45, 0.65), (0.2, 0.4)),
    BlockDesign("common-60x4", 60, 4, (0.4, 0.7), (0.15, 0.4)),
    BlockDesign("common-120x4", 120, 4, (0.35, 0.7), (0.15, 0.45)),
    BlockDesign("common-300x8", 300, 8, (0.3, 0.6), (0.15, 0.45)),
    BlockDesign("sparse-60x12", 60, 12, (0.45, 0.85), (0.15, 0.6)),
]

#: Invented trials that fail the Mantel-Fleiss criterion, and whose pooled Chan-Zhang interval is above 0.
FEW_EVENT_TRIALS = [
    [(4, 7, 1, 6), (2, 5, 0, 6)],
    [(3, 6, 0, 5), (2, 4, 0, 5), (1, 5, 1, 6), (1, 5, 0, 4)],
    [(3, 9, 0, 8), (2, 7, 1, 8), (1, 8, 0, 7), (2, 6, 0, 7)],
    [(3, 18, 0, 17), (2, 14, 1, 15), (1, 16, 0, 15), (2, 12, 0, 13)],
    [(3, 30, 0, 29), (2, 24, 1, 25), (1, 26, 0, 27), (2, 20, 0, 19)],
    [(2, 60, 0, 59), (2, 50, 1, 51), (1, 45, 0, 44), (1, 55, 0, 56), (1, 40, 0, 41), (1, 50, 0, 49)],
]
