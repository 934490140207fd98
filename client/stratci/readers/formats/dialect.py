"""Finds the header and the separator of a text file from its first lines, by the expected column names."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, product

from stratci.readers import limits
from stratci.readers.count_cells import is_count
from stratci.readers.footnotes import is_note
from stratci.readers.headings import parse_heading
from stratci.readers.location import SourceLocation
from stratci.readers.titles import (
    HEADER_SEARCH_ROWS,
    Vocabulary,
    count_matching_names,
    count_required_names,
    normalize_name,
)

GAPS, WORDS = "  ", " "  # the separators of `split_gaps` and `split_words`

_SEPARATORS = (",", ";", "\t", "|", GAPS, WORDS)  # in order of preference
_COMPARED_ROWS = 20
_GAP = re.compile(r"\s*\t\s*|\s{2,}")
_SPACE_DIALECT = csv.reader((), delimiter=" ", skipinitialspace=True).dialect


@dataclass(frozen=True)
class TextHeader:
    """A header, which occupies the line indices from `start` up to `end`. `line` is the first of those lines."""

    file_name: str
    separator: str
    start: int
    end: int
    line: str
    names: tuple[str, ...]  # without the blanks that trailing separators leave
    cell_count: int  # with those blanks
    is_upper_row: bool = False  # of two header rows, so some names may be blank

    @property
    def location(self) -> SourceLocation:
        return SourceLocation(self.file_name, self.start + 1)

    @property
    def is_aligned(self) -> bool:
        return self.separator in (GAPS, WORDS)

    def split_rows(self, lines: Iterable[str]) -> Iterator[list[str]]:
        """Yield the cells of each record of `lines` that is not blank."""
        return (cells for _, cells in _split_records(lines, self.separator) if any(cells))


def split_words(line: str) -> list[str]:
    """Return the cells of `line` between any white space outside quotation marks, or none if a mark is unclosed."""
    if '"' not in line:
        return line.split()
    pieces = line.split('"')
    enclosed = "".join(pieces[1::2])
    if len(pieces) % 2 and all(pieces[1:-1]) and enclosed.isprintable() and " " not in enclosed and "\\" not in line:
        return "".join(pieces).split()  # no quoted cell is blank or has a space, and this is twice as fast
    reader = csv.reader((line.strip().replace("\t", " ").replace('\\"', '""'), ""), _SPACE_DIALECT)
    try:
        cells = next(reader)
    except csv.Error:
        return []
    return cells if reader.line_num == 1 else []


def split_gaps(line: str) -> list[str]:
    """Return the cells of `line` between tabs or runs of spaces, so that a cell can have several words."""
    return split_words(line) if '"' in line else _GAP.split(line.strip())


def _split_records(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of `lines` consumed and the trimmed cells of each record, without validation."""
    if separator in (GAPS, WORDS):
        yield from enumerate(map(split_gaps if separator == GAPS else split_words, lines), 1)
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    with suppress(csv.Error):  # reading the rows reports it, with its location
        for cells in reader:
            yield reader.line_num, [cell.strip() for cell in cells]


def find_header(
    lines: Sequence[str], expected: Sequence[str], file_name: str, *, search_all: bool = False
) -> TextHeader | None:
    """Return the line and separator that give the most `expected` names and, among those, fit the next rows best.

    The candidates are the first `lines` and, with `search_all`, those that have the most words of the names.
    """
    starts = list(islice((k for k, line in enumerate(lines) if line.strip(",;| \t\r\n")), HEADER_SEARCH_ROWS))
    if search_all:
        starts = sorted({*starts, *_find_lines_with_names(lines, expected)})
    headers = []
    for start, separator in product(starts, _SEPARATORS):
        line_count, cells = next(_split_records(islice(lines, start, None), separator), (0, []))
        if names := _strip_trailing_blanks(cells):
            headers.append(TextHeader(file_name, separator, start, start + line_count, lines[start], names, len(cells)))
    if not headers:
        return None
    limits.COLUMNS.check_amount(max(len(header.names) for header in headers if header.separator != WORDS), file_name)
    scores = [count_matching_names(header.names, expected) for header in headers]
    for index, header in enumerate(headers):
        if isinstance(expected, Vocabulary) and 1 < scores[index] < len(expected):
            headers[index] = _widen_upper_row(header, lines)
            if header.is_aligned and not _precedes_counts(headers[index], lines, expected):
                scores[index] = 0  # the words of a title
    best_score = max(scores)
    candidates = [header for header, score in zip(headers, scores, strict=True) if score == best_score]
    if best_score < 2:  # with so few names, a later row must not win only because a ragged one is above it
        return max(candidates, key=lambda header: (_score_fit(header, lines, expected) > 0, *_rank_header(header)))
    best = max(candidates, key=lambda header: (_score_fit(header, lines, expected), *_rank_header(header)))
    # If the header is repeated further down, the rows between the two must not be taken for a title.
    return next(header for header in candidates if (header.separator, header.names) == (best.separator, best.names))


