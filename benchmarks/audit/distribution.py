"""The exact distribution of a stratum's observed counts, by enumeration. It shares no code with the product.

A table counts subjects with the event in (both arms, treated only, control only, neither). A row is (treated events,
treated, control events, controls).
"""

from collections import Counter
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import comb, prod

import numpy as np


@dataclass(frozen=True)
class OutcomeDistribution:
    """`allocation_counts[i, j]` is the number of allocations under which `tables[i]` gives `rows[j]`."""

    tables: tuple
    treated: int
    rows: tuple
    allocation_counts: np.ndarray

    @property
    def subjects(self):
        return sum(self.tables[0])

    @property
    def allocations(self):
        return comb(self.subjects, self.treated)

    @property
    def effects(self):
        return np.array([treated_only - control_only for _, treated_only, control_only, _ in self.tables])


def build_distribution(tables, treated):
    """Return the distribution for `tables`, which must all have one size, with `treated` subjects treated."""
    row_counts = [_count_observed_rows(table, treated) for table in tables]
    rows = tuple(sorted(set().union(*row_counts)))
    return OutcomeDistribution(
        tuple(tables), treated, rows, np.array([[counts[row] for row in rows] for counts in row_counts], dtype=np.int64)
    )


@cache
def build_full_distribution(subjects, treated):
    return build_distribution(list(_generate_splits(subjects, (subjects,) * 4)), treated)


def _count_observed_rows(table, treated):
    rows = Counter()
    for chosen in _generate_splits(treated, table):
        control_events = table[0] - chosen[0] + table[2] - chosen[2]
        rows[chosen[0] + chosen[1], treated, control_events, sum(table) - treated] += prod(map(comb, table, chosen))
    return rows


def _generate_splits(total, limits):
    for first in product(*(range(min(limit, total) + 1) for limit in limits[:-1])):
        if 0 <= total - sum(first) <= limits[-1]:
            yield (*first, total - sum(first))
