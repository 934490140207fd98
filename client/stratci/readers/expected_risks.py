"""Reads the strata of a planned trial: a header, then a row for each, with its share and each arm's risk."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any

from stratci.readers.count_cells import read_count
from stratci.readers.counts import read_checked_rows
from stratci.readers.header import REMARKS
from stratci.readers.location import SourceLocation, quote_text
from stratci.readers.population import check_labels, read_labels, read_rate
from stratci.readers.sheet import Sheet, open_sheet
from stratci.readers.titles import normalize_name
from stratci_sdk.allocation import Allocation
from stratci_sdk.errors import InputError
from stratci_sdk.update import Notice

_RATE_COLUMNS = ("treated_rate", "control_rate")
_FORMAT_HINT = "A file of strata has the columns stratum,share,treated_rate,control_rate. subjects can replace share."
_MAX_SHARE_ERROR = 0.025  # by which the sum of typed shares can miss 1, as six times 0.17 does
#: The treated fractions of the ratios with blocks of up to 5, simplest first. Rounded arm sizes can stand for these.
_COMMON_FRACTIONS = tuple(Fraction(treated, block) for block in range(2, 6) for treated in range(1, block))


@dataclass(frozen=True)
class ExpectedRisksFile:
    labels: tuple[str, ...]
    #: Each stratum's share of the subjects. They add up to 1.
    shares: tuple[float, ...]
    treated_rates: tuple[float, ...]
    control_rates: tuple[float, ...]
    name: str
    sha256: str | None
    notices: tuple[Notice, ...]
    #: Each stratum's `subjects` and `treated`. Empty if the file has no column `treated`.
    allocations: tuple[Allocation, ...] = ()

    def infer_ratio(self) -> float:
        """Return the treated subjects per control in `allocations`. Raise `InputError` if the strata disagree."""
        fraction = self._find_treated_fraction()
        if fraction is None:
            raise InputError(
                f"{self.name}: the allocation ratio is unclear, since {self._describe_arms()}. A plan needs one ratio "
                "for all strata, with subjects in both arms; correct the column treated, or remove it and give --ratio."
            )
        return float(fraction / (1 - fraction))

    def check_ratio(self, ratio: float) -> None:
        """Raise `InputError` unless `allocations` are in `ratio`, to within rounding."""
        expected = ratio / (1 + ratio)
        if (exact := self._find_exact_fraction()) in _COMMON_FRACTIONS:
            is_consistent = math.isclose(exact or 0, expected, rel_tol=2e-3)  # 0.667 stands for 2:3
        else:
            is_consistent = all(abs(arms.treated - expected * arms.subjects) < 1 - 1e-9 for arms in self.allocations)
        if not is_consistent:
            raise InputError(
                f"{ratio:g} contradicts {self.name}, in which {self._describe_arms()}; correct the ratio, or remove "
                "the column treated",
                "ratio",
            )

    def _find_exact_fraction(self) -> Fraction | None:
        """Return the treated fraction if it is exactly the same in every stratum."""
        first, *others = {Fraction(arms.treated, arms.subjects) for arms in self.allocations}
        return None if others else first

    def _find_treated_fraction(self) -> Fraction | None:
        """Return the treated fraction that gives every stratum's `treated` to within half a subject, if any."""
        exact = self._find_exact_fraction()
        if exact in (0, 1):
            return None
        if exact in _COMMON_FRACTIONS:
            return exact
        for fraction in _COMMON_FRACTIONS:
            if all(2 * abs(arms.treated - fraction * arms.subjects) <= 1 for arms in self.allocations):
                return fraction
        return exact

    def _describe_arms(self) -> str:
        """Return the arm sizes of the strata with the lowest and the highest treated fraction."""
        fractions = [arms.treated / arms.subjects for arms in self.allocations]
        indices = sorted({fractions.index(min(fractions)), fractions.index(max(fractions))})
        return " and ".join(
            f"{quote_text(self.labels[k])} has {self.allocations[k].treated:,} of "
            f"{self.allocations[k].subjects:,} treated"
            for k in indices
        )


