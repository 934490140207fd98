"""What `stratci.tipping_point` returns, in each of its forms."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from stratci.features.tipping.grid import TippingMap
from stratci.features.tipping.text import describe_map, summarize_map
from stratci.readers.counted import CountedTrial
from stratci.rendering import tidy
from stratci.rendering.counted import describe_left_out
from stratci.result import Result, format_notices
from stratci_sdk.update import Update


@dataclass(frozen=True, repr=False, kw_only=True)
class TippingResult(Result, TippingMap):
    """`cells` have the conclusion for each number of events among the missing. A frame has a row for each."""

    _FORMATS = ("text", "json", "csv")

    _counted: CountedTrial = field(compare=False)
    #: The interval that allows for any values of the missing outcomes, which leads the report.
    _bounds: Update | None = field(compare=False)

    @property
    def summary(self) -> str:
        """A sentence or two on where the conclusion changes."""
        return summarize_map(self)

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `stratci tipping-point --format json` prints."""
        from stratci_wire.convert import FORMAT_VERSION, request_to_message, to_dict

        return {
            "format_version": FORMAT_VERSION,
            "threshold": self.threshold,
            "treated_missing": self.treated_missing,
            "control_missing": self.control_missing,
            "guarantee": self.guarantee and self.guarantee.value,
            "target": self.target and self.target.value,
            **({"assumptions": self.assumptions} if self.assumptions else {}),
            "cut_short": self.finished < len(self.cells),
            "summary": self.summary,
            "cells": [asdict(cell) | {"conclusion": cell.conclusion.value} for cell in self.cells],
            "notices": [asdict(notice) for notice in self.notices],
            "reading_notices": [asdict(notice) for notice in self.reading_notices],
            "request": to_dict(request_to_message(self.request)),
        }

    def _format_lines(self) -> list[str]:
        return [*describe_map(self, self._counted.names), *describe_left_out(self._counted)]

    def _describe_reading(self) -> list[str]:
        return format_notices(self.reading_notices)

    def _describe_ending(self) -> list[str]:
        return format_notices(self.notices)

    def _build_frame_rows(self) -> Iterator[dict[str, Any]]:
        shared = tidy.get_analysis_columns(self.request) | {"threshold": self.threshold}
        return (shared | asdict(cell) for cell in self.cells)

    def _format_csv(self) -> str:
        shared = [*tidy.build_analysis_cells(self.request), self.threshold]
        heading = [*tidy.ANALYSIS_COLUMNS, "threshold", "treated", "control", "conclusion"]
        return tidy.format_csv([heading, *([*shared, c.treated, c.control, c.conclusion] for c in self.cells)])

    def _render_page(self) -> bytes:
        from stratci.features.tipping.page import render_tipping_page

        return render_tipping_page([self._bounds], self._counted, self) if self._bounds else super()._render_page()
