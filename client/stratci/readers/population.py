"""Reads a population file: a header, then one row per stratum, with its potential outcomes or its event rates."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from stratci.readers.count_cells import read_count
from stratci.readers.count_rows import normalize_label
from stratci.readers.counts import read_checked_rows, refuse_repeats
from stratci.readers.header import REMARKS
from stratci.readers.location import SourceLocation, quote_text
from stratci.readers.sheet import Sheet, open_sheet
from stratci.readers.titles import count_matching_names, normalize_name
from stratci.readers.totals import find_labelled_totals
from stratci_sdk.errors import InputError
from stratci_sdk.population import MAX_FACTORS, Population, table_from_rates
from stratci_sdk.request import Request, float_to_fraction
from stratci_sdk.simulation.enrolment import compute_allocation_ratio
from stratci_sdk.tables import Table
from stratci_sdk.update import Notice

_COMMON_COLUMNS = ("stratum", "treated")
_RATE_COLUMNS = ("subjects", "treated_rate", "control_rate")
_MAX_ROUNDING_ERROR = Fraction(1, 10)  # of an arm's expected events, or of its non-events if those are fewer
#: A proportion, a percentage or an allocation ratio.
_PARAMETER_PATTERN = re.compile(r"0?[.,][0-9]+|[0-9.,]+\s*%|[0-9]+:[0-9]+")
_FORMAT_HINT = (
    f"A population file has the columns {','.join(_COMMON_COLUMNS + Table._fields)}, or else "
    f"{','.join(_COMMON_COLUMNS + _RATE_COLUMNS)}. A column for each factor can replace stratum."
)


@dataclass(frozen=True)
class PopulationFile:
    population: Population
    labels: tuple[str, ...]
    #: Whether the tables were made from event rates.
    from_rates: bool
    name: str
    sha256: str | None
    notices: tuple[Notice, ...]
    #: The names of the columns that `population.levels` come from.
    factors: tuple[str, ...] = ()


def read_population(
    source: Any, sheet: str | None = None, encoding: str | None = None, *, new_subjects: bool = False
) -> PopulationFile:
    """Return the population in `source`. For `new_subjects`, rates stay unrounded and factors can accompany labels."""
    with open_sheet(source, sheet=sheet, expected=_COMMON_COLUMNS, encoding=encoding) as opened:
        indices, factors = _read_header(opened, new_subjects)
        cells_by_row = read_checked_rows(opened)
    rows = {location: {name: cells[k] for name, k in indices.items()} for location, cells in cells_by_row.items()}
    labels = read_labels(opened, cells_by_row, [indices["stratum"]] if "stratum" in indices else factors)
    tables, treated = zip(*(_read_stratum(location, row) for location, row in rows.items()), strict=True)
    column = "stratum" if "stratum" in indices else opened.columns[factors[0]]
    check_labels(labels, [table.subjects for table in tables], column)
    levels = tuple(zip(*(_encode_levels(opened, cells_by_row, k) for k in factors), strict=True))
    from_rates = "treated_rate" in indices
    rates = tuple(_read_rates(location, row) for location, row in rows.items()) if from_rates else ()
    _check_factors(opened, cells_by_row, factors)
    try:
        population = Population(tables, treated, rates, levels)
        Request(population.design)  # checks the limits on size
        if new_subjects:
            _check_common_ratio(population, [*labels.values()])
        elif from_rates:
            population = Population(_apportion_tables([table.subjects for table in tables], rates), treated, (), levels)
    except InputError as error:
        raise InputError(f"{opened.name}: {error.problem}") from None
    names, notices = tuple(opened.columns[k] for k in factors), list(opened.notices)
    if names:
        # A mistyped level is a new one, which the counts show.
        counts = (len(set(factor)) for factor in zip(*levels, strict=True))
        listed = ", ".join(f"{quote_text(name)} ({count:,})" for name, count in zip(names, counts, strict=True))
        notices.append(Notice("factors", f"These columns were read as factors, each with this many levels: {listed}."))
    return PopulationFile(population, (*labels.values(),), from_rates, opened.name, opened.sha256, (*notices,), names)


def read_labels(
    sheet: Sheet, rows: Mapping[SourceLocation, Sequence[str]], indices: Sequence[int]
) -> dict[SourceLocation, str]:
    return {
        location: " / ".join(filter(None, (_get_cell_text(sheet, cells, k) for k in indices)))
        for location, cells in rows.items()
    }


def check_labels(labels: Mapping[SourceLocation, str], sizes: Sequence[int], column: str) -> None:
    """Raise `InputError` for a blank label, a repeated one, or a row of totals."""
    sized_labels = zip(labels.values(), sizes, strict=True)
    totals = find_labelled_totals(dict(zip(labels, sized_labels, strict=True)))
    for location, label in labels.items():
        if not label or location in totals:
            problem = f"{quote_text(label)} looks like a row of totals" if label else "the label is blank"
            problem += "; remove the row if it is a total, or name it if it is a stratum"
            raise location.build_error(problem, column)
    refuse_repeats(labels)


def _get_cell_text(sheet: Sheet, cells: Sequence[str], index: int) -> str:
    return sheet.get_value_labels(index).get(cells[index]) or cells[index]


def _encode_levels(sheet: Sheet, rows: Mapping[SourceLocation, Sequence[str]], index: int) -> Iterator[int]:
    """Yield each row's level of the factor at `index`, numbered by first appearance so no label reaches a server."""
    numbers: dict[str, int] = {}
    for location, cells in rows.items():
        if not (text := _get_cell_text(sheet, cells, index)):
            problem = "the cell is blank; give the stratum's level of this factor"
            raise location.build_error(problem, sheet.columns[index])
        yield numbers.setdefault(normalize_label(text), len(numbers))


