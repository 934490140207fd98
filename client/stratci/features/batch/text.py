"""A batch in words: the table of results, and what is said about its items on standard error."""

import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from stratci.features.batch.items import Batch, Item, ItemStatus
from stratci.readers.counted import CountedTrial, DisplayNames
from stratci.readers.identifiers import reveal_error
from stratci.rendering import wording
from stratci.rendering.counted import format_exclusions
from stratci.rendering.guarantee import describe_guarantees
from stratci.rendering.numbers import DifferenceFormat
from stratci.rendering.plain import align_columns, escape_unprintable, format_count
from stratci.rendering.search import describe_searches
from stratci.rendering.text import build_table_row, describe_columns, describe_one_sided
from stratci.rendering.wording import format_error
from stratci_sdk.trial import Trial, sum_strata
from stratci_sdk.update import Notice, Update

_LINE_WIDTH = 88
_MAX_ITEM_RANGES = 20
_MAX_MESSAGE_VARIANTS = 2
_TEXT_COLUMNS = ("Method", "Claim", "Guarantee", "Search")


def describe_batch(batch: Batch) -> list[str]:
    settings, results = batch.settings, list(batch.list_results())
    lines = [
        wording.format_title_with_unit(settings, _find_shared_names(batch)),
        *([] if settings.margin is None else [f"Claim: {wording.describe_claim(settings, settings.margin)}"]),
        "",
        *_format_table(batch, results),
        "",
        *describe_columns(results),
        *textwrap.wrap(batch.notices[0].message, _LINE_WIDTH, break_on_hyphens=False),
        *describe_one_sided(replace(settings, confidence=batch.level)),
    ]
    if policies := sorted({result.missing for result in results if result.missing}):
        lines.append(f"Missing outcomes: policy {' and '.join(policies)}. Totals include the missing.")
    parts = ((item, item.part.counted) for item in batch.items)
    exclusions = ((item, format_exclusions(part.exclusions)) for item, part in parts if isinstance(part, CountedTrial))
    lines += _group_messages("Left out", ((item, f"{text}.") for item, text in exclusions if text), len(batch.items))
    return [*lines, *describe_guarantees(results, settings), *describe_searches(results)]


def _find_shared_names(batch: Batch) -> DisplayNames | None:
    """Return the names of the arms and the endpoint, as far as all items share them."""
    names = {item.part.counted.names for item in batch.items if isinstance(item.part.counted, CountedTrial)}
    named = [entry for entry in names if entry]
    if len({(entry.treated, entry.control) for entry in named}) != 1:
        return None
    return named[0] if len(named) == 1 else replace(named[0], endpoint="")


def _format_table(batch: Batch, results: Sequence[Update]) -> list[str]:
    scales = [wording.choose_number_format([result]) for result in results]
    decimals = max((scale.decimals for scale in scales if isinstance(scale, DifferenceFormat)), default=0)
    with_missing = any(result.request.trial.missing for result in results)
    level = wording.describe_level(batch.settings) + " simultaneous" * batch.simultaneous

    def build_cells(result: Update) -> dict[str, str]:
        scale = DifferenceFormat(result.subjects, decimals) if decimals else wording.choose_number_format([result])
        row = build_table_row(result, scale, level, with_width=False)
        return {"Method": row["Method"]} | _format_arms(result.request.trial, with_missing=with_missing) | row

    heading = list(build_cells(results[0])) if results else ["Method", "Search"]
    rows = []
    for item in batch.items:
        row = (
            build_cells(item.result)
            if item.result
            else {"Method": item.method, "Search": item.status.replace("-", " ")}
        )
        key_cells = (value for _, value in _list_keys(item))
        rows.append([str(item.number), *key_cells, *(row.get(name, "") for name in heading)])
    keys = ["Item", *(column for column, _ in _list_keys(batch.items[0]))]
    numbers = {0, *(k for k, name in enumerate(heading, len(keys)) if name not in _TEXT_COLUMNS)}
    escaped = [list(map(escape_unprintable, row)) for row in ([*keys, *heading], *rows)]
    return align_columns(escaped, right_aligned=numbers)


