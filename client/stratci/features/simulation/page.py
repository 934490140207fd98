"""The page of `stratci simulate --report`: a plot each for coverage, width and power, with a row for each method."""

import math
from collections.abc import Sequence
from itertools import chain
from shlex import join

from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stratci.features.simulation import text
from stratci.readers.population import PopulationFile
from stratci.rendering import wording
from stratci.rendering.report import record
from stratci.rendering.report.figure import AMBER, AXIS_HEIGHT, BLUE, ROW_HEIGHT, RULE, WIDTH, render_inline_svg
from stratci.rendering.report.page import render_page
from stratci_sdk.simulation import Estimate, SimulationUpdate
from stratci_sdk.update import Guarantee

_SIDE_MARGIN = 16


def render_simulation_page(update: SimulationUpdate, file: PopulationFile) -> bytes:
    simulation, summaries = update.simulation, update.summaries
    request, comparison = simulation.requests[0], text.build_comparison_rows(update)
    columns = {name: cells for name, *cells in zip(*comparison, strict=True)}
    unit = request.scale.length_unit
    finite = " finite" * ("Unbounded" in columns)
    widths, scale = [summary.mean_finite_width for summary in summaries], text.get_width_scale(request)
    coverages = [summary.coverage for summary in summaries]
    figures = {
        "Coverage": _plot_estimates(update, coverages, "Coverage (%)", reference=100 * request.confidence),
        "Mean width": _plot_estimates(update, widths, f"Mean{finite} width ({unit})", scale=scale, axis_max=None),
        "Power": _plot_estimates(update, [s.power for s in summaries], "Power (%)"),
    }
    if "Refused" in columns:
        figures["Refused"] = _plot_estimates(update, [s.refused for s in summaries], "Refused, so no interval (%)")
    return render_page(
        "simulation.html",
        __package__,
        text=text,
        title=wording.format_title(request),
        update=update,
        file=file,
        enrolment=simulation.enrolment,
        block_size=simulation.enrolment and simulation.enrolment.get_block_size(simulation.population),
        comparison=comparison,
        columns=columns,
        figures=figures,
        level=wording.describe_level(request),
        flags=[join(chain(*record.list_flags(entry, entry.missing))) for entry in simulation.requests],
        plugins=record.group_plugins(summaries),
    )


def _plot_estimates(
    update: SimulationUpdate,
    estimates: Sequence[Estimate | None],
    label: str,
    *,
    scale: int = 100,
    axis_max: float | None = 100,
    reference: float | None = None,
) -> Markup:
    """Return a dot plot of `estimates`. The axis starts at 0, unless there is a `reference` to compare with."""
    height, error_multiple = len(estimates) * ROW_HEIGHT + AXIS_HEIGHT, 1 if update.exact else 2
    points = {
        row: (scale * entry.value, scale * error_multiple * entry.error) for row, entry in enumerate(estimates) if entry
    }
    ends = [end for x, radius in points.values() for end in (x, x - radius, x + radius) if math.isfinite(end)]
    right = axis_max or 1.08 * max(ends, default=0) or 1
    lowest = 0 if reference is None else min(reference, *ends)
    left = max(0, lowest - 0.25 * (right - lowest))

    def draw_points(figure: Figure) -> None:
        side, bottom = _SIDE_MARGIN / WIDTH, AXIS_HEIGHT / height
        axes = figure.add_axes((side, bottom, 1 - 2 * side, 1 - bottom))
        for row, (x, radius) in points.items():
            face = BLUE if update.summaries[row].guarantee == Guarantee.FINITE_SAMPLE else "white"
            axes.plot([max(left, x - radius), min(right, x + radius)], [row, row], color=BLUE, linewidth=1.4)
            axes.plot(x, row, "o", color=BLUE, mfc=face, ms=8, clip_on=False, zorder=3)
        if reference is not None:
            axes.axvline(reference, color=AMBER, linewidth=1.3, linestyle="--")
        axes.set(xlim=(left, right), ylim=(len(estimates) - 0.5, -0.5), yticks=[], xlabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axes.spines[["left", "top", "right"]].set_visible(False)
        axes.grid(axis="x", color=RULE, linewidth=0.6)
        axes.set_axisbelow(True)

    return render_inline_svg(draw_points, WIDTH, height, f"{label} of each method. The table's rows give the values.")
