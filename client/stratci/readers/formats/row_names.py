"""Recognizes text as R's write.table and pandas write it: each row starts with its name, which has no header."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from stratci.readers.formats.aligned import split_single_spaces
from stratci.readers.formats.dialect import GAPS, WORDS, TextHeader, split_gaps
from stratci.readers.titles import is_number, normalize_name
from stratci_sdk.errors import InputError

_MIN_EVIDENCE_ROWS = 10
_COUNTER_NAME = re.compile(r"id$|(^|_)(id|no|nr|num|n|x)(_|$)|subj|pat|partic|record|number|obs|row|case|index|seq|^$")
_SUBJECT_NAME = re.compile(r"(u?subj(ect)?|pat(ient)?|participant|record)(_?(id|no|nr|num|number))?|p?id")
_R_HEADER = re.compile(r'"[^"]*"( "[^"]*")+')
_PANDAS_HEADER = re.compile(r'( ("[^"]*"|[^\s"]+)){2,}')  # the index has no name


def has_row_names(header: TextHeader, body: Sequence[str]) -> bool:
    """Return whether each row of `body` starts with a row name. Raise `InputError` if its extra cell is ambiguous."""
    if header.separator == GAPS:
        header = replace(header, separator=WORDS)
    if _may_hide_row_names(header, body):
        fix = "write the file without row names, or give the header as many separators"
        raise _build_ambiguity_error(header, "a blank one too many", fix)
    width, lines = len(header.names), [line for line in body if line.strip()]
    rows = list(header.split_rows(body))[: None if len(body) < 100 else -1]  # the last may be partial
    if header.cell_count > width or {len(cells) for cells in rows} != {width + 1}:
        return False
    names = [cells[0] for cells in rows]
    is_quoted = header.line.startswith('"') and lines[0].startswith('"') and len(set(names)) == len(names)
    if not header.is_aligned and not any(cells[-1] for cells in rows):
        if is_quoted and _are_increasing(names):
            fix = "give the header as many separators as the rows"
            raise _build_ambiguity_error(header, "a separator at the end", fix)
        return False
    if is_quoted or not _are_increasing(names):
        return is_quoted
    if header.separator == "\t":
        return True
    if header.is_aligned:
        if header.line[: len(names[-1]) + 1].isspace() and (len(rows) > 1 or names == ["1"]):  # as R prints it
            return True
        if len(split_gaps(header.line)) == width or all(len(split_gaps(line)) == width for line in lines):
            return False
        if len(rows) >= _MIN_EVIDENCE_ROWS and not _may_have_two_word_labels(rows):
            return True
    fix = "write the file without row names, or with quotation marks"
    raise _build_ambiguity_error(header, f"a cell with {header.separator!r} in it", fix)


def refuse_shifted_identifiers(header: TextHeader, body: Sequence[str]) -> None:
    """Raise `InputError` if the supposed row names in `body` are the identifiers that `header` names first.

    The name is then missing from a later column. The evidence is that the next cell has too few values to identify.
    """
    if header.line.startswith(('"', " ")):  # R wrote or printed it, and names every column
        return
    rows = (replace(header, separator=WORDS) if header.is_aligned else header).split_rows(body)
    next_cells = [cells[1] for cells in rows if len(cells) > 1]
    has_few_values = len(next_cells) >= _MIN_EVIDENCE_ROWS and len(set(next_cells)) ** 2 <= len(next_cells)
    if has_few_values and _SUBJECT_NAME.fullmatch(normalize_name(header.names[0])):
        fix = "give every column a name, or write the file without row names"
        raise _build_ambiguity_error(header, "a column with no name", fix)


def find_single_spaced_columns(header: TextHeader, body: Sequence[str]) -> tuple[str, ...] | None:
    """Return the columns, with a blank name for row names, if R or pandas wrote `body` and some cell is blank.

    Both put exactly one space between cells. Splitting at any white space would drop a blank cell, and a row name
    would then make up the number of cells.
    """
    header_line = header.line.rstrip("\r\n")
    is_from_r = _R_HEADER.fullmatch(header_line)
    if not (header.is_aligned and (is_from_r or _PANDAS_HEADER.fullmatch(header_line))):
        return None
    names, lines = tuple(split_single_spaces(header_line)), [line for line in body if line.strip()]
    rows = list(map(split_single_spaces, lines))
    lengths = set(map(len, rows))
    if all(map(all, rows)) or lengths not in ({len(names)}, {len(names) + 1}):
        return None
    first_cells = [cells[0] for cells in rows]
    if lengths == {len(names)}:
        return names if is_from_r or _are_increasing(first_cells) else None
    if is_from_r and len(set(first_cells)) == len(rows) and all(line.startswith('"') for line in lines):
        # Quoted labels and a space at the end of every line would look the same.
        return ("", *names) if _are_increasing(first_cells) or any(cells[-1] for cells in rows) else None
    return None


def _build_ambiguity_error(header: TextHeader, alternative: str, fix: str) -> InputError:
    problem = f"the rows have a cell more than the header: either a row name in front, or {alternative}"
    return header.location.build_error(f"{problem}; {fix}")


def _may_hide_row_names(header: TextHeader, body: Sequence[str]) -> bool:
    """Return whether `body` may have row names and a blank column, as R writes them with `quote=FALSE, na=""`.

    Increasing numbers are no evidence under a name such as "id", unless the next column could be the identifiers.
    """
    width, first_name = len(header.names), normalize_name(header.names[0])
    if '"' in header.line or len(header.line.split(header.separator)) != width or first_name == "stratum":
        return False
    rows = [line.rstrip("\r\n").split(header.separator) for line in body if line.strip()]
    if len(rows) < _MIN_EVIDENCE_ROWS or any(len(cells) != width + 1 for cells in rows):
        return False
    if not (all("" in cells for cells in rows) if header.is_aligned else not any(cells[-1] for cells in rows)):
        return False
    is_next_distinct = len({cells[1] for cells in rows}) == len(rows)
    return _are_increasing([cells[0] for cells in rows]) and (is_next_distinct or not _COUNTER_NAME.search(first_name))


def _are_increasing(names: Sequence[str]) -> bool:
    are_integers = all(name.isdecimal() and len(name) < 10 for name in names)
    return are_integers and all(above < below for above, below in pairwise(map(int, names)))


def _may_have_two_word_labels(rows: Sequence[Sequence[str]]) -> bool:
    """Return whether one of two adjacent columns of `rows` determines the other, as with "Drug A" and "Drug B"."""
    for left, right in pairwise(list(zip(*rows, strict=True))[1:]):
        has_words = not all(is_number(cell) or cell == "NA" for cell in {*left, *right})
        if has_words and len(set(zip(left, right, strict=True))) == max(len(set(left)), len(set(right))):
            return True
    return False
