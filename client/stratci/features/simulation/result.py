"""What `stratci.simulate` returns, in each of its forms."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from stratci.features.simulation.text import describe_simulation
from stratci.readers.population import PopulationFile
from stratci.rendering import tidy
from stratci.result import Result, encode_json, format_notices
from stratci_sdk.request import Request
from stratci_sdk.simulation import SimulationUpdate, Summary
from stratci_wire.convert import to_dict
from stratci_wire.simulation import progress_to_message


@dataclass(frozen=True, repr=False)
class SimulationResult(Result, SimulationUpdate):
    """`summaries` has each method's `coverage`, `mean_width` and `power`, each a `value` with its `error`.

    `exact` says whether they are sums over every outcome. A frame has a row for each method.
    """

    file: PopulationFile = field(kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `stratci simulate --format json` prints."""
        return to_dict(progress_to_message(self))

    def _format_lines(self) -> list[str]:
        return describe_simulation(self, self.file)

    def _describe_reading(self) -> list[str]:
        return format_notices(self.file.notices)

    def _build_frame_rows(self) -> Iterator[dict[str, Any]]:
        for request, summary, numbers in self._list_method_statistics():
            texts = {"exact": self.exact, "guarantee": summary.guarantee, "notices": tidy.join_notices(summary.notices)}
            yield tidy.get_analysis_columns(request) | numbers | texts | self._get_design_fields(summary)

    def _format_csv(self) -> str:
        rows = [[*tidy.ANALYSIS_COLUMNS, *tidy.STATISTIC_COLUMNS]]
        for request, summary, numbers in self._list_method_statistics():
            texts = [("exact", str(self.exact).lower()), ("finished", str(self.finished).lower())]
            texts += [("guarantee", summary.guarantee), *((f"option:{k}", v) for k, v in request.options.items())]
            texts += self._get_design_fields(summary).items()
            texts += [("refusal_reason", summary.refusal_reason)] if summary.refusal_reason else []
            texts += [(f"notice:{notice.code}", notice.message) for notice in summary.notices]
            for cells in (*tidy.build_number_cells(numbers.items()), *tidy.build_text_cells(texts)):
                rows.append([*tidy.build_analysis_cells(request), *cells])
        return tidy.format_csv(rows)

    def _render_page(self) -> bytes:
        from stratci.features.simulation.page import render_simulation_page

        return render_simulation_page(self, self.file)

    def _list_method_statistics(self) -> Iterator[tuple[Request, Summary, dict[str, float | None]]]:
        simulation = self.simulation
        rows = zip(simulation.requests, simulation.true_values, self.summaries, strict=True)
        for request, true_value, summary in rows:
            numbers: dict[str, float | None] = {"true_value": true_value}
            for name in ("coverage", "mean_width", "power", "mean_finite_width", "refused"):
                numbers[name], numbers[f"{name}_error"] = getattr(summary, name) or (None, None)
            for name in ("unbounded", "mean_gap", "settled", "mean_seconds") if summary.mean_width else ():
                numbers[name] = getattr(summary, name)
            numbers |= {"margin": request.margin, "done": self.done, "total": self.total, "seed": simulation.seed}
            if simulation.enrolment and (size := simulation.enrolment.get_block_size(simulation.population)):
                numbers["block_size"] = size
            yield request, summary, numbers

    def _get_design_fields(self, summary: Summary) -> dict[str, str]:
        enrolment = self.simulation.enrolment
        return {"allocation": enrolment.allocation, "target": summary.target} if enrolment else {}


def encode_json_line(update: SimulationUpdate) -> bytes:
    return encode_json(to_dict(progress_to_message(update)))
