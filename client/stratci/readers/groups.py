"""Groups rows by their values in the columns of `--by`. Two values are equal exactly if they are for `--where`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from stratci.readers.codes import Indices, Mask, combine_codes
from stratci.readers.columns import Column, Records, format_list
from stratci.readers.location import SourceLocation, quote_text
from stratci.readers.ordering import sort_values
from stratci.readers.sheet import Sheet
from stratci.readers.values import ValueMatcher
from stratci_sdk.update import Notice

#: A (column, value) pair for each column.
Key: TypeAlias = tuple[tuple[str, str], ...]

MAX_GROUPS = 50_000


@dataclass(frozen=True, eq=False)
class Levels:
    """The distinct values of `column` in display order. `indices` has each row's level, or -1 if it has none."""

    column: Column
    names: list[str]
    indices: Indices
    notices: list[Notice]


def find_levels(records: Records, column: Column, rows: Mask) -> Levels:
    """Return the levels of `column` that occur in `rows`, each named by its first spelling."""
    canonicalize = ValueMatcher(records, column).canonicalize
    spellings: defaultdict[str, list[str]] = defaultdict(list)
    for value in column.count_values(rows):
        spellings[canonicalize(value)].append(value)
    values = sort_values(records, column, [level[0] for level in spellings.values()])
    level_by_value = {canonicalize(value): index for index, value in enumerate(values)}
    indices = column.map_values(level_by_value.get(canonicalize(value), -1) for value in column.values)
    if column.is_identifier:  # names are saved with a result, and identifiers must not be
        return Levels(column, [f"subject {number}" for number in range(1, len(values) + 1)], indices, [])
    notices = []
    if merged := [" = ".join(map(quote_text, level)) for level in spellings.values() if len(level) > 1]:
        message = f"In column {quote_text(column.name)}, ways to write one value were merged"
        notices = [Notice("merged-groups", f"{message}: {format_list(merged[:5], len(merged))}.")]
    return Levels(column, list(map(column.format_with_label, values)), indices, notices)


def partition_rows(levels: Sequence[Levels], rows: Indices) -> dict[tuple[int, ...], Indices]:
    """Return `rows` split by their combination of `levels`, in the order of each combination's first row."""
    if not (levels and len(rows)):
        return {(): rows} if len(rows) else {}
    codes = combine_codes(np.zeros_like(rows), *(factor.indices[rows] + 1 for factor in levels))
    groups = np.split(rows[np.argsort(codes, kind="stable")], np.bincount(codes).cumsum()[:-1])
    groups.sort(key=lambda group: group[0])
    return {tuple(int(factor.indices[group[0]]) for factor in levels): group for group in groups}


def build_key(levels: Sequence[Levels], indices: Sequence[int]) -> Key:
    return tuple((factor.column.name, factor.names[index]) for factor, index in zip(levels, indices, strict=True))


def check_group_count(records: Records, group_count: int) -> None:
    if group_count > MAX_GROUPS:
        problem = f"--by makes {group_count:,} groups, which is over the limit of {MAX_GROUPS:,}"
        raise records.build_error(f"{problem}; check the columns, or split the file")


def group_rows(records: Records, columns: Sequence[Column], rows: Mask) -> tuple[dict[Key, Indices], list[Notice]]:
    """Return the indices of `rows` for each combination of values in `columns`, in the order of their first rows."""
    levels = [find_levels(records, column, rows) for column in columns]
    groups = partition_rows(levels, np.flatnonzero(rows))
    check_group_count(records, len(groups))
    notices = [notice for factor in levels for notice in factor.notices]
    return {build_key(levels, indices): members for indices, members in groups.items()}, notices


def group_cells(
    sheet: Sheet, column_indices: Sequence[int], rows: Mapping[SourceLocation, Sequence[str]]
) -> tuple[dict[Key, dict[SourceLocation, Sequence[str]]], list[Notice]]:
    """Return `rows` of a counts file, grouped by their cells at `column_indices`.

    A blank is refused: it often stands for the value above, as in merged cells.
    """
    locations, columns = list(rows), []
    for index in column_indices:
        codes: dict[str, int] = {}
        indices, name = [codes.setdefault(cells[index], len(codes)) for cells in rows.values()], sheet.columns[index]
        if "" in codes:
            problem = "the cell is blank; --by needs a value in every row"
            raise locations[indices.index(codes[""])].build_error(problem, name)
        columns.append(Column(name, list(codes), np.array(indices, np.intc), sheet.get_value_labels(index)))
    numbers = np.array([location.number for location in locations], np.intc)
    records = Records(sheet.name, sheet.sha256, (), sheet.unit, numbers, {}, None)
    groups, notices = group_rows(records, columns, np.ones(len(locations), bool))
    return {key: {locations[row]: rows[locations[row]] for row in members} for key, members in groups.items()}, notices
