"""Reads saved batches, and finds where the fields around their results contradict the results or each other."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import groupby
from typing import Annotated, Any, TypeAlias

from msgspec import Meta

from stratci.features.batch.plan import compute_bonferroni_level
from stratci.features.verify.schema import MAX_REPORTED_ERRORS, JsonObject, SavedObject, list_field_names, parse_object
from stratci_sdk.errors import InputError
from stratci_sdk.update import Update
from stratci_wire.convert import check_format_version

#: By whether the item has a result, and whether it has an error.
_EXPECTED_STATUS = {(True, False): "ok", (False, True): "failed", (False, False): "not-run"}


@dataclass(frozen=True)
class _SharedFields(SavedObject):
    format_version: int | float
    planned_items: Annotated[int, Meta(ge=1)]
    simultaneous: bool
    requested_confidence: float
    batch_notices: list[Any]


@dataclass(frozen=True)
class _ItemFields(SavedObject):
    item: int
    by: JsonObject
    outcome: str | None
    method: str
    status: str
    error: JsonObject | None
    reading_notices: list[Any]
    result: JsonObject | None


@dataclass(frozen=True)
class _BatchFields(_SharedFields):
    complete: bool
    items: list[Any]


@dataclass(frozen=True)
class SavedItem(_ItemFields, _SharedFields):
    """An item with the shared fields of its batch, as on a line of JSON."""


#: A batch's items, and the errors that concern it as a whole.
_CheckedBatch: TypeAlias = tuple[list[SavedItem], list[str]]
_SHARED_NAMES = list_field_names(_SharedFields)


def read_batches(documents: Sequence[object]) -> Iterator[_CheckedBatch]:
    """Yield the batches in `documents`. Raise `InputError` if one is neither a whole batch nor a line of one."""
    for is_whole, group in groupby(documents, lambda document: isinstance(document, dict) and "items" in document):
        if is_whole:
            yield from map(_read_whole_batch, group)
            continue
        batches: list[list[SavedItem]] = []
        for document in group:
            item = parse_object(document, SavedItem, _BatchFields)
            check_format_version(item.format_version)
            if item.item == 1 or not batches:
                batches.append([])
            batches[-1].append(item)
        yield from (_check_batch(items, []) for items in batches)


def _read_whole_batch(document: object) -> _CheckedBatch:
    batch = parse_object(document, _BatchFields, _ItemFields)
    check_format_version(batch.format_version)
    shared = {name: getattr(batch, name) for name in _SHARED_NAMES}
    items, errors = [], []
    for entry in batch.items:
        item = SavedItem(**vars(parse_object(entry, _ItemFields, _BatchFields)), **shared)
        items.append(replace(item, unknown_fields=item.unknown_fields + batch.unknown_fields))
    if len(items) != batch.planned_items:
        errors.append(f"planned_items is {batch.planned_items:,}, but it lists {len(items):,}")
    if batch.complete != all(item.result for item in items):
        errors.append(f"complete is {str(batch.complete).lower()}, which its items contradict")
    return _check_batch(items, errors)


def _check_batch(items: list[SavedItem], errors: list[str]) -> _CheckedBatch:
    """Return `items`, and `errors` extended by the contradictions among them."""
    occurrences = Counter(item.item for item in items)
    for item in items:
        differing = [name for name in _SHARED_NAMES if getattr(item, name) != getattr(items[0], name)]
        errors += (f"its items disagree on {name}" for name in differing)
        if occurrences[item.item] > 1:
            errors.append(f"item {item.item} appears more than once")
        if not 1 <= item.item <= item.planned_items:
            errors.append(f"item {item.item} is not among the {item.planned_items:,} planned")
        if item.status != _EXPECTED_STATUS.get((item.result is not None, item.error is not None)):
            errors.append(f"the status of item {item.item}, {item.status!r}, does not fit its result and error")
        opposite_code = "not-simultaneous" if item.simultaneous else "simultaneous"
        if any(isinstance(notice, dict) and notice.get("code") == opposite_code for notice in item.batch_notices):
            errors.append(f"simultaneous is {str(item.simultaneous).lower()}, but it has the notice {opposite_code}")
    return items, list(dict.fromkeys(errors))[:MAX_REPORTED_ERRORS]


def find_item_errors(item: SavedItem, result: Update) -> Iterator[str]:
    """Yield each way in which the fields of `item` contradict its `result`."""
    if item.method != result.method:
        yield f"the item's method is {item.method!r}, but its result's is {result.method!r}"
    if any(asdict(notice) not in item.batch_notices + item.reading_notices for notice in result.reading_notices):
        yield "the result has reading_notices that the item and the batch lack"
    requested = item.requested_confidence
    try:
        settings = replace(result.request, confidence=requested)
        expected = compute_bonferroni_level(settings, item.planned_items) if item.simultaneous else requested
    except InputError:
        expected = None
    if result.confidence != expected:
        scope = f"shared among {item.planned_items:,} items" if item.simultaneous else "for each item"
        yield f"the result's confidence, {result.confidence}, is not the requested {requested} {scope}"
