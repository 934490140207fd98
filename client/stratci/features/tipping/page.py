"""The report of an analysis, with its tipping-point map as a figure."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from stratci.features.tipping.grid import Conclusion, TippingMap
from stratci.features.tipping.text import SYMBOLS, describe_conclusion, summarize_map
from stratci.readers.counted import CountedTrial
from stratci.rendering.report import record
from stratci.rendering.report.analysis import build_analysis_context
from stratci.rendering.report.figure import BLUE, GREY, INK, PALE_AMBER, PALE_BLUE, RULE, render_inline_svg
from stratci.rendering.report.page import render_page
from stratci_sdk.update import Update

#: A cell's colour, and its symbol's. They differ in lightness too, for print in grey.
_COLOURS = {
    Conclusion.ABOVE: (BLUE, "white"),
    Conclusion.BELOW: (PALE_BLUE, INK),
    Conclusion.INCLUDES: (GREY, "white"),
    Conclusion.UNDECIDED: (PALE_AMBER, INK),
    Conclusion.NOT_RUN: ("white", INK),
}
_WIDTH, _HEIGHT = 400, 340
_MAX_TICKS, _MAX_STEPS_WITH_SYMBOLS = 11, 21


def render_tipping_page(results: Sequence[Update], counted: CountedTrial, tipping: TippingMap) -> bytes:
    summary, cell_counts = summarize_map(tipping), Counter(cell.conclusion for cell in tipping.cells)
    steps = max(len({cell.treated for cell in tipping.cells}), len({cell.control for cell in tipping.cells}))
    svg = render_inline_svg(partial(_draw_map, tipping=tipping), _WIDTH, _HEIGHT, f"Tipping-point map. {summary}")
    legend = [
        (symbol, describe_conclusion(conclusion, tipping), cell_counts[conclusion], *_COLOURS[conclusion])
        for conclusion, symbol in SYMBOLS.items()
        if cell_counts[conclusion]
    ]
    context = build_analysis_context(results, counted) | {
        "notices": record.collect_notices(results, counted, ("tipping-point map", tipping.notices)),
        "more_flags": {"Map": [*record.list_flags(tipping.request, None), ("--steps", str(steps))]},
        "map": {"summary": summary, "svg": svg, "legend": legend},
    }
    return render_page("tipping.html", __package__, **context, tipping=tipping)


def _draw_map(figure: Figure, tipping: TippingMap) -> None:
    figure.set_layout_engine("constrained")
    axes = figure.add_subplot()
    rows, columns = sorted({c.treated for c in tipping.cells}), sorted({c.control for c in tipping.cells})
    coordinates = {cell: (columns.index(cell.control), rows.index(cell.treated)) for cell in tipping.cells}
    squares = [Rectangle((x - 0.5, y - 0.5), 1, 1) for x, y in coordinates.values()]
    faces = [_COLOURS[cell.conclusion][0] for cell in coordinates]
    is_coarse = max(len(rows), len(columns)) <= _MAX_STEPS_WITH_SYMBOLS
    axes.add_collection(PatchCollection(squares, facecolors=faces, edgecolors=RULE if is_coarse else faces, lw=0.6))
    for cell, (x, y) in coordinates.items() if is_coarse else ():
        axes.text(x, y, SYMBOLS[cell.conclusion], color=_COLOURS[cell.conclusion][1], ha="center", va="center")
    x, y = coordinates[tipping.at_observed_rates]
    for colour, width in ("white", 5), (INK, 2.5):
        axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, fill=False, ec=colour, lw=width, clip_on=False))
    axes.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(rows) - 0.5, -0.5))
    for axis, events, arm in (axes.xaxis, columns, "Control"), (axes.yaxis, rows, "Treated"):
        max_ticks = _MAX_TICKS if events[-1] < 1000 else _MAX_TICKS // 2 + 1
        ticks = range(0, len(events), -(-len(events) // max_ticks))
        axis.set_ticks(ticks, [str(events[k]) for k in ticks])
        axis.set_label_text(f"{arm}: events among the {events[-1]:,} missing")
    axes.spines[:].set_visible(False)
