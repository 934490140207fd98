"""Determines who is in an analysis, and which record has each subject's outcome.

A *unit* is a subject in one arm, or a row if subjects are not identified. A filter or `--by` column that is constant
within every unit selects units. One that varies selects records, and a unit left with no record has a missing outcome.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stratci.readers.actual_treatment import is_as_treated
from stratci.readers.codes import (
    Indices,
    Mask,
    combine_codes,
    count_distinct,
    count_rows_per_group,
    count_values_per_group,
    find_best_rows,
)
from stratci.readers.column_names import is_record_name, is_visit_name
from stratci.readers.columns import Column, Records
from stratci.readers.filters import apply_filters
from stratci.readers.frequencies import read_row_sizes, reject_frequency_table
from stratci.readers.groups import Key, build_key, check_group_count, find_levels, partition_rows
from stratci.readers.identifiers import Subjects, check_leading_zeros, identify_subjects
from stratci.readers.loading import check_roles, load_records
from stratci.readers.location import quote_text
from stratci.readers.partial_rows import fill_from_other_rows
from stratci.readers.roles import ValueRoles, split_arms
from stratci.readers.selection import Selection
from stratci.readers.values import factorize_values
from stratci_sdk.update import Notice

#: A column that excludes this many times more whole units than it varies in is a baseline variable with errors.
_BASELINE_RATIO = 4
_ONE_VALUE_ADVICE = "each subject one value of it, in this file or in that of `stratci table --population`"


@dataclass(frozen=True)
class RowGroup:
    """The rows for one combination of `--by` values: its records, and one row for each unit that has none."""

    key: Key
    #: Sorts groups into display order.
    rank: tuple[int, ...]
    rows: Indices
    #: For each of `rows`, whether it is a selected record.
    is_record: Mask


@dataclass(frozen=True, kw_only=True)
class Roster:
    """The units of `records` under `selection`. Every array has an entry for each row."""

    records: Records
    selection: Selection
    subjects: Subjects | None
    units: Indices
    #: How many subjects the row stands for.
    sizes: Indices
    #: The row's unit passes the filters that select units.
    is_eligible: Mask
    #: The row passes every filter.
    is_selected: Mask
    #: The one row that gives its unit's arm, strata and subgroups if the unit has no selected record.
    is_representative: Mask
    arms: ValueRoles
    notices: list[Notice]
    #: The filter and `--by` columns that select records.
    record_columns: Collection[Column] = ()
    #: Reasons why a unit without a record cannot be counted as missing, each with the rows that it applies to.
    absence_errors: Mapping[str, Mask] = field(default_factory=dict)

    @cached_property
    def is_compared(self) -> Mask:
        """Whether the row is of an eligible unit in the treated or the control arm."""
        return self.is_eligible & (self.arms.is_first | self.arms.is_second)

    @cached_property
    def as_treated(self) -> bool:
        return is_as_treated(self.records, self.arms, self.is_eligible)

    def count_subjects(self, rows: Mask) -> int:
        """Return the number of subjects with the given `rows`, before any filter."""
        return int(self.sizes[rows & self.is_representative].sum())

    def split_rows(self, by: Sequence[str] = ()) -> tuple[list[RowGroup], list[Notice]]:
        """Return a group for each combination of values in the columns `by`, in the order of their first records."""
        is_used = self.is_selected | self.is_representative
        is_record, is_compared = self.is_selected & self.is_compared, is_used & self.is_compared
        if not is_record.any():
            raise self.records.build_error("no row of the treated or the control arm passes the filters")
        levels = [
            find_levels(self.records, column, is_record if column in self.record_columns else is_compared)
            for column in (self.records.columns[name] for name in by)
        ]
        record_levels = [factor for factor in levels if factor.column in self.record_columns]
        unit_levels = [factor for factor in levels if factor.column not in self.record_columns]
        record_keys = list(partition_rows(record_levels, np.flatnonzero(is_record)))
        partition = partition_rows(unit_levels, np.flatnonzero(is_used))
        partition = {key: rows for key, rows in partition.items() if is_compared[rows].any()}
        check_group_count(self.records, len(partition) * len(record_keys))

        groups = []
        for unit_key, rows in partition.items():
            representatives = rows[self.is_representative[rows]]
            records_by_key = partition_rows(record_levels, rows[self.is_selected[rows]])
            for record_key in record_keys:
                selected = records_by_key.get(record_key, rows[:0])
                absent = representatives[~np.isin(self.units[representatives], self.units[selected])]
                level_indices = dict(zip([*record_levels, *unit_levels], [*record_key, *unit_key], strict=True))
                rank, members = tuple(level_indices[factor] for factor in levels), np.concatenate([selected, absent])
                groups.append(RowGroup(build_key(levels, rank), rank, members, np.arange(len(members)) < len(selected)))
        groups.sort(key=lambda group: group.rows[group.is_record].min(initial=len(self.units)))
        return groups, [notice for factor in levels for notice in factor.notices]


def load_roster(
    source: object, selection: Selection, outcomes: Sequence[str], by: Sequence[str] = (), subgroups: Sequence[str] = ()
) -> Roster:
    """Return the roster of a file that has both the subjects' arms and their outcomes."""
    records, selection = load_records(source, selection, outcomes, [*by, *subgroups])
    counts = [] if selection.count_column is None else [selection.count_column]
    roles = {"--arm": [selection.arm], "--outcome": outcomes, "--count": counts}
    check_roles(records, roles, selection.stratum, subgroups, by)
    subjects, notices = identify_subjects(records, selection, by), list(records.notices)
    selects_visits = any(map(is_record_name, [*selection.filter_columns, *by]))
    if subjects and selects_visits and not selection.distinct_rows:
        check_leading_zeros(records, subjects)
    if subjects and subjects.has_repeats and selection.subject is not None:
        records, fill_notices = fill_from_other_rows(records, subjects.indices, selection, outcomes, [*by, *subgroups])
        notices += fill_notices
    filters, by_columns = apply_filters(records, selection.where), [records.columns[name] for name in by]
    arm_codes = factorize_values(records.columns[selection.arm])
    units = _index_units(subjects, arm_codes)
    if subjects and subjects.has_repeats and selection.distinct_rows and not subjects.is_declared:
        cells = combine_codes(units, *map(factorize_values, by_columns))[filters.is_passing]
        if count_distinct(cells) < len(cells) or not selects_visits:  # the user denies what the identifier implies
            subjects, units = None, np.arange(len(units))

    record_columns = _find_record_columns(records, selection, subjects, units, outcomes, by)
    is_eligible, passed_count = np.ones(len(units), bool), np.zeros(len(units), np.intp)
    for column in record_columns:
        if column not in map(records.columns.get, outcomes):
            check_record_column(records, column, units, filters.masks.get(column))
    for column, is_passing in filters.masks.items():
        if column in record_columns:
            passed_count += is_passing
        else:
            is_eligible &= is_passing

    sizes = _read_sizes(records, selection, filters.is_passing)
    is_selected, is_eligible = filters.is_passing & (sizes > 0), is_eligible & (sizes > 0)
    attributes = [records.columns[name] for name in (*selection.stratum, *subgroups)]
    is_representative, absence_errors = _choose_representatives(units, arm_codes > 0, attributes, passed_count)
    is_randomized = is_eligible & (arm_codes > 0)
    if subjects and record_columns:
        absence_errors |= _find_unclear_units(records, subjects, units, is_randomized, record_columns)
    is_absent = is_representative & is_randomized & (count_rows_per_group(units, is_selected) == 0)
    arms = split_arms(records, selection, is_selected | is_absent)
    if selection.count_column is None and not (subjects and subjects.is_declared):
        reject_frequency_table(records, selection, is_selected & (arms.is_first | arms.is_second), by_columns)
    return Roster(
        records=records,
        selection=selection,
        subjects=subjects,
        units=units,
        sizes=sizes,
        is_eligible=is_eligible,
        is_selected=is_selected,
        is_representative=is_representative & (sizes > 0),
        arms=arms,
        notices=notices + filters.notices,
        record_columns=record_columns,
        absence_errors=absence_errors,
    )


