"""The combined permutation test: each stratum's permutation test, joined by Fisher's function."""

import math

from tests.reference import fisher, spt
from tests.reference.counts import Counts, select_randomized_strata


def compute_p_value(trial, tables):
    """Return the P-value of one table for each stratum. Tables of strata without both arms play no part."""
    p_values = [
        spt.compute_p_value_from_counts((counts,), (tuple(table),))
        for counts, table in zip(map(Counts.of, trial.strata), tables, strict=True)
        if counts.is_randomized
    ]
    return fisher.combine_product(math.prod(p_values), len(p_values))


def compute_p_curve(trial):
    """For each effect of the strata with both arms, the largest P-value of any split of it."""
    return fisher.maximize_over_splits(
        [spt.compute_p_curve_from_counts((counts,)) for counts in select_randomized_strata(trial)]
    )
