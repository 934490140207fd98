"""Decides how to read the codes that an SPSS or haven file declares missing, given the flags.

They are blank by default. That would miscount where a flag names such a code, or gives a blank outcome a meaning.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import partial

from stratci.readers.selection import Selection
from stratci.readers.sheet import Sheet
from stratci.readers.values import canonicalize_value


def configure_missing_codes(sheet: Sheet, selection: Selection, outcomes: Sequence[str]) -> None:
    """Keep the declared missing codes that `selection` names. Call it before reading the rows of `sheet`.

    If a blank is an event or a non-event, the other such codes in the columns `outcomes` are read as NA.
    """
    outcome_values = (*selection.event, *selection.non_event)
    named = [(selection.arm, value) for value in (*selection.treated, *selection.control)]
    named += [(outcome, value) for outcome in outcomes for value in outcome_values]
    named += [(item.column, item.value) for item in selection.where if item.operator in ("=", "!=")]
    named_by_index: defaultdict[int, set[str]] = defaultdict(set)
    for column, value in named:
        if sheet.has_column(column):
            named_by_index[sheet.get_column_index(column)].add(canonicalize_value(value))
    outcome_indices = {sheet.get_column_index(outcome) for outcome in outcomes if sheet.has_column(outcome)}
    has_blank_outcome_value = "" in map(canonicalize_value, outcome_values)
    for index, values in named_by_index.items():
        if user_missing := sheet.get_user_missing(index):
            default = "NA" if has_blank_outcome_value and index in outcome_indices else ""
            user_missing.convert_code = partial(_convert_code, values - {""}, user_missing.labels, default)


def _convert_code(named_values: Collection[str], labels: Mapping[str, str], default: str, code: str) -> str:
    """Return `code` if `named_values` has it or its label, and otherwise `default`."""
    spellings = [code, labels[code], f"{code} ({labels[code]})"] if code in labels else [code]
    return code if any(canonicalize_value(spelling) in named_values for spelling in spellings) else default
