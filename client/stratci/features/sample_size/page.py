"""The page of `stratci sample-size --report`: the plan, and its power against the number of subjects."""

import math
from collections.abc import Sequence
from shlex import join

import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stratci.features.sample_size import text
from stratci.features.sample_size.plan import PowerPoint, StudyPlan
from stratci.features.sample_size.textbook import compute_textbook_power, get_textbook_name
from stratci.rendering import wording
from stratci.rendering.report import record
from stratci.rendering.report.figure import AMBER, BLUE, GREY, RULE, render_inline_svg
from stratci.rendering.report.page import render_page

_WIDTH, _HEIGHT = 680, 280
_DETAIL_RANGE = 0.15  # the share of the size within which the second plot shows other sizes


def render_sample_size_page(plan: StudyPlan) -> bytes:
    max_subjects = max(plan.curve[-1].subjects, plan.textbook_subjects or 0)
    plots = [
        _plot_power_curve(
            plan, plan.curve, (0, 1.4 * max_subjects), "Power against the number of subjects", is_overview=True
        )
    ]
    nearby = [point for point in plan.curve if abs(point.subjects - plan.subjects) <= _DETAIL_RANGE * plan.subjects]
    if len(nearby) > 1:
        padding = max(1, (nearby[-1].subjects - nearby[0].subjects) / 15)
        span = (nearby[0].subjects - padding, nearby[-1].subjects + padding)
        plots.append(_plot_power_curve(plan, nearby, span, "The same, close to the chosen size", is_overview=False))
    return render_page(
        "sample_size.html",
        __package__,
        text=text,
        plan=plan,
        title=wording.format_title(plan.design.request),
        textbook=get_textbook_name(plan.design),
        plots=plots,
        sizes=_build_size_rows(plan),
        flags=_format_flags(plan),
    )


def _build_size_rows(plan: StudyPlan) -> list[list[str]]:
    rows = [["Subjects", "Power", "Standard error (points)", "Computed from", "Analysed", "Textbook power"]]
    for point in plan.curve:
        error, basis = ("none", "outcomes") if point.exact else (text.format_standard_error(point), "draws")
        textbook_power = compute_textbook_power(plan.design, point.subjects)
        powers = (text.format_power(power) for power in (point.power, textbook_power))
        counts = (f"{point.trials:,} {basis}", f"{point.analysed:,}")
        rows.append([f"{point.subjects:,}", next(powers), error, *counts, next(powers)])
    return rows


def _format_flags(plan: StudyPlan) -> str:
    """Return the flags that reproduce `plan`, given its file of strata if it has one."""
    design = plan.design
    goal = ("--subjects", plan.subjects) if plan.target is None else ("--power", plan.target)
    rates = zip(("--treated-rate", "--control-rate"), design.strata[0][2:], strict=True)
    pairs = [*(() if plan.file else rates), goal, ("--ratio", design.ratio), ("--missing-share", design.missing_share)]
    pairs += [("--replications", plan.replications), ("--seed", plan.seed)]
    flags = (*pairs, *record.list_flags(design.request, design.request.missing))
    return join(str(argument) for pair in flags for argument in pair)


def _plot_power_curve(
    plan: StudyPlan, points: Sequence[PowerPoint], span: tuple[float, float], title: str, *, is_overview: bool
) -> Markup:
    sizes = np.linspace(max(span[0], 1), span[1], 80)
    formula = [100 * compute_textbook_power(plan.design, size) for size in sizes]
    subjects, powers, errors = np.array([(point.subjects, 100 * point.power, 200 * point.error) for point in points]).T

    def draw_curve(figure: Figure) -> None:
        axes = figure.add_axes((60 / _WIDTH, 42 / _HEIGHT, 1 - 90 / _WIDTH, 1 - 52 / _HEIGHT))
        axes.plot(sizes, formula, color=GREY, linewidth=1.4)
        axes.vlines(subjects, powers - errors, np.minimum(100, powers + errors), color=BLUE, linewidth=1)
        axes.plot(subjects, powers, "o-", color=BLUE, linewidth=0.8, markersize=4, clip_on=False)
        axes.plot(plan.subjects, 100 * plan.power, "o", color=BLUE, mfc="none", ms=12, clip_on=False)
        if plan.target is not None:
            axes.axhline(100 * plan.target, color=AMBER, linewidth=1.3, linestyle="--")
        bottom, top = (0, 100) if is_overview else axes.get_ylim()
        axes.set(xlim=span, ylim=(max(0, math.floor(bottom)), min(100, math.ceil(top))))
        axes.set(xlabel="Subjects randomized", ylabel="Power (%)")
        axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True))
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color=RULE, linewidth=0.6)
        axes.set_axisbelow(True)

    return render_inline_svg(draw_curve, _WIDTH, _HEIGHT, f"{title}. The table of sizes gives the values.")
