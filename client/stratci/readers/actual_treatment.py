"""Checks ADaM's and SDTM's columns of the treatment received against those of the arm as randomized."""

import re

import numpy as np

from stratci.readers.codes import Indices, Mask
from stratci.readers.columns import Column, Records
from stratci.readers.roles import ValueRoles
from stratci.readers.values import canonicalize_value

_ACTUAL_TREATMENT = re.compile(r"(TRT(?:[0-9]{2}|SEQ)?|TR[0-9]{2}|TSEQ)A((?:G[0-9]+)?N?)|ACT(ARM(?:CD)?)")


def get_planned_name(name: str) -> str | None:
    """Return the planned column for an actual-treatment column, such as TRT01P for TRT01A. None for any other."""
    match = _ACTUAL_TREATMENT.fullmatch(name.strip().upper())
    return match and (match[3] or f"{match[1]}P{match[2]}")


def is_as_treated(records: Records, arms: ValueRoles, rows: Mask) -> bool:
    """Return whether the arms are treatments received that the file does not show to equal the planned ones.

    Only those of `rows` matter that are in a compared arm by either column.
    """
    if (planned_name := get_planned_name(arms.column.name)) is None:
        return False
    if not (planned := next((column for column in records.all_columns if column.name.upper() == planned_name), None)):
        return True
    compared = {canonicalize_value(value): code for code, value in enumerate(sorted(arms.first | arms.second), 1)}

    def get_codes(column: Column) -> Indices:
        return column.map_values(compared.get(canonicalize_value(value), 0) for value in column.values)[rows]

    return not np.array_equal(get_codes(arms.column), get_codes(planned))
