"""The exact coverage of `concordance`, over both the outcomes and the allocation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import binom, hypergeom

from benchmarks.performance.cells import format_table
from benchmarks.population.enumeration import MissSearch
from benchmarks.population.intervals import CONCORDANCE, Ends, Row
from benchmarks.population.section import SectionContext, SectionReport
from benchmarks.population.tables import round_percent_up


class AllocationDesign(NamedTuple):
    """Each stratum's number of subjects, and the size of its 1:1 permuted blocks. None means a fair coin."""

    stratum_sizes: tuple[int, ...]
    block_size: int | None


DESIGNS = [
    AllocationDesign((7,), 4),
    AllocationDesign((3, 2, 1), 4),
    AllocationDesign((9, 5), None),
    AllocationDesign((20,), 2),
    AllocationDesign((3, 4, 5, 8), 6),
    AllocationDesign((1, 2, 3) * 4, 4),
    AllocationDesign((21, 19), 4),
    AllocationDesign((30, 17, 13), 4),
]


class AllocationEnumeration(MissSearch):
    """`intervals` has an entry for each number of concordant subjects, from 0."""

    def __init__(self, design: AllocationDesign, intervals: Sequence[Ends]) -> None:
        self._design = design
        super().__init__(np.divide(design.stratum_sizes, sum(design.stratum_sizes)), *np.transpose(intervals))

    def compute_misses(self, risks: np.ndarray) -> np.ndarray:
        effects = ((risks[:, 0] - risks[:, 1]) @ self._weights)[:, None]
        pmf = self._compute_count_pmf(risks)
        return np.array([(pmf * missed).sum(axis=1) for missed in (self._lower > effects, self._upper < effects)])

    def _compute_count_pmf(self, risks: np.ndarray) -> np.ndarray:
        """Return the distribution of the concordant count, from its generating function at the roots of unity."""
        length = len(self._lower)
        roots, transform = np.exp(-2j * np.pi * np.fft.rfftfreq(length)), 1
        for size, (p1, p0) in zip(self._design.stratum_sizes, risks.T[..., None], strict=True):
            treated, control = 1 - p1 + p1 * roots, p0 + (1 - p0) * roots
            transform *= sum(
                probability * treated**count * control ** (size - count)
                for count, probability in enumerate(_compute_treated_pmf(size, self._design.block_size))
                if probability
            )
        return np.fft.irfft(transform, length)


def _compute_treated_pmf(size: int, block_size: int | None) -> np.ndarray:
    counts = np.arange(size + 1)
    if block_size is None:
        return binom.pmf(counts, size, 0.5)
    remainder = size % block_size
    return hypergeom.pmf(counts - (size - remainder) // 2, block_size, block_size // 2, remainder)


def list_trials_by_count(size: int) -> list[list[Row]]:
    """Return a balanced trial of `size` subjects for each concordant count. The interval depends only on those two."""
    treated = size // 2
    return [[(min(count, treated), treated, size - max(count, treated), size - treated)] for count in range(size + 1)]


def run_section(context: SectionContext) -> SectionReport:
    designs = context.truncate_list(DESIGNS)
    searches = [
        AllocationEnumeration(
            design, context.cache.compute_intervals(list_trials_by_count(sum(design.stratum_sizes)), CONCORDANCE)
        )
        for design in designs
    ]
    findings = dict(zip(designs, context.map_function(MissSearch.find_worst_misses, searches), strict=True))
    rows = [
        {
            "Subjects in each stratum": ", ".join(map(str, design.stratum_sizes)),
            "Allocation": f"blocks of {design.block_size}" if design.block_size else "fair coin",
            "Lowest coverage": f"{100 - round_percent_up(misses.either_end):.2f}%",
            "Most missed by one end": f"{round_percent_up(misses.one_end):.2f}%",
        }
        for design, misses in findings.items()
    ]
    return SectionReport(format_table(rows), [design for design, misses in findings.items() if misses.breaks_guarantee])
