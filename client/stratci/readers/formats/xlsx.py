"""Reads one sheet of an xlsx workbook with calamine."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count, islice, tee
from typing import Any
from zipfile import ZipFile

from stratci.readers import limits
from stratci.readers.formats.errors import import_optional_dependency, wrap_read_errors
from stratci.readers.formats.table_choice import (
    build_choice_notice,
    choose_table,
    find_named_table,
    refuse_continuation,
)
from stratci.readers.formats.xlsx_xml import find_sheet_parts, find_uncomputed_formulas, summarize_sheet
from stratci.readers.location import SourceLocation, quote_text
from stratci.readers.source import InputFile
from stratci.readers.table import NumberedRows, RawTable, build_cell_getter, format_cell, format_rows
from stratci.readers.titles import HEADER_SEARCH_ROWS, check_title, count_matching_names, count_required_names
from stratci_sdk.errors import InputError
from stratci_sdk.update import Notice

_MAX_TITLE_ROWS = 10_000
_UNCOMPUTED = "the formula has no stored result; open the workbook in a spreadsheet program, recalculate and save it"
_INTO_EMPTY_ROW = "down into a row with no other values, which could be one more subject or none"


def read_xlsx(file: InputFile, sheet: str | None, expected: Sequence[str]) -> RawTable:
    """Return the table in the worksheet `sheet` of `file`, or else in the only one with the `expected` columns."""
    with wrap_read_errors(file.name, "xlsx"), ZipFile(file.path) as archive, file.path.open("rb") as stream:
        parts = find_sheet_parts(archive, file.name)
        calamine = import_optional_dependency("python_calamine", "xlsx", file.name)
        titles = list(parts) if sheet is None else [find_named_table(parts, sheet, "sheet", file.name)]
        summaries = {title: summarize_sheet(archive.read(parts[title])) for title in titles}
        # calamine allocates a sheet's whole rectangle, and aborts the process if that fails.
        cell_count = sum(summary.cell_count for summary in summaries.values())
        limits.SHEET_CELLS.check_amount(cell_count, f"{file.name} without --sheet" if len(titles) > 1 else file.name)
        with calamine.load_workbook(stream) as workbook:
            grids = {  # loading merged cells parses the sheet a second time
                title: workbook.get_sheet_by_name(title, load_merged_cells=summary.may_have_merged_cells)
                for title, summary in summaries.items()
            }
        samples = {title: sample for title, grid in grids.items() if (sample := _read_sample(grid, expected))}
        if not samples:
            raise InputError(f"{file.name}: the sheet is empty, or holds only formulas that were never computed")
        title = choose_table({title: sample.rows[0] for title, sample in samples.items()}, expected, "sheet", file.name)
        name = f"{file.name}, sheet {quote_text(title)}" if len(parts) > 1 else file.name
        sample = samples.pop(title)
        notices = [build_choice_notice(name)] if len(titles) > 1 else []
        header_location = SourceLocation(name, sample.header_number, "row")
        notices += check_title(sample.title_rows, header_location, sample.rows, expected)
        if summaries[title].has_hidden_rows:
            notices.append(Notice("hidden-rows", f"{name} has hidden rows. They were read like the others."))
        for other_title, other in samples.items():
            refuse_continuation(name, sample.rows, other_title, other.rows, expected)
        uncomputed = find_uncomputed_formulas(archive, parts[title]) if summaries[title].may_have_formulas else []
    grid = grids[title]
    merged = grid.merged_cell_ranges if summaries[title].may_have_merged_cells else []
    reader = _WorksheetReader(name, grid, sample.header_number, sample.rows[0], uncomputed, merged, calamine.CellError)
    return RawTable(name, reader.columns, reader.read_rows, "row", sample.header_number, notices)


@dataclass(frozen=True)
class _SheetSample:
    """The first non-blank rows of a worksheet: the numbered `title_rows`, and then `rows`, header first."""

    title_rows: list[tuple[int, tuple[str, ...]]]
    header_number: int
    rows: list[tuple[str, ...]]


def _read_sample(grid: Any, expected: Sequence[str]) -> _SheetSample | None:
    """Return the first rows of `grid`, or None if it is blank. The header is the first with most `expected` names."""
    for row_count in HEADER_SEARCH_ROWS, _MAX_TITLE_ROWS:
        texts = (tuple(map(format_cell, row)) for row in (grid.iter_rows() if grid.start else ()))
        top = list(islice(((number, row) for number, row in enumerate(texts, 1) if any(row)), row_count))
        if any(count_matching_names(row, expected) >= count_required_names(expected) for _, row in top):
            break
    else:
        del top[HEADER_SEARCH_ROWS:]
    if not top:
        return None
    max_filled = max(sum(map(bool, row)) for _, row in top)
    scores = [(count_matching_names(row, expected), 2 * sum(map(bool, row)) > max_filled) for _, row in top]
    index = scores.index(max(scores))
    return _SheetSample(top[:index], top[index][0], [row for _, row in top[index:]])


@dataclass(frozen=True)
class _WorksheetReader:
    """Reads the rows of calamine's `grid`, which starts at row 1, but at the first column that has a value."""

    name: str
    grid: Any
    header_number: int
    columns: tuple[str, ...]
    uncomputed: Sequence[tuple[int, int] | None]
    merged_ranges: Sequence[tuple[tuple[int, int], tuple[int, int]]]
    error_type: type

    def read_rows(self, indices: Sequence[int]) -> NumberedRows:
        """Yield the rows below the header. An error or an uncomputed formula at `indices` raises `InputError`."""
        offset = self.grid.start[1]
        for cell in self.uncomputed:
            if cell is None:
                raise InputError(f"{self.name}: in one of the cells, {_UNCOMPUTED}")
            if cell[0] > self.header_number and cell[1] - offset in indices:
                raise self._build_error(cell[0], cell[1] - offset, _UNCOMPUTED)
        merges = defaultdict(list)
        for (top, left), (bottom, right) in self.merged_ranges:
            for index in indices:
                if top >= self.header_number and left <= index + offset <= right:
                    merges[top + 1].append((index, bottom + 1, range(left - offset, right - offset + 1)))
        with wrap_read_errors(self.name, "xlsx"):
            if merges:
                yield from self._fill_merged_cells(indices, merges)
            else:
                rows = self._read_body(indices)
                yield from ((number, cells) for number, cells, row in rows if any(cells) or self._count_values(row))

    def _read_body(self, indices: Sequence[int]) -> Iterator[tuple[int, tuple[str, ...], Sequence[Any]]]:
        """Yield the number, the text at `indices` and all typed cells of each row below the header, even if blank."""
        get_cells = build_cell_getter(indices)
        rows, rows_to_format = tee(islice(self.grid.iter_rows(preserve_errors=True), self.header_number, None))
        for number, cells, row in zip(count(self.header_number + 1), format_rows(map(get_cells, rows_to_format)), rows):
            for index in indices:
                if type(row[index]) is self.error_type:
                    problem = f"the cell holds the error {quote_text(row[index].value)}"
                    raise self._build_error(number, index, f"{problem}; correct it, or clear it if missing")
            yield number, cells, row

    def _fill_merged_cells(
        self, indices: Sequence[int], merges: Mapping[int, list[tuple[int, int, range]]]
    ) -> NumberedRows:
        """Yield the rows with the value of each vertically merged cell repeated in all of its rows.

        `merges` maps a first row number to the column index, last row number and column range of each merged cell.
        """
        active: dict[int, tuple[int, str]] = {}  # the last row number and the value, by column index
        number = 0
        for number, texts, row in self._read_body(indices):
            cells, value_count = dict(zip(indices, texts, strict=True)), self._count_values(row)
            active = {index: merged for index, merged in active.items() if merged[0] >= number}
            if active and (not value_count or len(active) == len(cells)):
                raise self._build_merge_error(number, min(active), _INTO_EMPTY_ROW)
            for index, (_, value) in active.items():
                if cells[index] not in ("", value):
                    problem = f"with {quote_text(value)}, and hides {quote_text(cells[index])}"
                    raise self._build_merge_error(number, index, problem)
                cells[index] = value
            for index, last_number, span in merges.get(number, ()):
                if span.start < index and value_count > 1:  # alone in its row, it is a heading or a footnote
                    raise self._build_merge_error(number, index, "with the one to its left")
                if span.start == index and (value_count > 1 or len(span) == 1):
                    active[index] = last_number, cells[index]
            if value_count:
                yield number, tuple(cells[index] for index in indices)
        for index, (last_number, _) in active.items():
            if last_number > number:
                raise self._build_merge_error(number + 1, index, _INTO_EMPTY_ROW)

    def _count_values(self, row: Iterable[Any]) -> int:
        return sum(bool(format_cell(cell)) for cell in row if cell != "" and type(cell) is not self.error_type)

    def _build_merge_error(self, number: int, index: int, detail: str) -> InputError:
        problem = f"the cell is merged {detail}; unmerge the cells, and give each a value"
        return self._build_error(number, index, problem)

    def _build_error(self, number: int, index: int, problem: str) -> InputError:
        return SourceLocation(self.name, number, "row").build_error(problem, quote_text(self.columns[index]))
