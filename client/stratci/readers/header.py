"""Finds which columns of a counts file hold the labels, the arms and each quantity.

Under the name `treated`, an arm may be 1 and 0, or yes and no. Failures beside successes, alive beside deaths and no
beside yes are non-events. `n` is the events beside a total, and the total beside events. Label columns are joined by "
/ ". Beside `stratum`, only text that tells repeated labels apart is a factor, with a notice.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

from stratci.readers.column_names import is_repeated_measure_name
from stratci.readers.count_cells import has_brackets, is_count, is_fraction
from stratci.readers.headings import (
    ARM_SIZE,
    ARMS,
    BOTH,
    EVENTS,
    MISSING,
    NON_EVENTS,
    SMALL_N,
    TOTAL,
    are_opposites,
    assign_arms,
    correct_spelling,
    parse_heading,
)
from stratci.readers.location import SourceLocation, quote_text
from stratci.readers.sheet import Sheet
from stratci.readers.titles import Vocabulary, count_matching_names, is_number, normalize_name
from stratci_sdk.errors import InputError
from stratci_sdk.trial import COUNT_FIELDS
from stratci_sdk.update import Notice

REQUIRED = ("stratum", *COUNT_FIELDS[:4])
OPTIONAL = COUNT_FIELDS[4:]
COLUMNS = REQUIRED + OPTIONAL

REMARKS = re.compile(r"(note|remark|comment)s?")

_EXPECTED_HEADER = f"A counts file starts with the header {','.join(REQUIRED)} and may add {','.join(OPTIONAL)}."
SUBJECTS_HINT = "If each row is a subject, say how to count them with --arm, --treated, --outcome and --event."
_BATCH_HINT = "If it names endpoints or subgroups, give it to `stratci batch` as --by."
_BATCH_HINT_FOR_ONE = _BATCH_HINT.replace("If it", "If one")


class _CountsVocabulary(Vocabulary):
    def score_row(self, cells: Sequence[str]) -> int:
        """Return 5 for the usual names, 4 for a header in other words, and less for a possible first row of one."""
        exact = count_matching_names(cells, REQUIRED)
        filled = [k for k, cell in enumerate(cells) if cell]
        if exact == len(REQUIRED) or len(filled) < 2 or any(is_count(cells[k]) for k in filled):
            return exact
        headings = [parse_heading(cells[k]) for k in filled]
        counts = [entry for entry in headings if entry.quantity]
        if sum(bool(entry.name) for entry in counts) > (1 if any(entry.arm for entry in counts) else 3):
            return 4
        if len(filled) > 2 and any(entry.names_arms for entry in headings) and any(not entry.name for entry in counts):
            return 4 if "control" not in (entry.arm for entry in headings) else 2
        arms = {entry.arm for entry in headings}
        quantities = [quantity for quantity, _ in groupby(entry.quantity for entry in counts)]
        spans = any(right > left + 1 or cells[left] == cells[right] for left, right in pairwise(filled))
        if spans and (arms >= set(ARMS) or len(list(groupby(cells[k] for k in filled))) <= 4):
            return max(exact, 3 * ("control" in arms or len(quantities) == len(set(quantities)) > 1))
        return max(exact, 2 * (arms >= set(ARMS)))


VOCABULARY = _CountsVocabulary(REQUIRED)


@dataclass(frozen=True)
class CountsLayout:
    """`counts` has the position of each quantity for each arm, or under "" if the column at `arm` names the arms."""

    labels: tuple[int, ...]
    arm: int | None
    counts: Mapping[str, Mapping[str, int]]
    notices: tuple[Notice, ...]


def join_header(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> tuple[tuple[str, ...], int]:
    """Return the column names, and how many of the first `rows` belong to the header."""
    names, used = tuple(columns), 0
    for cells in rows:
        known_positions = [k for k, cell in enumerate(cells) if cell and parse_heading(cell).is_known]
        if used and not any(cell and name for cell, name in zip(cells, names, strict=True)):
            upper = names  # pandas gives the name of the index a row of its own
        elif (
            len(known_positions) > 1 and not any(map(is_count, cells)) and count_matching_names(names, REQUIRED[1:]) < 2
        ):
            upper = _spread_upper_names(names, cells, known_positions)
        else:
            break
        names = tuple(" ".join(dict.fromkeys(filter(None, pair))) for pair in zip(upper, cells, strict=True))
        used += 1
    return names, used


def _spread_upper_names(upper: Sequence[str], lower: Sequence[str], known_positions: Sequence[int]) -> tuple[str, ...]:
    """Write each upper name over all the columns that it spans, wherever among them it stands."""
    upper = ["" if name.startswith("Unnamed: ") else name for name in upper]  # pandas calls a blank name so
    starts = [k for k in known_positions if lower[k] == lower[known_positions[0]]]
    blocks = [[k for k in known_positions if start <= k < end] for start, end in pairwise([*starts, len(lower)])]
    for block in blocks:
        name = next(filter(None, (upper[k] for k in block)), "")
        for k in block:
            name = upper[k] = upper[k] or name
    return tuple(upper)


def read_layout(sheet: Sheet, rows: Sequence[Sequence[str]], by: Collection[int] = ()) -> CountsLayout:
    """Return the role of each column. An unknown column is an error, since it could change what the counts mean."""
    values = [[cells[k] for cells in rows if cells[k]] for k in range(len(sheet.columns))]
    count_columns = {
        k: key
        for k, name in enumerate(sheet.columns)
        if normalize_name(name) != "stratum" and not REMARKS.fullmatch(normalize_name(name))
        if (key := _classify_count_column(name, values[k])) and (k not in by or (key[0] in ARMS and key[1] != SMALL_N))
    }
    has_control = any(arm == "control" for arm, _ in count_columns.values())
    fractions = [k for k in count_columns if any(map(is_fraction, values[k]))]
    if len(fractions) == 1 and not has_control:  # with a row for each arm, 8/29 needs no name
        count_columns[fractions[0]] = "", EVENTS
    has_armless_count = any(not arm for arm, _ in count_columns.values())
    if not has_control and has_armless_count and count_matching_names(sheet.columns, COUNT_FIELDS) < 1:
        arm = _find_arm_column(sheet, values, [k for k in range(len(values)) if k not in by])
        count_columns = {k: key for k, key in count_columns.items() if not key[0]}
        notices: tuple[Notice, ...] = ()
    else:
        arm = None
        count_columns, notices = _assign_arm_columns(sheet, count_columns)
    if arm is not None and not _has_events_and_total(values, count_columns):
        raise _build_layout_error(sheet)
    labels = _find_label_columns(sheet, values, count_columns, {*by, arm})
    if len(labels) > 1 and count_matching_names(sheet.columns, ["stratum"]):
        factors = " and ".join(quote_text(sheet.columns[k]) for k in labels)
        message = f"{sheet.name}: {factors} together name the strata. {_BATCH_HINT_FOR_ONE}"
        notices += (Notice("several-factors", message),)
    counts: dict[str, dict[str, int]] = {}
    for position, (name, quantity) in count_columns.items():
        if (other := counts.setdefault(name, {}).setdefault(quantity, position)) != position:
            problem = f"{_format_field(name, quantity)} is also column {other + 1}; keep one of them"
            raise _build_error(sheet, problem, position + 1)
    _resolve_quantities(sheet, values, counts)
    return CountsLayout(labels, arm, counts, notices)


def _has_events_and_total(values: Sequence[Sequence[str]], count_columns: Mapping[int, tuple[str, str]]) -> bool:
    """Return whether there are events and a total. A file of subjects may have a column such as "response" too."""
    quantities = [quantity for _, quantity in count_columns.values()]
    has_two = len(quantities) > 1 or any(is_fraction(cell) for k in count_columns for cell in values[k])
    return has_two and len(set(quantities)) == len(quantities)


def _classify_count_column(name: str, cells: Sequence[str]) -> tuple[str, str] | None:
    """Return the arm and quantity of the column `name`, or None. Under "Placebo" alone, `cells` decide."""
    meaning = parse_heading(name)
    if meaning.is_derived and not (meaning.is_percent and any(map(has_brackets, cells))):
        return None
    is_usual_name = normalize_name(name) in COUNT_FIELDS
    if meaning.arm and meaning.quantity and (is_usual_name or not cells or any(map(is_count, cells))):
        return meaning.arm, meaning.quantity
    if not name or 2 * sum(map(is_count, cells)) < len(cells):
        return (meaning.arm, EVENTS) if meaning.arm and cells and re.search(r"[0-9]-[0-9]{2}-", cells[0]) else None
    if meaning.quantity in ("", SMALL_N, TOTAL) and any(map(is_fraction, cells)):
        return meaning.arm or meaning.name, EVENTS
    if meaning.quantity or meaning.arm:
        return meaning.arm or meaning.name, meaning.quantity or SMALL_N
    return None


def _assign_arm_columns(
    sheet: Sheet, count_columns: Mapping[int, tuple[str, str]]
) -> tuple[dict[int, tuple[str, str]], tuple[Notice, ...]]:
    names = list(dict.fromkeys(name for name, _ in count_columns.values() if name not in ("", BOTH)))
    arms, notices = {arm: arm for arm in ARMS}, []
    if "treated" not in names and len(names) > 1:
        if not (named := assign_arms(names)):
            is_table = {name for name, quantity in count_columns.values() if quantity == EVENTS} >= set(names)
            raise _build_error(sheet, describe_unknown_arms(names)) if is_table else _build_layout_error(sheet)
        arms, notices = named, [build_treated_notice(sheet, name) for name in named if is_inferred(name, named)]
    if sum(name in arms for name, _ in count_columns.values()) < 2:
        raise _build_layout_error(sheet)
    first = min(k for k, (name, _) in count_columns.items() if name in arms)
    # A count of both arms is only checked. Before the arms, "No." may number the rows.
    arms |= {"": BOTH, BOTH: BOTH}
    kept = {
        k: (arms[name], quantity)
        for k, (name, quantity) in count_columns.items()
        if name in arms and (name or k > first or quantity in (EVENTS, TOTAL, MISSING))
    }
    return kept, tuple(notices)


def describe_unknown_arms(names: Sequence[str]) -> str:
    listing = ", ".join(map(quote_text, names[:8])) + (", ..." if len(names) > 8 else "")
    return f"of {listing}, it is not clear which two arms to compare; keep two, and call them treated and control"


def is_inferred(name: str, arms: Mapping[str, str]) -> bool:
    return arms[name] == "treated" and not parse_heading(name).arm and "c" not in arms


def build_treated_notice(sheet: Sheet, name: str) -> Notice:
    message = f"{sheet.name}: {quote_text(name)} was read as the treated arm, as the other is a control."
    return Notice("arm-named", message)


def _find_arm_column(sheet: Sheet, values: Sequence[Sequence[str]], candidates: Sequence[int]) -> int:
    named = [k for k in candidates if parse_heading(sheet.columns[k]).names_arms]
    with_control = [
        k for k in named or candidates if any(parse_heading(cell).arm == "control" for cell in set(values[k]))
    ]
    if len(with_control or named) != 1:
        raise _build_layout_error(sheet)
    return (with_control or named)[0]


def _find_label_columns(
    sheet: Sheet, values: Sequence[Sequence[str]], counts: Mapping[int, tuple[str, str]], taken: Collection[int | None]
) -> tuple[int, ...]:
    keys = [normalize_name(name) for name in sheet.columns]
    named = [k for k, key in enumerate(keys) if key == "stratum"]
    if len(named) > 1:
        raise _build_error(sheet, f"stratum is also column {named[0] + 1}; keep one of them", named[1] + 1)
    labels: list[int] = []
    numbers: list[int] = []
    for k, key in enumerate(keys):
        meaning, is_text = parse_heading(sheet.columns[k]), not all(map(is_count, values[k]))
        is_derived = meaning.is_derived and (k > min(counts) or "percent" in meaning.text.split()[-1:] or meaning.arm)
        if k in counts or k in taken or k in named or REMARKS.fullmatch(key) or not (key or values[k]):
            continue
        if is_derived and all(re.search("[0-9]", cell) or len(cell) < 4 for cell in values[k]):
            continue
        if not key or re.fullmatch("unnamed:_0|x", key):  # R and pandas write row names so
            if key and named:
                raise _build_unknown_column_error(sheet, k)
            (labels if is_text and not named else numbers).append(k)
        elif named and (
            not is_text or is_repeated_measure_name(key) or "group" in key or _are_distinct(values[named[0]])
        ):
            raise _build_unknown_column_error(sheet, k)
        elif is_repeated_measure_name(key) and len(set(values[k])) > 1:
            problem = f"{quote_text(sheet.columns[k])} seems to count the same subjects once for each of its values"
            raise _build_error(sheet, f"{problem}. {_BATCH_HINT} If it names strata, call it stratum.", k + 1)
        elif (not is_text and _has_arm_word(sheet.columns[k])) or correct_spelling(sheet.columns[k]):
            raise _build_unknown_column_error(sheet, k)
        elif not is_text and ((meaning.quantity and meaning.name) or _are_results(values[k])):
            raise _build_unknown_column_error(sheet, k)  # perhaps of a third arm
        else:
            (labels if is_text or k < min(counts) else numbers).append(k)
    if named:
        return tuple(sorted(named + labels))
    for k in numbers:
        if k > min(counts) and (labels or len(numbers) > 1):
            raise _build_unknown_column_error(sheet, k)
    return tuple(labels or numbers[-1:])


def _are_results(cells: Sequence[str]) -> bool:
    return bool(cells) and all(is_fraction(cell) or has_brackets(cell) for cell in cells)


def _are_distinct(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells)


def _has_arm_word(name: str) -> bool:
    words = parse_heading(name).text.split()
    return any(parse_heading(word).arm in ARMS for word in (words if parse_heading(name).quantity else words[:1]))


def _resolve_quantities(sheet: Sheet, values: Sequence[Sequence[str]], counts: dict[str, dict[str, int]]) -> None:
    """Give each small n its meaning, and check that every arm has its events and a way to its total."""
    absent_fields = []
    for arm in ("",) if "" in counts else (*ARMS, *counts.keys() & {BOTH}):
        positions = counts.setdefault(arm, {})
        if SMALL_N in positions:
            position = positions.pop(SMALL_N)
            if EVENTS in positions and TOTAL in positions:
                raise _build_unknown_column_error(sheet, position)
            is_bare = not parse_heading(sheet.columns[position]).quantity
            is_events = (TOTAL in positions and not is_bare) or (
                EVENTS not in positions and any(map(has_brackets, values[position]))
            )
            if positions.setdefault(EVENTS if is_events else TOTAL, position) != position:
                raise _build_unknown_column_error(sheet, position)
        if arm == BOTH:
            continue
        if EVENTS not in positions:
            absent_fields.append(_format_field(arm, EVENTS))
        elif NON_EVENTS in positions and not are_opposites(
            *(parse_heading(sheet.columns[positions[q]]) for q in (EVENTS, NON_EVENTS))
        ):
            raise _build_unknown_column_error(sheet, positions[NON_EVENTS])
        cells = values[positions[EVENTS]] if EVENTS in positions else ()
        if not (positions.keys() & {TOTAL, NON_EVENTS} or any(is_fraction(cell) or "-" in cell[1:] for cell in cells)):
            absent_fields.append(_format_field(arm, TOTAL))
        if arm and MISSING not in positions and any(MISSING in other for other in counts.values()):
            absent_fields.append(_format_field(arm, MISSING))
    if not absent_fields:
        return
    if "" in counts:
        raise _build_layout_error(sheet)
    problem = f"the header lacks {', '.join(absent_fields)}."
    if sized := next(filter(ARM_SIZE.search, sheet.columns), None):
        problem += (
            f" The size in {quote_text(sized)} is not read as a total; give each row its own, in cells such as 8/29."
        )
    raise _build_error(sheet, f"{problem} {_EXPECTED_HEADER}")


def _format_field(arm: str, quantity: str) -> str:
    return f"{arm}_{quantity}".lstrip("_")


def _build_unknown_column_error(sheet: Sheet, position: int) -> InputError:
    name = sheet.columns[position]
    usual = correct_spelling(name)
    is_new = usual and not count_matching_names(sheet.columns, [usual])
    fix = f"Did you mean {usual}?" if is_new else f"Rename or remove it. {_BATCH_HINT}"
    return _build_error(sheet, f"unknown column {quote_text(name)}. {fix} {_EXPECTED_HEADER}", position + 1)


def _build_layout_error(sheet: Sheet) -> InputError:
    if 2 * sum(map(is_number, sheet.columns)) >= len(sheet.columns):
        return _build_error(sheet, f"there are numbers where the header should be. {_EXPECTED_HEADER}")
    listing = ", ".join(map(quote_text, sheet.columns[:8])) + (", ..." if len(sheet.columns) > 8 else "")
    problem = f"the columns {listing} are not those of a counts file. {SUBJECTS_HINT} {_EXPECTED_HEADER}"
    return _build_error(sheet, problem)


def _build_error(sheet: Sheet, problem: str, column: int | None = None) -> InputError:
    if sheet.header_number is None:
        return InputError(f"{sheet.name}: {problem}")
    return SourceLocation(sheet.name, sheet.header_number, sheet.unit).build_error(problem, column)
