"""Splits delimited text into records, and refuses a stray quotation mark or separator that would merge or shift any."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from stratci.readers.formats.dialect import TextHeader
from stratci.readers.location import SourceLocation, quote_text

_LINE_END = re.compile(r"\r\n?|\n")
_UNCLOSED_QUOTE = "a quotation mark is not closed on this line, and would swallow what follows; close it or remove it"


@dataclass(frozen=True)
class RowShape:
    """The shape of a file's rows, as inferred from the first ones."""

    separator: str
    width: int  # the number of columns
    usual_length: int  # the number of cells in most rows, including those after trailing separators
    last_may_be_blank: bool = False


def infer_row_shape(header: TextHeader, width: int, rows: Sequence[Sequence[str]]) -> RowShape:
    """Return the shape of `rows`, which have `width` columns under `header`."""
    if header.end > header.start + 1 and _may_merge_rows(header.names, RowShape(header.separator, width, width - 1)):
        raise header.location.build_error("a quotation mark in the header is not closed; close it or remove it")
    rows = [cells for cells in rows if len(cells) >= width]
    length_counts = Counter(map(len, rows))
    usual_length = min(length_counts, key=lambda length: (-length_counts[length], length), default=width)
    return RowShape(header.separator, width, usual_length, any(not cells[width - 1] for cells in rows))


def read_delimited_records(
    lines: Iterable[str], start: SourceLocation, shape: RowShape
) -> Iterator[tuple[int, Sequence[str]]]:
    """Yield the number of each record's first line, and its cells, of which there are at least `shape.width`."""
    numbered_lines = enumerate(lines, start.number)
    separator, width, usual_length = shape.separator, shape.width, shape.usual_length
    pending: list[str] = []
    continuation: list[str] = []

    def feed_reader() -> Iterator[str]:
        """Yield the pending line. The csv module requests more lines only inside quotation marks."""
        while True:
            if pending:
                yield pending.pop()
            elif following := next(numbered_lines, None):
                continuation.append(following[1])
                yield following[1]
            else:
                raise EOFError

    reader = csv.reader(feed_reader(), delimiter=separator, skipinitialspace=True)
    for number, line in numbered_lines:
        if '"' not in line:  # twice as fast as the csv module
            cells = line.rstrip("\r\n").split(separator)
        else:
            pending.append(line)
            continuation.clear()
            try:
                cells = next(reader)
            except (csv.Error, EOFError):
                raise SourceLocation(start.file, number).build_error(_UNCLOSED_QUOTE) from None
            if continuation and _may_merge_rows(cells, shape, line + "".join(continuation)):
                fix = "or if a cell is meant to have several lines, remove its line breaks or its column"
                raise SourceLocation(start.file, number).build_error(f"{_UNCLOSED_QUOTE}, {fix}")
        if len(cells) == width or (len(cells) == usual_length and not any(cells[width:])):
            yield number, cells
        elif "".join(cells).strip().strip("\x1a"):
            _check_uneven_row(cells, SourceLocation(start.file, number), shape)
            yield number, cells


def _may_merge_rows(cells: Sequence[str], shape: RowShape, record: str = "") -> bool:
    """Return whether the multiline `record`, split into `cells`, may be several rows between stray quotation marks.

    It may if a later line of a cell has the separators that a row would have there. Prose differs from a row by the
    space after each separator, unless `record` has such spaces outside quotation marks too.
    """
    if len(cells) not in (shape.width, shape.usual_length):
        return True
    separator, unquoted = shape.separator, '"'.join(record.split('"')[::2])
    may_have_spaces = separator not in unquoted or separator + " " in unquoted

    def is_prose(line: str) -> bool:
        line = line.removesuffix(separator)
        return not may_have_spaces and line.count(separator) == line.count(separator + " ") > 0

    def resembles_row(line: str, separator_count: int) -> bool:
        count = line.count(separator)
        return separator_count in (count, count - line.count(separator + " ")) and not is_prose(line)

    for index, cell in enumerate(cells):
        first, *later = _LINE_END.split(cell)
        if any(resembles_row(line, length - 1) for line in later[:-1] for length in (shape.width, shape.usual_length)):
            return True
        remaining_count = shape.width - 1 - index
        ends_row = not remaining_count or (first.count(separator) >= remaining_count and not is_prose(first))
        if later and ends_row and resembles_row(later[-1], index):
            return True
    return False


def _check_uneven_row(cells: Sequence[str], location: SourceLocation, shape: RowShape) -> None:
    """Raise `InputError` unless `cells` differ from `shape` only by trailing separators that shift no value."""
    if len(cells) < shape.width:
        problem = f"the row ends before this column, with {len(cells)} of {shape.width} cells"
        fix = "complete it or remove it, and check that the file is whole"
        raise location.build_error(f"{problem}; {fix}", len(cells) + 1)
    fix = f"remove it, or put quotation marks around a cell that has {shape.separator!r} in it"
    for index in range(shape.width, len(cells)):
        if cell := cells[index].strip():
            raise location.build_error(f"{quote_text(cell)} has no header above it; {fix}", index + 1)
    if shape.last_may_be_blank and len(cells) > shape.usual_length:
        raise location.build_error(f"the row has a separator more than the others, so its cells may be shifted; {fix}")