def _check_factors(sheet: Sheet, rows: Mapping[SourceLocation, Sequence[str]], indices: Sequence[int]) -> None:
    """Raise `InputError` for a column of rates or ratios, such as dropout rates, which as a factor would be ignored."""
    for index in indices:
        values = {_get_cell_text(sheet, cells, index) for cells in rows.values()} - {"0"}
        if values and all(map(_PARAMETER_PATTERN.fullmatch, values)):
            raise InputError(
                f"{sheet.name}: the column {quote_text(sheet.columns[index])} has rates or ratios, which would be "
                f"ignored; remove it, or name its levels if it is a factor. {_FORMAT_HINT}"
            )


def _check_common_ratio(population: Population, labels: Sequence[str]) -> None:
    """Raise `InputError` if a stratum's number treated is a subject or more away from the overall ratio."""
    treated, controls = compute_allocation_ratio(population)
    for label, allocation in zip(labels, population.allocations, strict=True):
        if abs(allocation.treated * controls - allocation.controls * treated) >= treated + controls:
            raise InputError(
                f"new subjects are allocated in one ratio, but {quote_text(label)} has {allocation.treated:,} of "
                f"{allocation.subjects:,} treated and the whole file has {treated}:{controls}. Correct the column "
                "treated, or omit --allocation to keep each stratum's own arm sizes."
            )


def _apportion_tables(sizes: Sequence[int], rates: Sequence[tuple[float, float]]) -> tuple[Table, ...]:
    """Return each stratum's potential outcomes at its two `rates`, with `both` as large as possible."""
    treated_events, control_events = (
        _apportion_events(sizes, arm_rates, column)
        for arm_rates, column in zip(zip(*rates, strict=True), _RATE_COLUMNS[1:], strict=True)
    )
    return tuple(
        Table(min(treated, control), max(treated - control, 0), max(control - treated, 0), size - max(treated, control))
        for size, treated, control in zip(sizes, treated_events, control_events, strict=True)
    )


