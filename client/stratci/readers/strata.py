"""Assigns each subject to a stratum. Labels are text, and are never read as numbers."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stratci.readers.codes import Indices, Mask, combine_codes
from stratci.readers.columns import Column, Records, format_count, format_list
from stratci.readers.location import quote_text
from stratci.readers.ordering import get_natural_key
from stratci.readers.values import find_missing_codes, fold_text
from stratci_sdk.request import MAX_STRATA
from stratci_sdk.update import Notice

_PADDING = re.compile(r"(?<![0-9])(?<![0-9][.,])0+(?=[0-9])|(?<=[0-9])[.,]0+$")  # as in 01, site 01 and 1.0


@dataclass(frozen=True)
class Strata:
    """`indices` has, for each analysed row, the index of its stratum in `labels`."""

    labels: list[str]
    #: The labels with the names of any codes, as in "1 (Harbour)".
    display_labels: list[str]
    indices: Indices
    notices: Sequence[Notice] = ()
    #: Those of `notices` that put the strata in doubt.
    caveats: Sequence[Notice] = ()


def assign_strata(records: Records, names: Sequence[str], rows: Mask) -> Strata:
    """Return a stratum for each combination of values that `rows` have in the columns `names`, in natural order."""
    columns = list(dict.fromkeys(records.columns[name] for name in names))
    if not columns:
        return Strata(["all"], ["all"], np.zeros(int(rows.sum()), np.intp))
    factors = [_read_factor(records, column, rows) for column in columns]
    if len(factors) == 1:
        return factors[0]
    indices = combine_codes(*(factor.indices for factor in factors))
    example_rows = np.unique(indices, return_index=True)[1]
    _check_stratum_count(records, columns, len(example_rows))
    labels, display_labels = [], []
    for row in example_rows:
        labels.append(_join_labels([factor.labels[factor.indices[row]] for factor in factors]))
        display_labels.append(_join_labels([factor.display_labels[factor.indices[row]] for factor in factors]))
    notices = [notice for factor in factors for notice in factor.notices]
    caveats = [notice for factor in factors for notice in factor.caveats]
    return Strata(labels, display_labels, indices, notices, caveats)


def _read_factor(records: Records, column: Column, rows: Mask) -> Strata:
    """Return the strata of one column. Values that differ only in case or spaces take their most frequent spelling."""
    counts = column.count_values(rows)
    spellings: defaultdict[str, list[str]] = defaultdict(list)
    for value in sorted(counts, key=lambda value: (-counts[value], value)):
        spellings[fold_text(value)].append(value)
    if "" in spellings:
        locations = records.format_locations(rows & column.match_rows(spellings[""]))
        problem = f"the stratum in column {quote_text(column.name)} is blank on {locations}"
        raise records.build_error(f"{problem}. Fill in the stratum that each of those subjects was randomized in")
    _check_stratum_count(records, [column], len(spellings))
    levels = [spellings[key] for key in sorted(sorted(spellings), key=get_natural_key)]
    level_by_value = {value: index for index, level in enumerate(levels) for value in level}
    indices = column.map_values(level_by_value.get(value, -1) for value in column.values)[rows]
    if column.is_identifier:  # as for paired data. Labels are saved with a result, and identifiers must not be.
        labels = [f"subject {number}" for number in range(1, len(levels) + 1)]
        return Strata(labels, labels, indices)
    labels = [level[0] for level in levels]
    caveats = list(_describe_doubtful_labels(column, dict(zip(labels, np.bincount(indices).tolist(), strict=True))))
    notices = [*_describe_merged_labels(column, levels), *caveats]
    return Strata(labels, list(map(column.format_with_label, labels)), indices, notices, caveats)


def _describe_merged_labels(column: Column, levels: list[list[str]]) -> Iterator[Notice]:
    if merged := [" = ".join(map(quote_text, level)) for level in levels if len(level) > 1]:
        message = f"In column {quote_text(column.name)}, labels that differ only in letter case or spaces were merged"
        yield Notice("merged-strata", f"{message}: {format_list(merged[:5], len(merged))}.")


def _describe_doubtful_labels(column: Column, sizes: dict[str, int]) -> Iterator[Notice]:
    """Yield notices of the labels in `sizes` that may mean missing, or that look alike."""
    prefix = f"In column {quote_text(column.name)},"
    for code in find_missing_codes(column, sizes):
        message = f"{prefix} {column.quote_value(code)} ({format_count(sizes[code], 'row')}) was counted as a stratum."
        yield Notice("na-stratum", f"{message} If it means unknown, fill in the real strata.")
    unpadded: defaultdict[str, list[str]] = defaultdict(list)
    for label in sizes:
        unpadded[_PADDING.sub("", fold_text(label)).rstrip(".") or label].append(label)
    if similar := [format_list(map(quote_text, labels)) for labels in unpadded.values() if len(labels) > 1]:
        more = f", as were {format_list(similar[1:5], len(similar) - 1)}" if similar[1:] else ""
        message = f"{prefix} {similar[0]} were counted as different strata{more}."
        yield Notice("similar-strata", f"{message} If they are one, write them alike.")


def _check_stratum_count(records: Records, columns: Sequence[Column], stratum_count: int) -> None:
    if stratum_count > MAX_STRATA:
        names = format_list(quote_text(column.name) for column in columns)
        raise records.build_error(
            f"--stratum {names} gives {stratum_count:,} strata, over the limit of {MAX_STRATA:,}. An identifier, a "
            "date or a measurement has that many values; name only the columns that randomization was stratified by"
        )


def _join_labels(labels: Sequence[str]) -> str:
    """Return `labels` as one, quoted where necessary so that different combinations never get the same label."""
    return " / ".join(repr(label) if "/" in label or label[0] in "'\"" else label for label in labels)
