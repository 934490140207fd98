"""Joins the rows of one subject under `--subject`, where an export such as REDCap's has a row for each event."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from stratci.readers.codes import Indices, Mask, count_rows_per_group, count_values_per_group, find_best_rows
from stratci.readers.columns import Column, Records, format_count
from stratci.readers.location import quote_text
from stratci.readers.selection import Selection
from stratci.readers.values import factorize_values, fold_text, is_blank
from stratci_sdk.update import Notice


def fill_from_other_rows(
    records: Records, subjects: Indices, selection: Selection, outcomes: Sequence[str], by: Sequence[str]
) -> tuple[Records, list[Notice]]:
    """Return `records` with each subject's arm, strata and baseline variables on all its rows, where they agree.

    A column of `--where` or `by` is a baseline variable if it is only on the rows that have the arm, or never on a row
    that has the outcome. Any other, such as a flag for the row to analyse, is blank on purpose.
    """
    arm, strata = records.columns[selection.arm], [records.columns[name] for name in selection.stratum]
    has_arm = ~_find_blanks(arm, (*selection.treated, *selection.control))
    has_outcome = np.any([~_find_blanks(records.columns[name]) for name in outcomes], axis=0)
    is_arm_given_once = bool(count_rows_per_group(subjects, has_arm)[~has_arm].any())

    blanks = {arm: ~has_arm} | {column: _find_blanks(column) for column in strata}
    for name in (*selection.filter_columns, *by):
        column = records.columns[name]
        blank = _find_blanks(column)
        is_baseline = is_arm_given_once and blank[~has_arm].all()
        if is_baseline or (has_outcome.any() and blank[has_outcome].all() and not _passes_blanks(selection, name)):
            blanks.setdefault(column, blank)

    filled, is_partial = {}, np.zeros_like(has_arm)
    for column, blank in blanks.items():
        is_gap = blank & (count_values_per_group(subjects, factorize_values(column), ~blank) == 1)
        if is_gap.any() and column not in map(records.columns.get, outcomes):
            source_indices = column.indices[find_best_rows(subjects, (~blank).astype(np.intp))]
            filled[column] = replace(column, indices=np.where(is_gap, source_indices, column.indices))
            is_partial |= is_gap & (column in (arm, *strata))
    if not filled:
        return records, []
    columns = {name: filled.get(column, column) for name, column in records.columns.items()}
    names = ", ".join(quote_text(column.name) for column in filled)
    message = f"Blank cells of {names} were filled from the same subject's other rows."
    return replace(records, columns=columns, is_partial=is_partial), [Notice("filled-from-subject", message)]


def join_partial_rows(records: Records, selection: Selection, units: Indices, rows: Mask) -> tuple[Mask, list[Notice]]:
    """Return `rows` reduced to the row of each unit that has the outcome. Rows that cannot be joined all stay.

    Two rows that were each complete before any were filled are not parts of one record, even if they agree.
    """
    if not (is_joined := rows & (count_rows_per_group(units, rows) > 1)).any():
        return rows, []
    outcome = records.columns[selection.outcome]
    is_complete = rows & ~_find_blanks(outcome, (*selection.event, *selection.non_event))
    if records.is_partial is not None:
        is_complete &= ~records.is_partial
    is_joined &= count_rows_per_group(units, is_complete) <= 1
    for column in (outcome, *(records.columns[name] for name in selection.stratum)):
        is_joined &= count_values_per_group(units, factorize_values(column), rows & ~_find_blanks(column)) <= 1
    if not is_joined.any():
        return rows, []
    is_chosen = find_best_rows(units, rows.astype(np.intp) + (rows & ~_find_blanks(outcome))) == np.arange(len(units))
    row_count, subject_count = int(is_joined.sum()), int((is_joined & is_chosen).sum())
    message = (
        f"Joined {format_count(row_count, 'row')} into {format_count(subject_count, 'subject')} by "
        f"column {quote_text(str(selection.subject))}. The outcome was taken from whichever row has it; "
        "if it is recorded at several visits, choose one with --where."
    )
    return rows & (is_chosen | ~is_joined), [Notice("rows-joined", message)]


def _passes_blanks(selection: Selection, name: str) -> bool:
    """Return whether the column `name` has filters, and a blank passes them."""
    conditions = [condition for condition in selection.where if condition.column == name]
    included = [condition.value for condition in conditions if condition.operator == "="]
    others = [condition for condition in conditions if condition.operator != "="]
    passes_others = all(condition.operator == "!=" and not is_blank(condition.value) for condition in others)
    return passes_others and (any(map(is_blank, included)) if included else bool(others))


def _find_blanks(column: Column, named_values: Iterable[str] = ()) -> Mask:
    """Return the rows in which `column` is blank, except for `named_values`, which the user gave a meaning."""
    named = set(map(fold_text, named_values))
    return column.match_rows(value for value in column.values if is_blank(value) and fold_text(value) not in named)
