"""Splits lines whose cells are separated by spaces, as people type them and as R writes and prints them."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

from stratci.readers.formats.dialect import TextHeader, split_gaps, split_words
from stratci.readers.location import SourceLocation


def read_aligned_records(
    lines: Iterable[str], start: SourceLocation, width: int, split_line: Callable[[str], Sequence[str]]
) -> Iterator[tuple[int, Sequence[str]]]:
    """Yield each line's number and its cells. Raise `InputError` unless `split_line` gives `width` of them."""
    for number, line in enumerate(lines, start.number):
        if not line.strip().strip("\x1a"):
            continue
        if len(cells := split_line(line)) != width:
            problem = f"the spaces or tabs in this line do not divide it into the {width} columns of the header"
            fix = "put quotation marks around cells that are blank or have spaces, or save it as CSV"
            if not split_words(line):
                problem, fix = "a quotation mark is not closed on this line", "close it, or remove the line break"
            raise SourceLocation(start.file, number).build_error(f"{problem}; {fix}")
        yield number, cells


def split_single_spaces(line: str) -> list[str]:
    """Return the cells of `line`, where two consecutive spaces enclose a blank cell, or none if it is malformed."""
    try:
        return next(csv.reader([line.replace('\\"', '""')], delimiter=" ", strict=True), [])
    except csv.Error:
        return []


def build_line_splitter(header: TextHeader, width: int, body: Sequence[str]) -> Callable[[str], Sequence[str]]:
    """Return a function that splits a line like those of `body` into `width` cells, or none if that is ambiguous.

    A blank cell and a cell of two words give the right number of words, so a line is split into words only if neither
    the character offsets of the columns nor the gaps contradict that.
    """
    body = [line for line in body if line.strip()]
    header_line, names = header.line, header.names
    if header.is_upper_row and body:
        header_line, names = body[0], tuple(next(header.split_rows(body)))
    has_gaps = width == len(names) == len(split_gaps(header_line))
    column_widths = _find_column_widths(header_line, names, body) if width == len(names) else None
    fixed_width = re.compile("".join(f"(.{{{size}}}) " for size in column_widths or ()) + "(.*)")
    no_blanks = re.compile("".join(f"(?! {{{size}}}).{{{size}}} " for size in column_widths or ()) + r" *\S")

    def split_line(line: str) -> Sequence[str]:
        cells = split_gaps(line) if has_gaps and column_widths is None else split_words(line)
        if len(cells) == width and (column_widths is None or no_blanks.match(line)):
            return cells
        words, gap_cells = split_words(line), split_gaps(line)
        if len(gap_cells) == width:
            return gap_cells
        # A last line with no line end may be truncated, so it is not padded with blanks.
        padded = line.rstrip().ljust(len(line) + 1000) if line.endswith(("\n", "\r")) else line
        if column_widths is None or not (match := fixed_width.match(padded)):
            return [] if has_gaps else words
        cells = [cell.strip() for cell in match.groups()]
        agrees_with_gaps = len(words) != width or gap_cells == list(filter(None, cells))
        return cells if agrees_with_gaps and not any("  " in cell for cell in cells) else []

    return split_line


def _find_column_widths(header_line: str, names: Sequence[str], body: Sequence[str]) -> list[int] | None:
    """Return the widths of all columns but the last, if `body` is padded so that each cell is under its name."""
    lines = [line.rstrip() for line in (header_line, *body)]
    if not any("  " in line for line in lines) or any('"' in line or "\t" in line for line in lines):
        return None
    occupied = {offset for line in lines for offset, character in enumerate(line) if character != " "}
    mask = "".join("x" if offset in occupied else " " for offset in range(max(occupied) + 1))
    boundaries, end = [-1], header_line.index(names[0]) + len(names[0])
    for name in names[1:]:
        start = header_line.index(name, end)
        gaps = sorted(re.compile(" +").finditer(mask, end, start), key=lambda gap: -len(gap[0]))
        if not gaps or (len(gaps) > 1 and len(gaps[0][0]) == len(gaps[1][0])):
            return None
        boundaries.append((gaps[0].start() + gaps[0].end()) // 2)
        end = start + len(name)
    return [right - left - 1 for left, right in pairwise(boundaries)]
