"""What `stratci.batch` returns, in each of its forms."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

from stratci.errors import ServerUnavailable
from stratci.features.batch.items import Batch, Item
from stratci.features.batch.text import describe_batch, describe_ending, describe_reading
from stratci.rendering import tidy
from stratci.rendering.wording import format_error
from stratci.result import Result, Update, encode_json
from stratci_sdk.errors import InputError, StratciError
from stratci_wire.convert import FORMAT_VERSION


@dataclass(frozen=True, repr=False)
class BatchResult(Result, Batch):
    """Each of `items` has its `by`, `outcome`, `method`, `status`, and `result` or `error`, and is a row of a frame.

    `is_complete` says whether all have a result, and `level` is the confidence of each.
    """

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `stratci batch --format json` prints."""
        return _get_batch_fields(self) | {
            "complete": self.is_complete,
            "items": [_item_to_dict(self, item) for item in self.items],
        }

    def _build_json_lines(self) -> Iterator[object]:
        return (_item_to_dict(self, item) | _get_batch_fields(self) for item in self.items)

    def _format_lines(self) -> list[str]:
        return describe_batch(self)

    def _describe_reading(self) -> Iterator[str]:
        return describe_reading(self)

    def _describe_ending(self) -> Iterator[str]:
        return describe_ending(self)

    def _describe_ending_for_terminal(self) -> Iterator[str]:
        return describe_ending(self, with_identifiers=True)

    def _build_frame_rows(self) -> Iterator[dict[str, Any]]:
        """Yield a row for each item. A column of `by` whose name is already used gets the prefix `by:`."""
        rows = [
            {"outcome": item.outcome, **tidy.get_analysis_columns(self.settings), "method": item.method}
            | {"confidence": self.level}
            | (tidy.build_wide_row(_add_reading_notices(self, item, item.result)) if item.result else {})
            | {"status": item.status, "error": item.error and str(item.error)}
            for item in self.items
        ]
        taken = {"item"}.union(*rows)
        for item, row in zip(self.items, rows, strict=True):
            by = {f"by:{column}" if column in taken else column: value for column, value in item.part.by}
            yield {"item": item.number, **by, **row}

    def _format_csv(self) -> str:
        by = (tidy.escape_formula(f"by:{column}") for column in self.items[0].by)
        heading = ["item", *by, "outcome", *tidy.ANALYSIS_COLUMNS, *tidy.STATISTIC_COLUMNS]
        return tidy.format_csv([heading, *(row for item in self.items for row in _build_csv_rows(self, item))])


def encode_item(batch: Batch, item: Item) -> bytes:
    return encode_json(_item_to_dict(batch, item) | _get_batch_fields(batch))


def error_to_dict(error: StratciError) -> dict[str, str]:
    return {"kind": _get_error_kind(error), "message": format_error(error)}


def _get_error_kind(error: StratciError) -> str:
    if isinstance(error, InputError):
        return "bad-input"
    return "unavailable" if isinstance(error, ServerUnavailable) else "failure"


def _get_batch_fields(batch: Batch) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "planned_items": len(batch.items),
        "simultaneous": batch.simultaneous,
        "requested_confidence": batch.settings.confidence,
        "batch_notices": [asdict(notice) for notice in batch.notices],
    }


def _add_reading_notices(batch: Batch, item: Item, result: Update) -> Update:
    """Return `result` with the notices of its item and of the whole file, so that it can be saved alone."""
    return replace(result, reading_notices=(*batch.file_notices, *item.reading_notices))


def _item_to_dict(batch: Batch, item: Item) -> dict[str, Any]:
    return {
        "item": item.number,
        "by": item.by,
        "outcome": item.part.outcome,
        "method": item.method,
        "status": item.status.value,
        "error": item.error and error_to_dict(item.error),
        "reading_notices": [asdict(notice) for notice in item.reading_notices],
        "result": item.result and _add_reading_notices(batch, item, item.result).to_dict(),
    }


def _build_csv_rows(batch: Batch, item: Item) -> Iterator[list[object]]:
    texts = [*(value for _, value in item.part.by), item.part.outcome or "", item.method]
    settings = batch.settings
    keys = [item.number, *map(tidy.escape_formula, texts), settings.estimand, settings.alternative, batch.level]
    entries = [("status", item.status.value), ("simultaneous", str(batch.simultaneous).lower())]
    entries += [(f"error:{_get_error_kind(item.error)}", format_error(item.error))] if item.error else []
    entries += [(f"notice:{notice.code}", notice.message) for notice in (*batch.notices, *item.reading_notices)]
    statistics = [*(tidy.build_statistic_cells(item.result) if item.result else ()), *tidy.build_text_cells(entries)]
    return ([*keys, *cells] for cells in statistics)
