"""Operations on integer codes, which have an entry for each row and say which rows share a value."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

#: One boolean for each row.
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]


def count_distinct(codes: Indices) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


def combine_codes(first: Indices, *others: Indices) -> Indices:
    """Return a code from 0 for each row's combination of codes, in lexicographic order."""
    for codes in others:
        first = np.unique(first * (int(codes.max(initial=0)) + 1) + codes, return_inverse=True)[1]
    return first


def count_values_per_group(groups: Indices, codes: Indices, rows: Mask | None = None) -> Indices:
    """Return, for each row, the number of distinct `codes` among those of `rows` that are in its group."""
    width = int(codes.max(initial=0)) + 1
    pairs = groups * width + codes
    pairs = np.sort(pairs if rows is None else pairs[rows])
    distinct_pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    return np.bincount(distinct_pairs // width, minlength=groups.max(initial=0) + 1)[groups]


def count_rows_per_group(groups: Indices, rows: Mask | None = None) -> Indices:
    """Return, for each row, the number of `rows` in its group."""
    return np.bincount(groups if rows is None else groups[rows], minlength=groups.max(initial=0) + 1)[groups]


def find_best_rows(groups: Indices, scores: Indices) -> Indices:
    """Return, for each row, the index of the first row with the highest score in its group."""
    highest = np.zeros(groups.max(initial=0) + 1, np.intp)
    np.maximum.at(highest, groups, scores)
    candidates = np.flatnonzero(scores == highest[groups])
    best_rows = np.full_like(highest, len(groups))
    np.minimum.at(best_rows, groups[candidates], candidates)
    return best_rows[groups]
