"""Reads a counts file: a header, then the counts of each stratum."""

import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Any

from stratci.readers import limits
from stratci.readers.count_rows import StrataReader, fill_labels, normalize_label
from stratci.readers.counted import CountedTrial
from stratci.readers.footnotes import is_note, skip_notes
from stratci.readers.header import VOCABULARY, CountsLayout, join_header, read_layout
from stratci.readers.headings import ARM_SIZE, ARMS
from stratci.readers.location import SourceLocation, quote_text
from stratci.readers.selection import validate_distinct_rows
from stratci.readers.sheet import Sheet, open_sheet
from stratci.readers.totals import DISTINCT_ROWS_HINT, remove_totals
from stratci_sdk.errors import InputError
from stratci_sdk.trial import Stratum, Trial
from stratci_sdk.update import Notice

if TYPE_CHECKING:
    from stratci.readers.groups import Key

_ROWS_COMPARED = 200


def read_counts(
    source: Any, *, sheet: str | None = None, encoding: str | None = None, distinct_rows: bool = False
) -> Trial:
    r"""Read a trial from a table of counts.

    The usual columns are `stratum, treated_events, treated_total, control_events, control_total`, and optionally
    `treated_missing, control_missing`. Other plain wordings, cells such as `8/29` and a row for each arm are read too.

    Parameters
    ----------
    source : path, open file, or pandas or polars frame
        The table, in any supported format. The format is told from the content, never from the name.
    sheet : str, optional
        The sheet of a workbook.
    encoding : str, optional
        The encoding of the text, such as "shift-jis", where the file does not show it.
    distinct_rows : bool
        Every row stands for different subjects, even if rows add up to other rows.

    Returns
    -------
    Trial
        A stratum for each row, in the table's order.

    Raises
    ------
    InputError
        If the table cannot be read without a guess. The message names the place.

    Warns
    -----
    UserWarning
        For what was left out or inferred, such as a title, a footnote or a row of totals.

    Examples
    --------
    >>> from io import StringIO
    >>> trial = read_counts(StringIO("site,treated,control\nnorth,8/29,3/25\nsouth,8/22,2/26\n"))
    >>> [(stratum.label, stratum.treated_events, stratum.treated_total) for stratum in trial.strata]
    [('north', 8, 29), ('south', 8, 22)]
    """
    reading = read_counts_file(source, sheet, encoding, distinct_rows=validate_distinct_rows(distinct_rows))
    for notice in reading.notices:
        warnings.warn(notice.message, stacklevel=2)
    return reading.trial


def read_counts_file(
    source: Any, sheet: str | None = None, encoding: str | None = None, *, distinct_rows: bool = False
) -> CountedTrial:
    opened, layout, rows, notices = _read_rows(source, sheet, (), encoding)
    reading = _build_trial(opened, layout, rows, distinct_rows)
    return replace(reading, notices=(*notices, *reading.notices))


def read_counts_by(
    source: Any, sheet: str | None, by: Sequence[str], encoding: str | None = None, *, distinct_rows: bool = False
) -> tuple[dict["Key", CountedTrial | InputError], tuple[Notice, ...]]:
    """Return the trial or the error for each combination of values in `by`, and notices about the whole file."""
    from stratci.readers.groups import group_cells  # it needs NumPy

    opened, layout, rows, notices = _read_rows(source, sheet, by, encoding)
    groups, about_groups = group_cells(opened, [opened.get_column_index(name) for name in by], rows)
    readings: dict[Key, CountedTrial | InputError] = {}
    for key, group in groups.items():
        try:
            readings[key] = _build_trial(opened, layout, group, distinct_rows)
        except InputError as error:
            readings[key] = error
    return readings, (*notices, *about_groups)