def _list_keys(item: Item) -> list[tuple[str, str]]:
    by = [(column, value or "(blank)") for column, value in item.part.by]
    return by if item.part.outcome is None else [*by, ("Outcome", item.part.outcome)]


def _format_arms(trial: Trial, *, with_missing: bool) -> dict[str, str]:
    total = sum_strata(trial.strata)
    cells = dict(zip(("Treated", "Control"), wording.format_arm_counts(trial), strict=True))
    return cells | ({"Missing": f"{total.treated_missing:,}+{total.control_missing:,}"} if with_missing else {})


def describe_reading(batch: Batch) -> Iterator[str]:
    """Yield the meaning of each counted value, and the notices that precede any result."""
    read = [(item, item.part.counted) for item in batch.items if isinstance(item.part.counted, CountedTrial)]
    meanings = [(item, meaning) for item, trial in read for meaning in trial.meanings]
    for role in dict.fromkeys(role for _, (role, _) in meanings):
        yield from _group_messages(role, ((item, text) for item, (name, text) in meanings if name == role), len(read))
    yield from (f"Notice: {notice.message}" for notice in batch.notices[1:])
    yield from _group_notices(((item, notice) for item, trial in read for notice in trial.notices), len(batch.items))


def describe_ending(batch: Batch, *, with_identifiers: bool = False) -> Iterator[str]:
    """Yield the analyses' notices, then the errors, then the number of items without a result."""
    total, failed = len(batch.items), batch.select_items(ItemStatus.FAILED)
    notices = ((item, notice) for item in batch.items if item.result for notice in item.result.notices)
    yield from _group_notices(notices, total)
    errors = ((item, reveal_error(item.error) if with_identifiers else item.error) for item in failed if item.error)
    yield from _group_messages("Error", ((item, format_error(error)) for item, error in errors), total)
    if failed:
        yield f"{len(failed):,} of {format_count(total, 'item')} failed."
    if not_run := batch.select_items(ItemStatus.NOT_RUN):
        share = f"{len(not_run):,} of {format_count(total, 'item')}"
        yield f"Stopped early, with {share} not run ({_format_items(not_run)})."


def _group_notices(notices: Iterable[tuple[Item, Notice]], total: int) -> Iterator[str]:
    """Yield `notices` by code. One whose message differs among many items is given once, as the first item's."""
    kinds: defaultdict[str, list[tuple[Item, str]]] = defaultdict(list)
    for item, notice in notices:
        kinds[notice.code].append((item, notice.message))
    is_abridged = False
    for remarks in kinds.values():
        items = list({item.number: item for item, _ in remarks}.values())
        if min(len(items), len({message for _, message in remarks})) <= _MAX_MESSAGE_VARIANTS:
            yield from _group_messages("Notice", remarks, total)
        else:
            is_abridged = True
            yield f"Notice ({_format_items(items)}; the details are item {items[0].number}'s): {remarks[0][1]}"
    if is_abridged:
        yield "Every item's own details are in --format json and csv."


def _group_messages(title: str, remarks: Iterable[tuple[Item, str]], total: int) -> Iterator[str]:
    """Yield each distinct message of `remarks` with the items that it concerns, unless it concerns all."""
    concerned: defaultdict[str, list[Item]] = defaultdict(list)
    for item, remark in remarks:
        concerned[remark].append(item)
    for remark, items in concerned.items():
        yield f"{title}: {remark}" if len(items) == total else f"{title} ({_format_items(items)}): {remark}"


def _format_items(items: Sequence[Item]) -> str:
    """Return a phrase such as "item 3: F, nausea, spt" or "items 1-4, 7"."""
    if len(items) == 1:
        return f"item {items[0].number}: {', '.join([*(value for _, value in _list_keys(items[0])), items[0].method])}"
    runs = [[item.number for _, item in run] for _, run in groupby(enumerate(items), lambda p: p[1].number - p[0])]
    ranges = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return f"items {', '.join(ranges[:_MAX_ITEM_RANGES])}" + " and more" * (len(ranges) > _MAX_ITEM_RANGES)
