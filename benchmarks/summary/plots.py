"""The three plots of the evidence page."""

import math

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.audit.scopes import MAX_SUBJECTS
from benchmarks.performance import cells
from benchmarks.summary import measurements

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "0.45"
STYLES = {
    "spt": ("o", BLUE),
    "rspt": ("D", GREEN),
    "cpt": ("s", ORANGE),
    "ws": ("^", "#cc79a7"),
    "esi": ("v", "#e69f00"),
    "wald": ("x", GREY),
    "mn": ("+", GREY),
    "difference": ("<", "black"),
    "ratio": (">", "#56b4e9"),
}
ASYMPTOTIC_METHODS = {"mn": "Miettinen-Nurminen", "wald": "Wald", "cmh": "Mantel-Haenszel"}


def draw_plots(directory):
    for name, plot in (("coverage", _plot_coverage), ("price", _plot_widths), ("time", _plot_times)):
        plot().savefig(directory / f"{name}.png", dpi=120, metadata={"Software": None})


def _plot_coverage():
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    small, larger, population = figure.subplots(1, 3, sharey=True, width_ratios=(5, 4, 4))
    methods = [*measurements.GUARANTEED, "unconditional", *ASYMPTOTIC_METHODS]
    worst = measurements.read_worst_coverage("both-arms", "one-arm") | {
        "unconditional": measurements.read_worst_population_coverage()
    }
    for panel, coverages, left in ((small, worst, -3), (larger, measurements.read_worst_coverage("larger"), 78)):
        for method, coverage in coverages.items():
            line = methods.index(method)
            panel.plot(coverage, line, "o", color=ORANGE if method in ASYMPTOTIC_METHODS else BLUE, clip_on=False)
            side = (-7, "right") if 88 < coverage < 95 else (7, "left")
            panel.annotate(
                f"{coverage:.2f}", (coverage, line), (side[0], 0), textcoords="offset points", ha=side[1], va="center"
            )
        panel.set_xlim(left, 100 + (100 - left) / 7)
    for method, coverages in measurements.read_simulated("Coverage, %").items():
        if method in methods:
            lines = [methods.index(method) + 0.5 * (i / (len(coverages) - 1) - 0.5) for i in range(len(coverages))]
            population.plot(
                coverages, lines, "o", color=ORANGE if method in ASYMPTOTIC_METHODS else BLUE, markersize=4.5
            )
    small.set(title=f"Smallest trials: the worst case\n(up to {MAX_SUBJECTS} subjects*)", xticks=[0, 25, 50, 75, 95])
    larger.set(title="Spot check: the worst case\n(27 to 47 subjects)", xticks=[80, 85, 90, 95, 100])
    population.set(title="A population: simulated designs\n(60 and 240 subjects)", xticks=[90, 95, 100], xlim=(89, 101))
    labels = [ASYMPTOTIC_METHODS.get(method, method) + "*" * (method == "unconditional") for method in methods]
    small.set_yticks(range(len(methods)), labels)
    for panel in (small, larger, population):
        _shade_rows(panel, len(methods))
        panel.axvline(95, color="black", linewidth=0.8, zorder=1.8)
        panel.set_xlabel("Coverage of the 95% interval, %")
    handles = [_build_legend_handle("guaranteed", "o", BLUE), _build_legend_handle("large-sample", "o", ORANGE)]
    _add_legend(
        figure,
        [
            *handles,
            _build_legend_handle("* unconditional: about a population, in designs of up to 16 subjects", "", GREY),
        ],
    )
    return figure


