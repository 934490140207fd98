"""Finds the rows of a file of adverse events that record no event, as a left join gives for a subject with none."""

import re
from collections.abc import Sequence

import numpy as np

from stratci.readers.codes import Mask, count_rows_per_group, count_values_per_group
from stratci.readers.column_names import is_identifier_name
from stratci.readers.columns import Column
from stratci.readers.joins import Join
from stratci.readers.spelling import is_no
from stratci.readers.titles import normalize_name
from stratci.readers.values import fold_text, is_blank

_VERBATIM_NAME = re.compile(r"(ae|ce)_?(term|text|desc)|.*(verbatim|description|reported_?term).*")
_TERM_NAME = re.compile(
    r"(ae|ce|event)_?(decod|llt|hlt|hlgt|bodsys|soc|pt|name|type)|preferredterm|adverseevent|system_?organ_?class"
    r"|(.*_)?(term|pt|llt|soc|event|ae|reaction|diagnosis|symptom|side_?effect|complication|body_?system)s?"
    rf"|{_VERBATIM_NAME.pattern}"
)
_DETAIL_NAME = re.compile(r"ae(?!seq).*|a(st|en)d[ty].*|.*(sev|grade|tox|onset|serious|causal|related).*|trtemfl")
_SUBJECT_LEVEL_NAME = re.compile(r"studyid|domain|trt([0-9]{2})?[ap]n?|(act)?arm(cd)?")
_NO_EVENT = re.compile(r"none( reported)?|nil|no|no (adverse )?(events?|aes?)( reported| recorded)?")
_BLANK_MARKS = ("n/a", "nan", "null", "-", "not applicable")


def find_empty_rows(join: Join, by: Sequence[str], outcomes: Sequence[str], rows: Mask) -> Mask:
    """Return those of `rows` that record no event. Refuse a row that may be either that or an uncoded event."""
    events, subject_rows = join.records, join.subject_rows
    subject_level_names = set(map(normalize_name, join.subject_column_names))
    named = [events.columns[name] for name in (*by, *outcomes)]
    columns = [
        column for column in events.all_columns if column in named or _may_describe_event(column, subject_level_names)
    ]
    terms = [column for column in columns if _TERM_NAME.fullmatch(normalize_name(column.name))]
    is_only_row = count_rows_per_group(subject_rows) == 1
    # A file with a row for each subject who had no event lists every subject.
    lists_everyone = bool(np.isin(np.flatnonzero(join.roster.is_compared), subject_rows).all())
    if not (terms or by):  # the file lists subjects, with or without an outcome
        if lists_everyone and not outcomes:
            _check_listed_subjects(join, columns, rows & is_only_row)
        return np.zeros_like(rows)

    is_denied, has_term, has_detail, has_other = (np.zeros_like(rows) for _ in range(4))
    for column in columns:
        is_filled, key = _find_filled_rows(column), normalize_name(column.name)
        if column in terms:
            says_no_event = column.match_rows(value for value in column.values if _NO_EVENT.fullmatch(fold_text(value)))
            is_denied |= says_no_event
            has_term |= is_filled & ~says_no_event
            continue
        is_row_number = key.endswith("seq") or (len(column.values) == len(rows) and is_filled.all())
        is_varying = count_values_per_group(subject_rows, column.indices.astype(np.intp)).max(initial=0) > 1
        is_constant_flag = lists_everyone and key.endswith("fl") and len(column.values) == 1
        is_detail = _DETAIL_NAME.fullmatch(key) and not is_constant_flag
        if column in named or is_detail or (is_varying and not is_row_number):
            has_detail |= _find_affirmed_rows(column)
        has_other |= is_filled

    is_unnamed = rows & ~has_term & ~is_denied & ~has_detail
    has_verbatim = any(_VERBATIM_NAME.fullmatch(normalize_name(column.name)) for column in terms)
    is_empty: Mask = is_unnamed & ((is_only_row & lists_everyone) | (~has_other & has_verbatim))
    if (is_unclear := is_unnamed & ~is_empty & is_only_row).any():
        name = (terms or named)[0].name
        raise events.build_error(
            f"column {name!r} is blank on {events.format_locations(is_unclear)}, which may be an uncoded event or a "
            "subject with no event. Write a term such as 'Uncoded' for an event, or drop such rows with "
            f"--where {name + '!='!r}"
        )
    is_empty |= rows & is_denied & ~has_term
    return is_empty


def _check_listed_subjects(join: Join, columns: Sequence[Column], rows: Mask) -> None:
    """Refuse to count an event for every subject if some of `rows` have nothing in the `columns` that vary."""
    affirmed = {column.name: mask for column in columns if not (mask := _find_affirmed_rows(column)).all()}
    is_unclear = rows & ~np.any([np.zeros_like(rows), *affirmed.values()], axis=0)
    if affirmed and is_unclear.any():
        raise join.records.build_error(
            f"every subject has a row, but column {next(iter(affirmed))!r} records no event on "
            f"{join.records.format_locations(is_unclear)}. Say which rows are events with --outcome and --event, or "
            "name the column of terms with --by"
        )


def _find_filled_rows(column: Column) -> Mask:
    return ~column.match_rows(value for value in column.values if is_blank(value) or fold_text(value) in _BLANK_MARKS)


def _find_affirmed_rows(column: Column) -> Mask:
    """Return the rows in which `column` is neither blank nor a value such as N, 0 or None."""
    denials = (value for value in column.values if is_no(value) or _NO_EVENT.fullmatch(fold_text(value)))
    return _find_filled_rows(column) & ~column.match_rows(denials)


def _may_describe_event(column: Column, subject_level_names: set[str]) -> bool:
    key = normalize_name(column.name)
    is_subject_level = key in subject_level_names or _SUBJECT_LEVEL_NAME.fullmatch(key)
    return bool(_TERM_NAME.fullmatch(key)) or not (is_subject_level or is_identifier_name(column.name))
