"""What each method's search established inside its interval, and what it left undecided."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from markupsafe import Markup
from matplotlib.axes import Axes

from stratci.rendering import wording
from stratci.rendering.report.figure import (
    AMBER,
    BLUE,
    GREY,
    INK,
    PALE_AMBER,
    PALE_BLUE,
    EffectRuler,
    list_plotted_values,
)
from stratci_sdk.update import Interval, Status, Update

#: For a method that lists no effects: the part that its exact interval is known to span.
_SPANNED = "spanned"
#: Face and edge. Later ones are drawn on top, so that a sliver of them shows.
_COLOURS = {
    _SPANNED: (PALE_BLUE, PALE_BLUE),
    Status.KEPT: (BLUE, BLUE),
    Status.DROPPED: ("white", GREY),
    Status.UNDECIDED: (PALE_AMBER, AMBER),
}


@dataclass(frozen=True)
class Band:
    """`effects` counts the whole effects of each status, and is empty if the method does not list them."""

    method: str
    effects: Counter[Status]
    segments: dict[str, list[Interval]]


@dataclass(frozen=True)
class ConfidenceSets:
    bands: list[Band]
    svg: Markup

    @property
    def lists_effects(self) -> bool:
        return any(band.effects for band in self.bands)

    def has_status(self, status: str) -> bool:
        return any(band.segments.get(status) for band in self.bands)


def draw_confidence_sets(results: Sequence[Update]) -> ConfidenceSets:
    bands = [_build_band(update) for update in results]
    inner_ends = [
        end for update in results if update.inner and not update.settled for end in _list_unsettled_ends(update)
    ]
    plotted = (x for update in results for x in list_plotted_values(update))
    ruler = EffectRuler.from_effects(results[0].request, [*inner_ends, *plotted])

    def draw_bands(axes: Axes) -> None:
        for row, (update, band) in enumerate(zip(results, bands, strict=True)):
            for status, (face, edge) in _COLOURS.items():
                positions = [tuple(map(ruler.to_position, segment)) for segment in band.segments.get(status, [])]
                bars = [(left, right - left) for left, right in positions]
                hatch = "////" if status == Status.UNDECIDED else None
                axes.broken_barh(bars, (row - 0.3, 0.6), fc=face, ec=edge, lw=0.7, hatch=hatch, zorder=2)
            ruler.mark_overrun(axes, row, update.interval, INK)

    description = "Each method's interval, with the part that is undecided hatched. The text below gives its size."
    return ConfidenceSets(bands, ruler.render_figure(len(bands), draw_bands, description))


def _list_unsettled_ends(update: Update) -> list[float]:
    return [inner for inner, outer in zip(update.inner or (), update.interval, strict=False) if inner != outer]


def _build_band(update: Update) -> Band:
    (lower, upper), effects = update.interval, Counter[Status]()
    segments: dict[str, list[Interval]] = {}
    for run in update.confidence_set:
        effects[run.status] += run.last - run.first + 1
        # An effect is a point. Half a subject on either side gives it a width.
        segment = max(lower, (run.first - 0.5) / update.subjects), min(upper, (run.last + 0.5) / update.subjects)
        segments.setdefault(run.status, []).append(Interval(*segment))
    if not segments and update.inner:
        gaps = Interval(lower, update.inner.lower), Interval(update.inner.upper, upper)
        undecided = [] if update.settled else [gap for gap in gaps if gap.lower < gap.upper]
        segments = {_SPANNED: [update.inner], Status.UNDECIDED: undecided}
    return Band(wording.format_method(update.request), effects, segments or {Status.UNDECIDED: [update.interval]})
