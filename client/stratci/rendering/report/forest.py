"""The forest plot: each stratum on its own, for description, and then the whole trial by each method.

A stratum's line is two-sided at the confidence asked for, whatever the alternative or the policy, and is absent without
an observed outcome in both arms. An arrowhead marks an interval that runs off the axis, and an estimate that is absent
or off the axis has no marker. Above 25 strata the counts move to an appendix. A label of more than two lines is cut
here and whole in the counts, and its control characters are spelled out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from markupsafe import Markup
from matplotlib.axes import Axes

from stratci.rendering import wording
from stratci.rendering.report.figure import BLUE, GREY, EffectRuler, list_plotted_values
from stratci_sdk.analysis import run_analysis
from stratci_sdk.errors import InputError
from stratci_sdk.request import Request
from stratci_sdk.trial import Stratum, Trial
from stratci_sdk.update import Guarantee, Update

#: With the methods, these fill a printed page.
MAX_PLOTTED_STRATA = 25
#: A stratum whose interval is this many times the whole trial's may run off the axis.
_MAX_RELATIVE_WIDTH = 5


@dataclass(frozen=True)
class ForestLine:
    """A heading, or a label with its result or with the reason that it has none."""

    label: str
    kind: str
    update: Update | None = None
    estimate: str = ""
    interval: str = ""


@dataclass(frozen=True)
class Forest:
    lines: list[ForestLine]
    svg: Markup
    strata_drawn: int
    strata_are_exact: bool


def draw_forest(request: Request, results: Sequence[Update], strata: Sequence[Stratum]) -> Forest:
    """Return the plot of `results` and of the labelled, non-empty `strata`. A single stratum gets no line."""
    largest = sorted(sorted(range(len(strata)), key=lambda k: -strata[k].subjects)[:MAX_PLOTTED_STRATA])
    stratum_lines = [_build_stratum_line(strata[k], request) for k in largest if len(strata) > 1]
    is_exact = {line.update.guarantee for line in stratum_lines if line.update} == {Guarantee.FINITE_SAMPLE}
    heading = ForestLine("Each stratum alone", "heading", interval="exact" if is_exact else "approximate")
    lines = [heading, *stratum_lines] if stratum_lines else []
    lines.append(ForestLine("Whole trial", "heading", interval=wording.describe_level(request)))
    lines += [_build_line(wording.format_method(result.request), "method", result, results) for result in results]
    ruler = _build_ruler(request, results, [line.update for line in stratum_lines if line.update])
    max_subjects = max((line.update.subjects for line in stratum_lines if line.update), default=1)

    def draw_lines(axes: Axes) -> None:
        for row, line in enumerate(lines):
            if line.update and line.kind == "stratum":
                size = max(3.5, 9 * math.sqrt(line.update.subjects / max_subjects))
                _draw_interval(axes, ruler, row, line.update, GREY, "s", size)
            elif line.update:
                _draw_interval(axes, ruler, row, line.update, BLUE, "D", 8)

    description = "Forest plot. The table's rows give the estimate and the interval of each line."
    return Forest(lines, ruler.render_figure(len(lines), draw_lines, description), len(stratum_lines), is_exact)


def _build_stratum_line(stratum: Stratum, request: Request) -> ForestLine:
    observed = stratum.observed()
    if not observed.has_both_arms:
        reason = "one arm observed" if observed.subjects else "none observed"
        return ForestLine(stratum.label, "stratum", interval=reason)
    stratum_request = Request(Trial((observed,)), estimand=request.estimand, confidence=request.confidence)
    try:
        *_, update = run_analysis(replace(stratum_request, method="mn"))
    except InputError:  # mn lacks this estimand, whose default method serves
        *_, update = run_analysis(stratum_request)
    return _build_line(stratum.label, "stratum", update, [update], request.margin)


def _build_line(
    label: str, kind: str, update: Update, printed_alike: Sequence[Update], margin: float | None = None
) -> ForestLine:
    scale = wording.choose_number_format(printed_alike, margin)
    estimate = wording.format_marked_estimate(update, scale)
    return ForestLine(label, kind, update, estimate, scale.format_outward(update.interval))


def _build_ruler(request: Request, results: Sequence[Update], strata: Sequence[Update]) -> EffectRuler:
    """Return a ruler that includes `results`, and the intervals of `strata` that are not far wider."""
    overall = [effect for update in results for effect in list_plotted_values(update)]
    tight = EffectRuler.from_effects(request, overall)

    def measure_width(update: Update) -> float:
        shares = [0.0, 1.0, *filter(math.isfinite, map(tight.axis.to_position, list_plotted_values(update)))]
        return max(shares) - min(shares)

    near = [update for update in strata if measure_width(update) <= _MAX_RELATIVE_WIDTH]
    near_effects = (effect for update in near for effect in list_plotted_values(update))
    return EffectRuler.from_effects(request, [*overall, *near_effects])


def _draw_interval(
    axes: Axes, ruler: EffectRuler, row: int, update: Update, colour: str, marker: str, size: float
) -> None:
    """Draw the interval of `update`, with a heavy line and a filled marker only if it is guaranteed."""
    guaranteed = update.guarantee == Guarantee.FINITE_SAMPLE
    ends = [ruler.to_position(end) for end in update.interval]
    axes.plot(ends, [row, row], color=colour, linewidth=2.6 if guaranteed else 1.1, solid_capstyle="butt")
    ruler.mark_overrun(axes, row, update.interval, colour)
    if update.estimate is not None and ruler.contains_effect(update.estimate):
        face = colour if guaranteed else "white"
        position = ruler.to_position(update.estimate)
        axes.plot(position, row, marker, color=colour, mfc=face, ms=size, clip_on=False, zorder=3)
