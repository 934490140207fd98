"""Makes strata of the rows of a counts file, whether a row has both arms or one."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from stratci.readers.count_cells import read_cell
from stratci.readers.header import (
    COLUMNS,
    SUBJECTS_HINT,
    CountsLayout,
    build_treated_notice,
    describe_unknown_arms,
    is_inferred,
)
from stratci.readers.headings import ARMS, BOTH, EVENTS, MISSING, NON_EVENTS, TOTAL, assign_arms, parse_heading
from stratci.readers.location import SourceLocation, quote_text
from stratci.readers.sheet import Sheet
from stratci.readers.titles import normalize_name
from stratci_sdk.errors import InputError
from stratci_sdk.trial import Stratum
from stratci_sdk.update import Notice

_BOOLEAN_ARMS = (
    {"1": "treated", "0": "control"},
    {"yes": "treated", "no": "control"},
    {"true": "treated", "false": "control"},
)


@dataclass(frozen=True)
class _ArmCounts:
    location: SourceLocation
    columns: Mapping[str, int]
    counts: Mapping[str, int]


@dataclass
class StrataReader:
    """Reading adds to `notices`."""

    sheet: Sheet
    layout: CountsLayout
    notices: list[Notice] = field(default_factory=list)

    def read_strata(self, rows: Mapping[SourceLocation, Sequence[str]]) -> dict[SourceLocation, Stratum]:
        if self.layout.arm is not None:
            return self._read_arm_rows(rows, self.layout.arm)
        return {
            location: self._build_stratum(
                self._read_label(location, cells) or str(number),
                {arm: self._read_arm(location, cells, columns) for arm, columns in self.layout.counts.items()},
            )
            for number, (location, cells) in enumerate(rows.items(), 1)
        }

    def _read_arm_rows(
        self, rows: Mapping[SourceLocation, Sequence[str]], position: int
    ) -> dict[SourceLocation, Stratum]:
        arm_of = self._map_arms(rows, position)
        pairs: dict[str, tuple[SourceLocation, str, dict[str, _ArmCounts]]] = {}
        for location, cells in rows.items():
            label, arm = self._read_label(location, cells) or "1", arm_of[cells[position]]
            arms = pairs.setdefault(normalize_label(label), (location, label, {}))[2]
            if arm in arms:
                earlier = arms[arm].location
                problem = f"{quote_text(label)} already has a row for this arm, on {earlier.unit} {earlier.number}"
                raise location.build_error(
                    f"{problem}; add the two together, or give each its own label. {SUBJECTS_HINT}"
                )
            arms[arm] = self._read_arm(location, cells, self.layout.counts[""])
        for location, label, arms in pairs.values():
            for arm in ARMS:
                if arm not in arms:
                    raise location.build_error(
                        f"{quote_text(label)} has no row for the {arm} arm; add one, with 0 if it was empty"
                    )
        return {location: self._build_stratum(label, arms) for location, label, arms in pairs.values()}

    def _map_arms(self, rows: Mapping[SourceLocation, Sequence[str]], position: int) -> dict[str, str]:
        """Return the arm that each cell of the column at `position` means."""
        meanings, names = self.sheet.get_value_labels(position), {}
        for location, cells in rows.items():
            if not (cell := cells[position]):
                problem = "the cell is blank; name the arm, or remove the row"
                raise location.build_error(problem, self._get_column_name(position))
            names[cell] = normalize_label(meanings.get(cell) or cell)
        both = {
            name: BOTH
            for name in names.values()
            if parse_heading(name).arm == BOTH or parse_heading(name).text == TOTAL
        }
        two = [name for name in dict.fromkeys(names.values()) if name not in both]
        arms = assign_arms(two)
        if arms:
            self.notices += [build_treated_notice(self.sheet, name) for name in two if is_inferred(name, arms)]
        elif parse_heading(self.sheet.columns[position]).text == "treated":
            arms = next((truth for truth in _BOOLEAN_ARMS if truth.keys() == set(two)), None)
        if not arms:
            raise next(iter(rows)).build_error(describe_unknown_arms(two), self._get_column_name(position))
        return {cell: (arms | both)[name] for cell, name in names.items()}

    def _read_label(self, location: SourceLocation, cells: Sequence[str]) -> str:
        levels = [self.sheet.get_value_labels(k).get(cells[k]) or cells[k] for k in self.layout.labels]
        if levels and not any(levels):
            problem = "the label is blank; name the stratum, or remove the row if it is a total"
            raise location.build_error(problem, self._get_column_name(self.layout.labels[0]))
        return " / ".join(re.sub(r"^\*\*(.+)\*\*$", r"\1", level) for level in levels if level)  # Markdown's bold

    def _read_arm(self, location: SourceLocation, cells: Sequence[str], columns: Mapping[str, int]) -> _ArmCounts:
        read = {quantity: read_cell(cells[k], location, self._get_column_name(k)) for quantity, k in columns.items()}
        counts = {quantity: cell.count for quantity, cell in read.items()}
        totals = [(counts[TOTAL], TOTAL)] if TOTAL in counts else []
        totals += [(cell.total, quantity) for quantity, cell in read.items() if cell.total is not None]
        if EVENTS in counts and NON_EVENTS in counts:
            totals.append((counts[EVENTS] + counts[NON_EVENTS] + counts.get(MISSING, 0), NON_EVENTS))
        for total, quantity in totals:
            if counts.setdefault(TOTAL, total) != total:
                problem = f"this makes the arm's total {total}, but another cell makes it {counts[TOTAL]}"
                fix = "correct one, or count those with no outcome in a column for the missing"
                raise location.build_error(f"{problem}; {fix}", self._get_column_name(columns[quantity]))
        if (events := read.get(EVENTS)) and events.percent and TOTAL in counts:
            total = counts[TOTAL]
            cell = quote_text(cells[columns[EVENTS]])
            column = self._get_column_name(columns[EVENTS])
            if not (events.is_percent_of(total) or events.is_percent_of(total - counts.get(MISSING, 0))):
                problem = f"the percentage in {cell} is not that of {events.count} in {total}"
                fix = "correct it, or write the count alone. A total includes those whose outcome is missing"
                raise location.build_error(f"{problem}; {fix}", column)
        return _ArmCounts(location, columns, counts)

    def _build_stratum(self, label: str, arms: Mapping[str, _ArmCounts]) -> Stratum:
        counts: dict[str, int] = {}
        for name in ARMS:
            arm = arms[name]
            if TOTAL not in arm.counts:
                column = self._get_column_name(arm.columns[EVENTS])
                raise arm.location.build_error("there is no total; write events/total, as 8/29", column)
            counts |= {f"{name}_{quantity}": arm.counts.get(quantity, 0) for quantity in (EVENTS, TOTAL, MISSING)}
        try:
            stratum = Stratum(**counts, label=label)
        except InputError as error:
            name, _, quantity = (error.field or "").partition("_")
            arm = arms.get(name, arms["treated"])
            column = self._get_column_name(arm.columns.get(quantity, arm.columns[EVENTS]))
            raise arm.location.build_error(error.problem, column) from None
        if both := arms.get(BOTH):
            for quantity, count in both.counts.items():
                arm_counts = [_get_count(arms[name].counts, quantity) for name in ARMS]
                if count != sum(arm_counts):
                    problem = (
                        f"both arms together have {count}, but they add up to {sum(arm_counts)}; correct or remove this"
                    )
                    column = self._get_column_name(both.columns.get(quantity, min(both.columns.values())))
                    raise both.location.build_error(problem, column)
        return stratum

    def _get_column_name(self, position: int) -> str:
        name = self.sheet.columns[position]
        if (key := normalize_name(name)) in COLUMNS:
            return key
        return _format_column(name, position)


def _format_column(name: str, position: int) -> str:
    return quote_text(name) if name else str(position + 1)


def _get_count(counts: Mapping[str, int], quantity: str) -> int:
    if quantity == NON_EVENTS:
        return counts[TOTAL] - counts[EVENTS] - counts.get(MISSING, 0)
    return counts.get(quantity, 0)


def fill_labels(
    rows: Mapping[SourceLocation, Sequence[str]], layout: CountsLayout
) -> dict[SourceLocation, Sequence[str]]:
    """Return `rows` with each blank label taken from the row above, if a later label or the arm is given."""
    order = [*layout.labels, *([] if layout.arm is None else [layout.arm])]
    filled: dict[SourceLocation, Sequence[str]] = {}
    above: Sequence[str] = ()
    for location, cells in rows.items():
        blank = next((k for k, position in enumerate(order) if cells[position]), 0)
        if above and blank:
            cells = [above[k] if k in order[:blank] else cell for k, cell in enumerate(cells)]
        filled[location] = above = cells
    return filled


def normalize_label(label: str) -> str:
    return " ".join(unicodedata.normalize("NFC", label).casefold().split())
