"""A slab of effects, and its cells of risks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stratci_methods.engine.numerics import Flags, Floats, Ints


@dataclass(frozen=True)
class Slab:
    """The risks that remain to be dropped among those with an effect from `low` to `high`.

    An outcome that is extreme at any of those effects has T >= `threshold` under the effect `low`. `cells` is indexed
    by coordinate, end and cell. Its coordinates are an angle, whose sin^2 is the position, and the two arms' mixes.
    """

    low: float
    high: float
    threshold: float
    cells: Floats

    def __len__(self) -> int:
        return int(self.cells.shape[2])

    @property
    def positions(self) -> Floats:
        return np.asarray(np.sin(self.cells[0]) ** 2)

    @property
    def mixes(self) -> Floats:
        return self.cells[1:]

    def divide_positions(self, part_count: int) -> Floats:
        """Return the ends of `part_count` parts of each cell's positions, by cell."""
        return np.asarray(np.sin(np.linspace(self.cells[0, 0], self.cells[0, 1], part_count + 1, axis=1)) ** 2)

    def select_cells(self, index: Flags | Ints) -> Slab:
        return replace(self, cells=self.cells[:, :, index])

    def bisect_cells(self, is_cut: Flags) -> Slab:
        """Bisect each cell in the coordinates for which `is_cut`, which is indexed by coordinate and cell."""
        cells = self.cells
        for coordinate in range(len(cells)):
            chosen = np.flatnonzero(is_cut[coordinate])
            count = cells.shape[2]
            cells, is_cut = np.append(cells, cells[:, :, chosen], axis=2), np.append(is_cut, is_cut[:, chosen], axis=1)
            cells[coordinate, 1, chosen] = cells[coordinate, 0, count:] = cells[coordinate][:, chosen].sum(axis=0) / 2
        return replace(self, cells=cells)