def _plot_widths():
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    difference, ratio, population = figure.subplots(1, 3, sharey=True, width_ratios=(5, 4, 3))
    _draw_widths(difference, measurements.read_widths("risk-difference"), "Risk difference", ASYMPTOTIC_METHODS["cmh"])
    _draw_widths(
        ratio, measurements.read_widths("risk-ratio"), "Risk ratio, on the log scale", ASYMPTOTIC_METHODS["cmh"]
    )
    _draw_widths(population, measurements.read_population_widths(), "unconditional", ASYMPTOTIC_METHODS["mn"])
    labels = [f"{trial}\n{subjects:,} subjects" for trial, (subjects, _) in measurements.read_sizes().items()]
    difference.set_yticks(range(len(labels)), labels, fontsize=9)
    handles = [_build_legend_handle(name, *style) for name, style in STYLES.items()]
    _add_legend(figure, [*handles, _build_legend_handle("hollow: not settled", "o", "black", "none")])
    return figure


def _draw_widths(panel, by_trial, title, reference):
    max_multiple = max(
        width.multiple for widths in by_trial.values() for width in widths.values() if width.multiple < math.inf
    )
    infinity, steps = 1.3 * max_multiple, (1, 1.5, 2, 3, 5, 10, 20, 50) if max_multiple > 2 else (1, 1.2, 1.4, 1.6, 2)
    ticks = {tick: f"{tick:g}" for tick in steps if tick <= max_multiple}
    for line, widths in enumerate(by_trial.values()):
        for index, (name, width) in enumerate(widths.items()):
            (marker, colour), height = STYLES[name], line + 0.12 * (index - (len(widths) - 1) / 2)
            fill = "full" if width.settled else "none"
            panel.plot(min(width.multiple, infinity), height, marker, color=colour, fillstyle=fill, markersize=5.5)
            if width.multiple == math.inf:
                ticks[infinity] = "∞"
    panel.axvline(1, color="black", linewidth=0.8, zorder=1.8)
    panel.set(xscale="log", title=title, xlabel=f"Width as a multiple of\n{reference}'s")
    panel.set_xticks(list(ticks), list(ticks.values()))
    _shade_rows(panel, len(by_trial))


def _plot_times():
    figure, times = Figure(figsize=(11, 4), layout="constrained"), measurements.read_times()
    panels = figure.subplots(1, len(times), sharex=True, sharey=True)
    for panel, (method, points) in zip(panels, times.items(), strict=True):
        for point in points:
            panel.plot(point.subjects, point.seconds, "o", color=BLUE, markersize=5)
            if point.baseline:
                marker, fill = ("^", "none") if measurements.was_stopped(point.baseline) else ("s", "full")
                panel.plot(
                    point.subjects,
                    measurements.parse_seconds(point.baseline),
                    marker,
                    color=ORANGE,
                    fillstyle=fill,
                    ms=5,
                )
        kind = cells.BASELINE_KINDS.get(method)
        panel.set(xlabel="Subjects", xscale="log", yscale="log", xlim=(8, 3e6))
        panel.set_title(f"{method}\n" + (f"baseline: {kind}" if kind else "no baseline"), fontsize=10)
        panel.yaxis.set_major_formatter(lambda seconds, _: cells.format_duration(seconds))
        panel.set_xticks([100, 10_000, 1_000_000], ["100", "10,000", "1 million"], fontsize=9)
        panel.minorticks_off()
        panel.grid(color="0.9")
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("Time on one core")
    stopped = _build_legend_handle("baseline, stopped unfinished", "^", ORANGE, "none")
    _add_legend(
        figure,
        [
            _build_legend_handle("stratci", "o", BLUE),
            _build_legend_handle("baseline: plain enumeration", "s", ORANGE),
            stopped,
        ],
    )
    return figure


def _shade_rows(panel, lines):
    for line in range(0, lines, 2):
        panel.axhspan(line - 0.5, line + 0.5, color="0.95", linewidth=0)
    panel.set_ylim(lines - 0.5, -0.5)
    panel.minorticks_off()
    panel.tick_params(axis="y", length=0)
    panel.grid(axis="x", color="0.85")
    panel.spines[["top", "right", "left"]].set_visible(False)


def _build_legend_handle(label, marker, colour, fill="full"):
    return Line2D([], [], linestyle="", marker=marker, color=colour, fillstyle=fill, label=label)


def _add_legend(figure, handles):
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False, columnspacing=0.8)