def check_record_column(records: Records, column: Column, units: Indices, is_passing: Mask | None) -> None:
    """Refuse a column that would select records, but that behaves like a baseline variable with a few errors.

    `is_passing` is the column's filter, or None for `--by`. One mistyped SEX must not turn every subject of the other
    sex into a missing outcome.
    """
    codes = factorize_values(column)
    value_counts = count_values_per_group(units, codes)
    # Like visits, its values differ within most units, and one unit can have half of them.
    enumerates_records = 2 * (value_counts > 1).sum() > len(units) and count_distinct(codes) <= 2 * value_counts.max()
    if enumerates_records or is_record_name(column.name):
        return
    is_varying = (value_counts if is_passing is None else count_values_per_group(units, is_passing.astype(np.intp))) > 1
    if is_passing is None:
        is_passing = codes == np.bincount(codes[~is_varying], minlength=1).argmax()
    is_kept = ~is_varying & is_passing
    is_excluded = ~is_varying & ~is_passing
    has_several_rows = count_rows_per_group(units) > 1
    varying_count, kept_count, excluded_count = (
        count_distinct(units[rows]) for rows in (is_varying, is_kept, is_excluded)
    )
    divides_units = min(kept_count, excluded_count) > 2 * varying_count and value_counts.max() > 1
    if divides_units or count_distinct(units[is_excluded & has_several_rows]) > _BASELINE_RATIO * (varying_count + 1):
        example = f", but not on {records.format_locations(is_varying)}" if is_varying.any() else ""
        raise records.build_error(
            f"column {quote_text(column.name)} may select subjects or records: it treats all rows of nearly every "
            f"subject alike{example}. If it is a baseline variable, give {_ONE_VALUE_ADVICE}. "
            "If an identifier is shared by different subjects, correct it"
        )


