"""Distinguishes a header from the title above it, in text files and workbooks alike."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from stratci.readers.count_cells import is_count
from stratci.readers.location import SourceLocation
from stratci_sdk.update import Notice

HEADER_SEARCH_ROWS = 50  # not counting blank rows

_NUMBER = re.compile(r"[-+]?[0-9]+([.,][0-9]+)?")


class Vocabulary(tuple[str, ...]):
    """The expected names of a hand-typed table, which may have other wordings, several header rows and footnotes."""

    def score_row(self, cells: Sequence[str]) -> int:
        """Return how much `cells` resemble the first header row. Only the exact names give the maximum."""
        raise NotImplementedError


def normalize_name(name: str) -> str:
    """Return the column `name` with uniform case and punctuation: "Treated events" gives "treated_events"."""
    return re.sub(r"[\s_.-]+", "_", unicodedata.normalize("NFC", name).strip().strip('"\ufeff\u200b ').casefold())


def count_matching_names(cells: Iterable[str], expected: Iterable[str]) -> int:
    """Return how many `expected` names are among `cells`, or their score if `expected` is a `Vocabulary`."""
    if isinstance(expected, Vocabulary):
        return expected.score_row(tuple(cells))
    return len({normalize_name(cell) for cell in cells if cell} & set(map(normalize_name, expected)))


def count_required_names(expected: Sequence[str]) -> int:
    """Return the minimum `count_matching_names` of a header that has the `expected` columns."""
    return 2 if isinstance(expected, Vocabulary) else count_matching_names(expected, expected)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def find_expected_indices(columns: Sequence[str], expected: Iterable[str]) -> list[int]:
    """Return the indices of the `columns` that are named in `expected`."""
    keys = set(map(normalize_name, expected))
    return [index for index, column in enumerate(columns) if column and normalize_name(column) in keys]


def find_data_row(
    rows: Iterable[Sequence[str]], columns: Sequence[str], body: Sequence[Sequence[str]], expected: Sequence[str]
) -> int | None:
    """Return the index of the first of `rows` that resembles the rows of `body`, whose header is `columns`.

    Names and dates differ in every row, so the `expected` columns also count by themselves.
    """
    values = [set(column) - {""} for column in zip(*body, strict=False)]
    is_numeric = [any(map(_is_number_or_count, column)) for column in values]
    filled_column_count = sum(map(bool, values))
    expected_indices = find_expected_indices(columns, expected)
    for index, cells in enumerate(rows):
        filled_count = sum(map(bool, cells))
        shared = range(min(len(cells), len(values)))
        similar_count = sum(cells[k] in values[k] or (is_numeric[k] and _is_number_or_count(cells[k])) for k in shared)
        expected_count = sum(cells[k] in values[k] for k in expected_indices if k in shared)
        is_complete = filled_count >= max(3, filled_column_count - 1)
        is_mostly_similar = similar_count and 2 * similar_count >= filled_column_count and filled_count > 1
        if is_mostly_similar or expected_count >= (1 if is_complete else 2):
            return index
    return None


def _is_number_or_count(cell: str) -> bool:
    return is_number(cell) or is_count(cell)


def check_title(
    title_rows: Sequence[tuple[int, Sequence[str]]],
    header: SourceLocation,
    table: Sequence[Sequence[str]],
    expected: Sequence[str],
) -> list[Notice]:
    """Return a notice that the numbered `title_rows` above `table`, which starts with its header, are left out.

    Raise `InputError` if one resembles the data, as when a sort has moved the header down.
    """
    if not title_rows:
        return []
    if (index := find_data_row([cells for _, cells in title_rows], table[0], table[1:], expected)) is not None:
        location = SourceLocation(header.file, title_rows[index][0], header.unit)
        problem = f"this looks like data, but the header is below it, on {header.unit} {header.number}"
        raise location.build_error(f"{problem}; move the header to the top, or remove what is above it")
    return [Notice("title-skipped", f"{header}: this is the header. What is above it was left out as a title.")]