def read_expected_risks(source: Any, sheet: str | None = None, encoding: str | None = None) -> ExpectedRisksFile:
    """Return the strata in `source`. In a file for `simulate`, `subjects` gives shares, and `treated` the ratio."""
    with open_sheet(source, sheet=sheet, expected=_RATE_COLUMNS, encoding=encoding) as opened:
        size_column = _read_header(opened)
        rows = read_checked_rows(opened)

    def get_cells(column: str) -> Mapping[SourceLocation, str]:
        index = opened.get_column_index(column)
        return {location: row[index] for location, row in rows.items()}

    sizes = [_read_size(cell, location, size_column) for location, cell in get_cells(size_column).items()]
    total = math.fsum(sizes)
    labels = read_labels(opened, rows, [opened.get_column_index("stratum")])
    check_labels(labels, [round(1e6 * size / total) for size in sizes], "stratum")
    treated, control = (
        tuple(_read_risk(cell, location, name) for location, cell in get_cells(name).items()) for name in _RATE_COLUMNS
    )
    notices = list(opened.notices)
    if size_column == "share" and not math.isclose(total, 1, abs_tol=1e-6):
        if abs(total - 1) > _compute_share_tolerance(sizes):
            raise InputError(
                f"{opened.name}: the shares add up to {total:.6g}, not 1. Write each as 0.25 or as 25%; "
                "for counts or relative sizes, name the column subjects."
            )
        notices.append(Notice("shares-scaled", f"The shares add up to {total:.6g}, so each was divided by that."))
    shares = tuple(size / total for size in sizes)
    allocations = _read_allocations(get_cells("treated"), sizes) if opened.has_column("treated") else ()
    return ExpectedRisksFile(
        (*labels.values(),), shares, treated, control, opened.name, opened.sha256, (*notices,), allocations
    )


def _compute_share_tolerance(shares: Sequence[float]) -> float:
    """Return the maximum error in the sum of `shares` from rounding each to the last typed digit."""
    exponent = min(int(Decimal(f"{share:.15g}").as_tuple().exponent) for share in shares)
    return min(_MAX_SHARE_ERROR, len(shares) * 10.0**exponent / 2) + 1e-12


def _read_allocations(treated_cells: Mapping[SourceLocation, str], sizes: Sequence[float]) -> tuple[Allocation, ...]:
    allocations = []
    for (location, cell), size in zip(treated_cells.items(), sizes, strict=True):
        treated_count = read_count(cell, location, "treated")
        try:
            allocations.append(Allocation(int(size), treated_count))
        except InputError as error:
            raise location.build_error(error.problem, "treated") from None
    return tuple(allocations)


def _read_header(sheet: Sheet) -> str:
    """Validate the header of `sheet`, and return the name of its column of sizes."""
    size_column = "subjects" if sheet.has_column("subjects") and not sheet.has_column("share") else "share"
    required = ("stratum", size_column, *_RATE_COLUMNS)
    if absent := [name for name in required if not sheet.has_column(name)]:
        raise InputError(f"{sheet.name}: the header lacks {', '.join(absent)}. {_FORMAT_HINT}")
    for column in filter(None, sheet.columns):
        if (key := normalize_name(column)) not in (*required, "treated") and not REMARKS.fullmatch(key):
            problem = f"the column {quote_text(column)} would be ignored; remove it"
            raise InputError(f"{sheet.name}: {problem}. {_FORMAT_HINT}")
    if size_column == "share" and sheet.has_column("treated"):
        raise InputError(
            f"{sheet.name}: the column treated gives no allocation ratio beside share. Replace share with the column "
            "subjects, or remove treated and give --ratio."
        )
    return size_column


def _read_size(cell: str, location: SourceLocation, column: str) -> float:
    size = read_rate(cell, location, column, "share") if column == "share" else read_count(cell, location, column)
    if not 0 < size < 1e15:
        problem = f"{quote_text(cell)} cannot be a stratum's size; remove the row if it has no subjects"
        raise location.build_error(problem, column)
    return size


def _read_risk(cell: str, location: SourceLocation, column: str) -> float:
    if not 0 <= (risk := read_rate(cell, location, column)) <= 1:
        problem = f"a rate must be from 0 to 1, not {quote_text(cell)}; write a percentage as 25%"
        raise location.build_error(problem, column)
    return risk
