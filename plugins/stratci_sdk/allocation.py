"""The randomization of one stratum, which is the only source of randomness in a trial."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product

import numpy as np
from numpy.typing import NDArray

from stratci_sdk.errors import InputError
from stratci_sdk.tables import Table
from stratci_sdk.trial import Stratum


@dataclass(frozen=True)
class Allocation:
    """A simple random sample of `treated` of a stratum's `subjects`. Strata are allocated independently.

    An outcome is a pair: (treated events, control events).
    """

    subjects: int
    treated: int

    def __post_init__(self) -> None:
        if not 0 <= self.treated <= self.subjects:
            raise InputError(f"cannot treat {self.treated} of {self.subjects} subjects")

    @classmethod
    def of(cls, stratum: Stratum) -> Allocation:
        """Return the allocation with the arm sizes of `stratum`."""
        return cls(stratum.subjects, stratum.treated_total)

    @property
    def controls(self) -> int:
        return self.subjects - self.treated

    @property
    def count(self) -> int:
        """The number of possible allocations, all equally likely."""
        return math.comb(self.subjects, self.treated)

    def ways(self, table: Table) -> dict[tuple[int, int], int]:
        """Return the number of allocations that give each outcome of `table`."""
        if min(table) < 0 or sum(table) != self.subjects:
            raise InputError(f"{table} does not count this allocation's {self.subjects} subjects")
        both, treated_only, control_only, neither = (
            [math.comb(size, drawn) for drawn in range(min(size, self.treated) + 1)] for size in table
        )
        control_arm_total = table.both + table.control_only
        ways: Counter[tuple[int, int]] = Counter()
        for i, j in product(range(len(both)), range(len(treated_only))):
            rest, pair = self.treated - i - j, both[i] * treated_only[j]
            for k in range(max(0, rest - len(neither) + 1), min(len(control_only) - 1, rest) + 1):
                ways[i + j, control_arm_total - i - k] += pair * control_only[k] * neither[rest - k]
        return dict(ways)

    def distribution(self, table: Table) -> dict[tuple[int, int], Fraction]:
        """Return the exact randomization distribution of the outcome of `table`.

        >>> Allocation(subjects=2, treated=1).distribution(Table(1, 0, 0, 1))
        {(0, 1): Fraction(1, 2), (1, 0): Fraction(1, 2)}
        """
        count = self.count
        return {outcome: Fraction(ways, count) for outcome, ways in self.ways(table).items()}

    def draw(self, tables: Table | Sequence[Table], draws: int, seed: int | Sequence[int]) -> NDArray[np.int64]:
        """Return the outcomes of seeded allocations, with shape (draws, 2), or (tables, draws, 2) for several tables.

        A seed fixes who is treated, whatever the table. Subjects are laid out in the order of a table's fields.
        """
        sizes = np.asarray(tables, dtype=np.int64)
        if sizes.shape[-1:] != (4,) or (sizes < 0).any() or (sizes.sum(axis=-1) != self.subjects).any():
            raise InputError(f"a table must count this allocation's {self.subjects} subjects")
        row = np.arange(self.subjects) < self.treated
        chosen = np.random.default_rng(seed).permuted(np.tile(row, (draws, 1)), axis=1)
        treated_before = np.zeros((self.subjects + 1, draws), dtype=np.int32)
        np.cumsum(chosen.T, axis=0, out=treated_before[1:])
        first, second, third = (treated_before[sizes[..., :stop].sum(axis=-1)] for stop in (1, 2, 3))
        control_arm_total = (sizes[..., 0] + sizes[..., 2])[..., None]
        return np.stack([second, control_arm_total - first - (third - second)], axis=-1)