def _apportion_events(sizes: Sequence[int], rates: Sequence[float], column: str) -> list[int]:
    """Return each stratum's events by largest remainders, so that their sum is the integer nearest the expected one.

    Raise `InputError` if even that sum is off by more than `_MAX_ROUNDING_ERROR`.
    """
    quotas = [size * float_to_fraction(rate) for size, rate in zip(sizes, rates, strict=True)]
    expected, subject_count = sum(quotas, Fraction(0)), sum(sizes)
    total = math.floor(expected + Fraction(1, 2))
    if abs(total - expected) > _MAX_ROUNDING_ERROR * min(expected, subject_count - expected):
        raise InputError(
            f"rounding to whole subjects would move the overall {column} from "
            f"{float(100 * expected / subject_count):.4g}% to {100 * total / subject_count:.4g}%. Add --allocation to "
            f"draw new subjects at the unrounded rates, or give the counts in the columns {','.join(Table._fields)}."
        )
    events = [math.floor(quota) for quota in quotas]
    by_remainder = sorted(range(len(quotas)), key=lambda index: -(quotas[index] % 1))
    for index in by_remainder[: total - sum(events)]:
        events[index] += 1
    return events


def _read_header(sheet: Sheet, new_subjects: bool) -> tuple[dict[str, int], list[int]]:
    """Return the index of each column with a fixed name, and the indices of the factors."""
    value_columns = _RATE_COLUMNS if count_matching_names(sheet.columns, _RATE_COLUMNS[1:]) else Table._fields
    keys = {k: normalize_name(column) for k, column in enumerate(sheet.columns) if column}
    factor_indices = [
        k for k, key in keys.items() if key not in _COMMON_COLUMNS + value_columns and not REMARKS.fullmatch(key)
    ]
    has_label = sheet.has_column("stratum") or not factor_indices
    columns = (_COMMON_COLUMNS if has_label else _COMMON_COLUMNS[1:]) + value_columns
    if absent := [name for name in columns if not sheet.has_column(name)]:
        raise InputError(f"{sheet.name}: the header lacks {', '.join(absent)}. {_FORMAT_HINT}")
    for k in factor_indices:
        if keys[k] in _RATE_COLUMNS + Table._fields or (has_label and not new_subjects):
            column = quote_text(sheet.columns[k])
            raise InputError(f"{sheet.name}: the column {column} would be ignored; remove it. {_FORMAT_HINT}")
    if len(factor_indices) > MAX_FACTORS:
        problem = f"{len(factor_indices):,} factors are over the limit of {MAX_FACTORS}"
        raise InputError(f"{sheet.name}: {problem}. {_FORMAT_HINT}")
    return {name: sheet.get_column_index(name) for name in columns}, factor_indices


def _read_stratum(location: SourceLocation, row: Mapping[str, str]) -> tuple[Table, int]:
    if "treated_rate" in row:
        subjects = read_count(row["subjects"], location, "subjects")
        rates = _read_rates(location, row)
        try:
            table = table_from_rates(subjects, *rates)
        except InputError as error:
            raise location.build_error(error.problem, error.field) from None
    else:
        table = Table._make(read_count(row[column], location, column) for column in Table._fields)
    if (treated := read_count(row["treated"], location, "treated")) > table.subjects:
        raise location.build_error(f"cannot treat {treated:,} of {table.subjects:,} subjects", "treated")
    return table, treated


def _read_rates(location: SourceLocation, row: Mapping[str, str]) -> tuple[float, float]:
    treated, control = (read_rate(row[column], location, column) for column in _RATE_COLUMNS[1:])
    return treated, control


def read_rate(cell: str, location: SourceLocation, column: str, noun: str = "rate") -> float:
    if not (match := re.fullmatch(r"(-?(?:[0-9]*[.,])?[0-9]+(?:[eE][-+]?[0-9]+)?)\s*(%?)", cell)):
        raise location.build_error(f"write a {noun} as 0.25 or as 25%, not as {quote_text(cell)}", column)
    number = float(match[1].replace(",", "."))
    if match[2] and not 0 <= number <= 100:
        raise location.build_error(f"a {noun} must be from 0% to 100%, not {quote_text(cell)}", column)
    return number / (100 if match[2] else 1)
