"""Reads a cell that holds a count: `8`, `8/29` or `8 (27.6%)`.

A percentage that does not fit the total is an error.
"""

import re
from dataclasses import dataclass
from decimal import Decimal

from stratci.readers.location import SourceLocation, quote_text

# Tried in order. The first that matches the whole cell says why the cell is no count.
_PROBLEMS = {
    r"": "the cell is blank; write 0 if there were none",
    r"[-\u2212]\s*[0-9.]+": "a count cannot be negative, but this is {cell}",
    r"[1-9][0-9]{0,2}([.,'\s][0-9]{3})+": "{cell} has a decimal mark or a thousands separator; write digits only",
    r"[0-9]*[.,][0-9]*[1-9][0-9]*|[0-9.,]+\s*%": "a count must be a whole number, not {cell}; give counts, not rates",
    r"[0-9]{16,}": "{cell} is too large to be a count",
    r"[0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]+-[A-Z][a-z]{2}|[A-Z][a-z]{2}-[0-9]+": (
        "{cell} is a date, which a spreadsheet makes of 8/29; format the column as text, and type it again"
    ),
}
_MAX_CELL_LENGTH = 40
_MARKS = "*†‡§¶ᵃᵇᶜᵈ "  # point at a footnote
_COUNTS = r"(?P<count>[0-9][0-9.,' ]*?)(?:\s*(?:/|\u2044|of|out of)\s*(?P<total>[0-9][0-9.,' ]*?))?"
_PERCENT = r"(?P<percent><?\s*[0-9]+(?:[.,·][0-9]+)?)\s*"
_FORMS = (
    re.compile(rf"{_COUNTS}(?:\s*[(\[]\s*{_PERCENT}%?\s*[)\]])?"),
    re.compile(rf"{_PERCENT}%\s*[(\[]\s*{_COUNTS}\s*[)\]]"),
)


@dataclass(frozen=True)
class CountCell:
    count: int
    total: int | None = None
    percent: str = ""

    def is_percent_of(self, total: int) -> bool:
        """Return whether the percentage is that of `total` to its last digit, rounded or truncated."""
        exact = Decimal(100 * self.count) / max(total, 1)
        written = Decimal(re.sub("[,·]", ".", self.percent.lstrip("< ")))
        if self.percent.startswith("<"):
            return exact < written
        return abs(exact - written) < Decimal(1).scaleb(int(written.as_tuple().exponent))


def is_count(cell: str) -> bool:
    """Return whether `cell` has the form of a count, which may still be invalid."""
    return bool(_match_cell(cell) or re.fullmatch(r"[0-9][.,]?[0-9]*[eE]\+[0-9]+", cell))


def is_fraction(cell: str) -> bool:
    return bool((match := _match_cell(cell)) and match["total"])


def has_brackets(cell: str) -> bool:
    return bool((match := _match_cell(cell)) and match["percent"])


def read_cell(cell: str, location: SourceLocation, column: str) -> CountCell:
    if len(cell) < 16 and cell.isascii() and cell.isdecimal():
        return CountCell(int(cell))
    if not (match := _match_cell(cell)):
        return CountCell(read_count(cell, location, column))
    count = read_count(match["count"], location, column)
    total = read_count(match["total"], location, column) if match["total"] else None
    return CountCell(count, total, match["percent"] or "")


def _match_cell(cell: str) -> re.Match[str] | None:
    cell = cell.lstrip("*").rstrip(_MARKS)
    return (_FORMS[0].fullmatch(cell) or _FORMS[1].fullmatch(cell)) if len(cell) < _MAX_CELL_LENGTH else None


def read_count(cell: str, location: SourceLocation, column: str) -> int:
    if len(cell) < _MAX_CELL_LENGTH:
        for pattern, problem in _PROBLEMS.items():
            if re.fullmatch(pattern, cell):
                raise location.build_error(problem.format(cell=quote_text(cell)), column)
        if whole := re.fullmatch(r"([0-9]+)([.,]0*)?", cell):
            return int(whole[1])
        if re.fullmatch(r"[0-9]([.,][0-9]+)?[eE]\+[0-9]{1,2}", cell):
            number = Decimal(cell.replace(",", "."))
            if int(number.as_tuple().exponent) <= 0 and number == int(number):  # 1.2E+05 may have been rounded
                return int(number)
    raise location.build_error(f"a count must be a whole number written in digits, not {quote_text(cell)}", column)
