"""Chooses one of the sheets of a workbook, or of the data frames of an R file."""

from collections.abc import Collection, Mapping, Sequence

from stratci.readers.location import quote_text
from stratci.readers.titles import (
    count_matching_names,
    count_required_names,
    find_data_row,
    find_expected_indices,
    normalize_name,
)
from stratci_sdk.errors import InputError
from stratci_sdk.update import Notice


def find_named_table(titles: Collection[str], sheet: str, noun: str, file_name: str) -> str:
    """Return the one of `titles` that `sheet` names. `noun` is "sheet" or "data frame"."""
    key = normalize_name(sheet)
    matches = [sheet] if sheet in titles else [title for title in titles if normalize_name(title) == key]
    if len(matches) != 1:
        fix = f"The {noun}s are {', '.join(map(quote_text, titles))}" if any(titles) else "Leave out --sheet"
        raise InputError(f"{file_name}: there is no {noun} {quote_text(sheet)}. {fix}.")
    return matches[0]


def choose_table(headers: Mapping[str, Sequence[str]], expected: Sequence[str], noun: str, file_name: str) -> str:
    """Return the only title in `headers`, or the only one whose header has the `expected` columns."""
    scores = {title: count_matching_names(header, expected) for title, header in headers.items()}
    exact_score = count_matching_names(expected, expected)  # the exact names are preferred to other wordings
    min_score = exact_score if exact_score in scores.values() else count_required_names(expected)
    suitable = [title for title, score in scores.items() if score >= min_score or len(scores) == 1]
    if len(suitable) == 1:
        return suitable[0]
    problem = f"several {noun}s have" if suitable else f"no {noun} has all"
    columns, titles = ", ".join(map(quote_text, expected)), ", ".join(map(quote_text, suitable or scores))
    raise InputError(f"{file_name}: {problem} the columns {columns or 'needed'}. Choose with --sheet from {titles}.")


def build_choice_notice(table_name: str) -> Notice:
    return Notice("sheet-chosen", f"{table_name} was read, as the only one with the columns needed.")


def has_similar_header(header: Sequence[str], other_header: Sequence[str]) -> bool:
    """Return whether the headers have equal length, share at least two names and differ in exactly one."""
    names, other_names = set(map(normalize_name, header)), set(map(normalize_name, other_header))
    return len(header) == len(other_header) and len(names - other_names) == 1 and len(names & other_names) > 1


def refuse_continuation(
    table_name: str,
    table: Sequence[Sequence[str]],
    other_title: str,
    other_table: Sequence[Sequence[str]],
    expected: Sequence[str],
) -> None:
    """Raise `InputError` if `other_table` continues `table`. Each is the first rows of a table, header first.

    It does if its first row is data, or if it has a similar header and different subjects. Subjects are compared by
    the first column and the `expected` ones, so another endpoint of the same subjects is no continuation.
    """
    (header, *rows), (other_header, *other_rows) = table, other_table
    if len(other_header) == len(header) and find_data_row([other_header], header, rows, expected) is not None:
        problem = "has no header"
    elif has_similar_header(header, other_header) and other_rows:
        other_indices = {normalize_name(column): index for index, column in enumerate(other_header)}
        indices = sorted({0, *find_expected_indices(header, expected)})
        shared = {k: other_indices[key] for k in indices if (key := normalize_name(header[k])) in other_indices}
        keys = {tuple(row[k] for k in shared) for row in rows}
        if any(tuple(row[k] for k in shared.values()) in keys for row in other_rows):
            return
        problem = "names one column differently"
    else:
        return
    raise InputError(
        f"{table_name}: {quote_text(other_title)} {problem}, and seems to hold more rows of the same table. "
        "Combine the two, or use --sheet to read only one"
    )