def _read_rows(
    source: Any, sheet: str | None, by: Sequence[str], encoding: str | None
) -> tuple[Sheet, CountsLayout, Mapping[SourceLocation, Sequence[str]], tuple[Notice, ...]]:
    with open_sheet(source, sheet=sheet, expected=VOCABULARY, encoding=encoding) as opened:
        # The first rows settle the layout, so a large file of subjects is called that before it is read.
        top: list[Sequence[str]] = []
        with suppress(InputError):  # a fault in the header comes first, and a faulty row is met again
            top.extend(cells for _, cells in islice(opened.read_rows(range(len(opened.columns))), _ROWS_COMPARED))
        opened.columns, joined = join_header(opened.columns, top)
        columns = [opened.get_column_index(name) for name in by]
        body = [cells for cells in top[joined:] if not is_note(cells)] or top[joined:]
        try:
            layout = read_layout(opened, body, columns)
        except InputError:
            if not top and VOCABULARY.score_row(opened.columns) in (2, 3):  # the fault may hide the rest of the header
                _read_filled_rows(opened)
            raise
        rows = _read_filled_rows(opened)
    end, about_notes = skip_notes(rows)
    rows = rows[joined:end]
    counts = {position for positions in layout.counts.values() for position in positions.values()}
    for name, column in zip(by, columns, strict=True):
        if column in counts or columns.count(column) > 1:
            problem = "is given twice as --by" if columns.count(column) > 1 else "holds counts, so cannot be --by"
            raise InputError(f"{opened.name}: column {quote_text(name)} {problem}")
    filled = fill_labels(_check_unnamed_columns(opened, rows, first_named=min(counts)), layout)
    return opened, layout, filled, (*opened.notices, *layout.notices, *about_notes)


def _build_trial(
    sheet: Sheet, layout: CountsLayout, rows: Mapping[SourceLocation, Sequence[str]], distinct_rows: bool
) -> CountedTrial:
    reader = StrataReader(sheet, layout)
    strata, notices = remove_totals(reader.read_strata(rows), distinct_rows=distinct_rows)
    if not distinct_rows:
        _reject_excess_subjects(sheet, layout, list(strata.values()))
    refuse_repeats({location: stratum.label for location, stratum in strata.items()})
    try:
        return CountedTrial(Trial(tuple(strata.values())), sheet.name, sheet.sha256, (*reader.notices, *notices))
    except InputError as error:
        raise InputError(f"{sheet.name}: {error.problem}") from None


def _reject_excess_subjects(sheet: Sheet, layout: CountsLayout, strata: Sequence[Stratum]) -> None:
    """Refuse `strata` with more subjects in an arm than its heading states, as "Treated (N=51)" does."""
    for arm in ARMS:
        subject_count = sum(getattr(stratum, f"{arm}_total") for stratum in strata)
        for index in layout.counts.get(arm, {}).values():
            stated = ARM_SIZE.search(name := sheet.columns[index])
            if stated and subject_count > int(re.sub("[^0-9]", "", stated[0])):
                raise InputError(
                    f"{sheet.name}: the totals under {quote_text(name)} add up to {subject_count}, so some "
                    f"subjects seem "
                    f"to be counted more than once. Correct the heading or the rows. {DISTINCT_ROWS_HINT}."
                )


def read_checked_rows(sheet: Sheet) -> Mapping[SourceLocation, Sequence[str]]:
    return _check_unnamed_columns(sheet, _read_filled_rows(sheet), first_named=1)  # the first may hold R's row names


def _read_filled_rows(sheet: Sheet) -> Sequence[tuple[SourceLocation, Sequence[str]]]:
    rows = list(islice(sheet.read_rows(range(len(sheet.columns))), limits.COUNTS_ROWS.maximum + 1))
    limits.COUNTS_ROWS.check_amount(len(rows), sheet.name)
    filled = [(SourceLocation(sheet.name, number, sheet.unit), cells) for number, cells in rows if any(cells)]
    if not filled:
        raise InputError(f"{sheet.name}: there is nothing below the header; add one row for each stratum")
    return filled


def _check_unnamed_columns(
    sheet: Sheet, rows: Sequence[tuple[SourceLocation, Sequence[str]]], first_named: int
) -> Mapping[SourceLocation, Sequence[str]]:
    unnamed = [k for k, name in enumerate(sheet.columns) if k >= first_named and not name]
    for location, cells in rows:
        for position in unnamed:
            if cells[position]:
                problem = f"{quote_text(cells[position])} has no header above it; remove it"
                raise location.build_error(problem, position + 1)
    return dict(rows)


def refuse_repeats(labels: Mapping[SourceLocation, str]) -> None:
    first_use: dict[str, SourceLocation] = {}
    for location, label in labels.items():
        first = first_use.setdefault(normalize_label(label), location)
        if first != location:
            problem = f"{quote_text(label)} repeats {quote_text(labels[first])} on {first.unit} {first.number}"
            raise location.build_error(f"{problem}; add the two rows together, or give each its own label", "stratum")
