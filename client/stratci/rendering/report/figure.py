"""Matplotlib figures as inline SVG, and the axis of effects beside the rows of a table.

Users' text is never drawn. It stays in the HTML beside a figure, where the browser has a font for it.
"""

import io
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from markupsafe import Markup
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stratci.rendering.axes import Axis, LogAxis
from stratci_sdk.request import Alternative, Request
from stratci_sdk.update import Interval, Update

INK, GREY, RULE = "#1b2430", "#667180", "#dfe3e8"
BLUE, PALE_BLUE, AMBER, PALE_AMBER = "#17558f", "#b9d1e8", "#a85a00", "#fde9c8"

_STYLE = {
    "font.size": 11,
    "font.sans-serif": ["DejaVu Sans"],
    "text.parse_math": False,
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "svg.fonttype": "none",
}


def render_inline_svg(draw: Callable[[Figure], None], width: int, height: int, description: str) -> Markup:
    """Return the figure that `draw` makes as SVG. Sizes are CSS pixels; `description` must be unique on its page."""
    drawing = io.StringIO()
    # "default" sets aside the user's matplotlibrc. The salt makes ids repeatable, and different between figures.
    with style.context(["default", _STYLE, {"svg.hashsalt": description}]):
        figure = Figure(figsize=(width / 72, height / 72), dpi=72)
        draw(figure)
        figure.savefig(drawing, format="svg", transparent=True)
    svg = drawing.getvalue()
    shapes = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("</metadata>") :].removeprefix("</metadata>"))
    opening = Markup('<svg role="img" aria-label="{0}" width="{1}" height="{2}" viewBox="0 0 {1} {2}">')
    return opening.format(description, width, height) + Markup(shapes)


#: In pixels. `table.plotted` in styles.css has the same three.
WIDTH, ROW_HEIGHT, AXIS_HEIGHT = 310, 22, 42
_SIDE_MARGIN = 16
_LABEL_GAP, _DIGIT_WIDTH = 10, 7


@dataclass(frozen=True)
class EffectRuler:
    """Maps effects to positions from 0 to 1."""

    request: Request
    axis: Axis | LogAxis

    @classmethod
    def from_effects(cls, request: Request, effects: Iterable[float]) -> "EffectRuler":
        """Return a ruler that includes `effects`. On a logarithmic axis, zero and infinity only add padding."""
        effects = [*effects, *([] if request.margin is None else [request.margin])]
        if not request.scale.is_logarithmic:
            return cls(request, Axis.from_extent(Interval(min([0.0, *effects]), max([0.0, *effects]))))
        ratios = [1.0, *(ratio for ratio in effects if 0 < ratio < math.inf)]
        lower, upper = min(ratios) / (3 if 0 in effects else 1), max(ratios) * (3 if math.inf in effects else 1)
        padding = (upper / lower) ** 0.1 if lower < upper else 4
        return cls(request, LogAxis(Interval(lower / padding, upper * padding)))

    def to_position(self, effect: float) -> float:
        """Return the position of `effect` from 0 to 1, clamped to the axis."""
        return min(1.0, max(0.0, self.axis.to_position(effect)))

    def contains_effect(self, effect: float) -> bool:
        return self.axis.span.lower <= effect <= self.axis.span.upper

    def mark_overrun(self, axes: Axes, row: int, interval: Interval, colour: str) -> None:
        """Draw an arrowhead at each edge of the axis that `interval` extends past."""
        lower, upper = self.axis.span
        past = [(-0.01, "<", interval.lower < lower), (1.01, ">", interval.upper > upper)]
        for edge, arrow, overruns in past:
            if overruns:
                axes.plot(edge, row, marker=arrow, markersize=6, color=colour, clip_on=False, zorder=4)

    def render_figure(self, rows: int, draw_rows: Callable[[Axes], None], description: str) -> Markup:
        """Return the SVG of `rows` rows, in which `draw_rows` draws row k at height k from the top."""
        height = rows * ROW_HEIGHT + AXIS_HEIGHT

        def draw_figure(figure: Figure) -> None:
            side, bottom = _SIDE_MARGIN / WIDTH, AXIS_HEIGHT / height
            axes = figure.add_axes((side, bottom, 1 - 2 * side, 1 - bottom))
            draw_rows(axes)
            self._draw_axis(axes)
            axes.set(xlim=(0, 1), ylim=(rows - 0.5, -0.5), yticks=[])

        return render_inline_svg(draw_figure, WIDTH, height, description)

    def _draw_axis(self, axes: Axes) -> None:
        ticks = self._select_ticks()
        axes.set_xticks([self.to_position(tick) for tick, _ in ticks], [label for _, label in ticks])
        axes.set_xlabel(f"{self.request.estimand.definition.name.capitalize()} ({self.request.scale.axis_unit})")
        axes.spines[["left", "top", "right"]].set_visible(False)
        axes.grid(axis="x", color=RULE, linewidth=0.6)
        axes.set_axisbelow(True)
        axes.axvline(self.to_position(self.axis.no_effect), color=GREY, linewidth=1, zorder=1.5)
        if self.request.margin is not None:
            axes.axvline(self.to_position(self.request.margin), color=AMBER, linewidth=1.3, linestyle="--", zorder=5)

    def _select_ticks(self) -> list[tuple[float, str]]:
        """Return the ticks whose labels do not overlap, chosen outward from no effect."""
        kept: list[tuple[float, str]] = []
        origin = self.to_position(self.axis.no_effect)
        for tick, label in sorted(self.axis.list_ticks(), key=lambda tick: abs(self.to_position(tick[0]) - origin)):
            if all(
                abs(self.to_position(tick) - self.to_position(other)) * (WIDTH - 2 * _SIDE_MARGIN)
                >= _LABEL_GAP + _DIGIT_WIDTH * (len(label) + len(beside)) / 2
                for other, beside in kept
            ):
                kept.append((tick, label))
        return sorted(kept)


def list_plotted_values(update: Update) -> list[float]:
    """Return the estimate of `update` and the ends that are bounds."""
    ends = {
        Alternative.TWO_SIDED: update.interval[:],
        Alternative.GREATER: update.interval[:1],
        Alternative.LESS: update.interval[1:],
    }
    return [*ends[update.alternative], *([] if update.estimate is None else [update.estimate])]
