"""A section is a function from a `SectionContext` to a `SectionReport`."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.population.intervals import AnalysisCache


class SectionContext(NamedTuple):
    """`map_function` distributes calls over processes. `size` is 1 for a full run."""

    size: float
    cache: AnalysisCache
    map_function: Callable
    output_directory: Path

    def scale_count(self, count: int, minimum: int = 2) -> int:
        return max(math.ceil(count * self.size), minimum)

    def truncate_list(self, items: Sequence) -> Sequence:
        return items[: self.scale_count(len(items), minimum=1)]


class SectionReport(NamedTuple):
    """`violations` are the cases that contradict a guarantee or a definition."""

    markdown: str
    violations: Sequence = ()
