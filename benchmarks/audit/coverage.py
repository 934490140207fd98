"""The minimum coverage over families of populations, as exact counts of allocations."""

from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from itertools import product
from math import prod

import numpy as np


@dataclass(frozen=True)
class PopulationCoverage:
    """A population and its arm sizes, with the number of its allocations whose interval holds the true effect."""

    tables: tuple
    treated: tuple
    covered: int
    allocations: int

    @property
    def coverage(self):
        return Fraction(self.covered, self.allocations)


def list_trials(family):
    return list(product(*(distribution.rows for distribution in family)))


def find_worst_case(families, get_ends):
    """Return the case of `families` with the minimum coverage by `get_ends`; the first, if there are ties."""
    cases = (
        _find_worst_in_family(family, np.array([get_ends(trial) for trial in list_trials(family)]))[0]
        for family in families
    )
    return min(cases, key=lambda case: case.coverage)


def find_worst_at_first_bound(families, intervals):
    """Return `find_worst_case(families, intervals.get_first)`, from fewer analyses.

    An interval only shrinks, so substituting the last one for the first can only understate coverage. A substitute
    is replaced when it misses in the population that looks worst, until that population's count is the true one.
    """
    worst_case = None
    for family in families:
        trials = list_trials(family)
        first_bounds = [intervals.get_cached_first(trial) for trial in trials]
        ends = np.array([first or intervals.get_last(trial) for first, trial in zip(first_bounds, trials, strict=True)])
        is_substitute = np.array([first is None for first in first_bounds])
        while True:
            case, misses = _find_worst_in_family(family, ends)
            if worst_case and case.coverage >= worst_case.coverage:
                break
            unconfirmed = np.flatnonzero(misses & is_substitute)
            if not unconfirmed.size:
                worst_case = case
                break
            ends[unconfirmed], is_substitute[unconfirmed] = [intervals.get_first(trials[j]) for j in unconfirmed], False
    return worst_case


def _find_worst_in_family(family, ends):
    """Return the worst case of `family`, and a mask of its misses. `ends` has a row for each of its trials."""
    allocations = prod(distribution.allocations for distribution in family)
    if allocations > np.iinfo(np.int64).max:
        raise OverflowError(f"{allocations} allocations are too many to count in 64 bits")
    true_effects = reduce(np.add.outer, (distribution.effects for distribution in family))
    effects = np.arange(true_effects.min(), true_effects.max() + 1)[:, None]
    is_covered = (ends[:, 0] <= effects) & (effects <= ends[:, 1])
    counts = is_covered.astype(np.int64).reshape(-1, *(len(distribution.rows) for distribution in family))
    for distribution in family:  # each iteration sums over one stratum's rows, and adds an axis for its tables
        counts = np.tensordot(counts, distribution.allocation_counts, axes=(1, 1))
    covered = np.take_along_axis(counts, true_effects[None] - true_effects.min(), axis=0)[0]
    indices = np.unravel_index(covered.argmin(), covered.shape)
    chosen = list(zip(family, indices, strict=True))
    is_possible = (
        reduce(np.multiply.outer, (distribution.allocation_counts[i] for distribution, i in chosen)).ravel() > 0
    )
    tables, treated = (
        tuple(distribution.tables[i] for distribution, i in chosen),
        tuple(distribution.treated for distribution in family),
    )
    return PopulationCoverage(tables, treated, int(covered[indices]), allocations), is_possible & ~is_covered[
        true_effects[indices] - true_effects.min()
    ]