def is_best_header(header: TextHeader, lines: Sequence[str], expected: Sequence[str]) -> bool:
    """Return whether no line after `lines` could be a better `header`. Any sentence splits into aligned cells."""
    has_names = count_matching_names(header.names, expected) >= count_required_names(expected)
    return has_names and not header.is_aligned and _score_fit(header, lines, expected) > 0


def _precedes_counts(header: TextHeader, lines: Sequence[str], expected: Sequence[str]) -> bool:
    """Return whether the row after `header` has counts, or is a lower header row that repeats names for each arm."""
    cells = next(header.split_rows(lines[header.end :]), [])
    names_arm = any(parse_heading(cell).arm for cell in cells)
    is_lower_row = header.is_upper_row and len(set(cells)) < len(cells) and not names_arm
    return (is_lower_row or any(map(is_count, cells))) and _score_fit(header, lines, expected) > 0


def _find_lines_with_names(lines: Sequence[str], expected: Sequence[str]) -> list[int]:
    words = {word for name in expected for word in normalize_name(name).split("_")}
    counts = [sum(word in line for word in words) for line in map(str.casefold, lines)]
    return sorted((k for k, count in enumerate(counts) if count), key=lambda k: -counts[k])[:HEADER_SEARCH_ROWS]


def _widen_upper_row(header: TextHeader, lines: Sequence[str]) -> TextHeader:
    """Return `header` padded with blank names to the width of the next row, if that is a lower header row."""
    body = lines[header.end :]
    lower_names = _strip_trailing_blanks(next(header.split_rows(body), []))
    width = len(lower_names)
    if width < len(header.names) or any(map(is_count, lower_names)):
        return header
    names = [*header.names, *[""] * (width - len(header.names))]
    if header.is_aligned and width > len(header.names):  # each name belongs to the nearest column below it
        lower_line = next(line for line in body if any(header.split_rows([line])))
        lower_centers, names = _find_centers(lower_line, lower_names), [""] * width
        for name, center in zip(header.names, _find_centers(header.line, header.names), strict=True):
            distances = [abs(lower_center - center) for lower_center in lower_centers]
            nearest = distances.index(min(distances))
            names[nearest] = f"{names[nearest]} {name}".strip()
    return replace(header, names=tuple(names), cell_count=max(header.cell_count, width), is_upper_row=True)


def _find_centers(line: str, cells: Sequence[str]) -> list[float]:
    centers, end = [], 0
    for cell in cells:
        end = line.find(cell, end) + len(cell)
        centers.append(end - len(cell) / 2)
    return centers


def _strip_trailing_blanks(cells: Sequence[str]) -> tuple[str, ...]:
    return tuple(cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)])


def _rank_header(header: TextHeader) -> tuple[bool, bool, int, int]:
    """Return a key that prefers several names, no repeated tabs, an earlier separator and an earlier line."""
    has_repeated_tabs = header.separator == "\t" and not all(header.names[1:]) and not header.is_upper_row
    return sum(map(bool, header.names)) > 1, not has_repeated_tabs, -_SEPARATORS.index(header.separator), -header.start


def _score_fit(header: TextHeader, lines: Sequence[str], expected: Sequence[str]) -> int:
    """Return 2 if all the next rows have the width of `header`, 1 if most do or all have a row name, and else 0."""
    width = len(header.names)
    rows = list(islice(header.split_rows(islice(lines, header.end, None)), _COMPARED_ROWS))
    while isinstance(expected, Vocabulary) and len(rows) > 1 and is_note(rows[-1], set_apart=True):
        rows.pop()
    if width < 2 or not rows:
        return 0
    fitting_count = sum(len(cells) >= width and not any(cells[width:]) for cells in rows)
    if fitting_count == len(rows):
        return 2
    return int(2 * fitting_count >= len(rows) or all(len(cells) == width + 1 for cells in rows))
