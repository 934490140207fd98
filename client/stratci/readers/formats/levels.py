"""Builds the `StoredLevels` of factors, Arrow dictionaries and columns with value labels."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import chain, pairwise
from typing import Any

from stratci.readers.table import StoredLevels


def build_factor_levels(values: Iterable[str], *, is_ordered: bool) -> StoredLevels:
    """Return the levels of an R factor or pandas Categorical, whose `ordered` flag is `is_ordered`.

    Both sort their levels by default, so any other order was chosen by the user even without the flag.
    """
    levels = tuple(values)
    return StoredLevels(levels, is_ordered or not _has_default_order([level for level in levels if level]))


def build_code_levels(codes: Iterable[str], *, is_numeric: bool) -> StoredLevels:
    """Return the levels of a column with value labels. Only numeric `codes` define an order."""
    levels = tuple(dict.fromkeys(filter(None, codes)))
    if is_numeric:
        with suppress(ValueError):  # the cells of a labelled date column are formatted as dates
            return StoredLevels(tuple(sorted(levels, key=float)), is_ordered=True)
    return StoredLevels(levels)


def merge_dictionaries(dictionaries: Iterable[Sequence[str]], *, is_ordered: bool) -> StoredLevels:
    """Return the union of the `dictionaries` of a column's chunks. It is unordered if their orders conflict."""
    distinct = dict.fromkeys(tuple(dict.fromkeys(dictionary)) for dictionary in dictionaries)
    levels = tuple(dict.fromkeys(chain.from_iterable(distinct)))
    if is_ordered:
        sorter: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(levels, ()))
        for earlier, later in chain.from_iterable(map(pairwise, distinct)):
            sorter.add(later, earlier)
        with suppress(CycleError):
            return StoredLevels(tuple(sorter.static_order()), is_ordered=True)
    return StoredLevels(levels)


def _has_default_order(levels: Sequence[str]) -> bool:
    """Return whether `levels` are sorted by code point, by a locale's collation or numerically."""
    sort_keys: tuple[Callable[[str], Any], ...] = (str, _build_collation_key, float)
    for sort_key in sort_keys:
        with suppress(ValueError):  # a level is not a number
            if all(earlier <= later for earlier, later in pairwise(map(sort_key, levels))):
                return True
    return False


def _build_collation_key(level: str) -> list[tuple[bool, str]]:
    """Approximate R's collation: case and accents are ignored, and punctuation precedes digits and letters."""
    decomposed = unicodedata.normalize("NFKD", level.casefold())
    return [(character.isalnum(), character) for character in decomposed if not unicodedata.combining(character)]