def _index_units(subjects: Subjects | None, arm_codes: Indices) -> Indices:
    """Return each row's unit. A row with a blank arm belongs to its subject's unit, if there is only one."""
    if subjects is None or not subjects.has_repeats:
        return np.arange(len(arm_codes))
    has_several_arms = count_values_per_group(subjects.indices, arm_codes, arm_codes > 0) > 1
    return combine_codes(subjects.indices, arm_codes * has_several_arms) if has_several_arms.any() else subjects.indices


def _find_record_columns(
    records: Records,
    selection: Selection,
    subjects: Subjects | None,
    units: Indices,
    outcomes: Sequence[str],
    by: Sequence[str],
) -> list[Column]:
    """Return the columns that vary within a unit, and those filtered on that describe a record by their meaning."""
    if subjects is None:
        return []
    filter_columns = [records.columns[name] for name in selection.filter_columns]
    # In a crossover, a visit is a period, and so selects units.
    are_visits_records = subjects.is_declared and count_distinct(units) == subjects.subject_count

    def selects_records(column: Column) -> bool:
        is_outcome = column in map(records.columns.get, outcomes)
        if column in filter_columns and (is_outcome or (are_visits_records and is_visit_name(column.name))):
            return True
        return subjects.has_repeats and count_values_per_group(units, factorize_values(column)).max() > 1

    columns = dict.fromkeys([*filter_columns, *(records.columns[name] for name in by)])
    return [column for column in columns if column is not records.columns[selection.arm] and selects_records(column)]


def _read_sizes(records: Records, selection: Selection, is_passing: Mask) -> Indices:
    """Return how many subjects each row stands for. A row that is filtered out need not have a valid count."""
    if (sizes := read_row_sizes(records, selection, is_passing)) is None:
        return np.ones(len(is_passing), np.intp)
    column = records.columns[str(selection.count_column)]
    plain_counts = (int(value) if value.isdecimal() and len(value) < 10 else 0 for value in column.values)
    return np.where(is_passing, sizes, column.map_values(plain_counts))


def _choose_representatives(
    units: Indices, has_arm: Mask, attributes: Sequence[Column], passed_count: Indices
) -> tuple[Mask, dict[str, Mask]]:
    """Return each unit's row with the fewest blank `attributes`, then the highest `passed_count`, and any conflicts."""
    if count_distinct(units) == len(units):
        return np.ones(len(units), bool), {}
    codes = {column: factorize_values(column) for column in attributes}
    filled_count = has_arm * (len(codes) + 1) + sum(column_codes > 0 for column_codes in codes.values())
    scores = filled_count * (passed_count.max() + 1) + passed_count
    best_rows, errors = find_best_rows(units, scores), {}
    for column, column_codes in codes.items():
        problem = f"has several values in column {quote_text(column.name)}, so the value to count it under is unclear"
        is_tied = (scores == scores[best_rows]) & (column_codes > 0)
        errors[f"{problem}. Give {_ONE_VALUE_ADVICE}"] = count_values_per_group(units, column_codes, is_tied) > 1
    return best_rows == np.arange(len(units)), errors


def _find_unclear_units(
    records: Records, subjects: Subjects, units: Indices, rows: Mask, record_columns: Collection[Column]
) -> dict[str, Mask]:
    """Return the reasons why units among `rows` may not be separate subjects, each with the rows it applies to."""
    if subjects.has_repeats and (is_blank := rows & subjects.is_blank).any():
        raise records.build_error(
            f"the subject in column {quote_text(subjects.column_name)} is blank on {records.format_locations(is_blank)}"
            ". Fill it in: subjects have several rows, so it is needed to find those with no record"
        )
    errors = {}
    if not subjects.is_certain:
        errors["would count as missing if that column identifies subjects. Name the identifier with --subject"] = rows
    # Paired arms occur at the same visit. Otherwise the arm changes over time, as in an open-label extension.
    if (has_several_arms := count_values_per_group(subjects.indices, units, rows) > 1).any():
        visits = combine_codes(subjects.indices, *map(factorize_values, record_columns))
        if count_values_per_group(visits, units, rows).max() <= 1:
            problem = "changes arm between rows, so it is unclear in which arm the outcome is missing"
            advice = "Give --arm the column of the arm as randomized, or choose one period with --where"
            errors[f"{problem}. {advice}"] = has_several_arms
    return errors
