"""The parts of the evidence page and the README that quote the appendix's figures."""

from benchmarks.audit.scopes import MAX_SUBJECTS
from benchmarks.page import ROOT
from benchmarks.performance import cells
from benchmarks.summary import few_events, measurements

MATCHED_PAIRS = ("gehan_6mp_pairs", "retinopathy_paired_eyes")
RARE_EVENTS = "ist_pulmonary_embolism"
MANY_STRATA = 17


def render_parts():
    """Return the Markdown of each generated part, by page and name."""
    page = ROOT / "docs" / "evidence.md"
    return {
        (ROOT / "README.md", "headline"): _render_headline(),
        (page, "coverage"): _render_coverage(),
        (page, "price"): _render_widths(),
        (page, "population"): _render_population(),
        (page, "few-events"): few_events.render_summary(),
        (page, "time"): _render_times(),
    }


def _render_headline():
    worst = measurements.read_worst_coverage("both-arms", "one-arm")
    difference, population = measurements.read_widths("risk-difference"), measurements.read_population_widths()
    return (
        f"- **Coverage.** For every set of up to {MAX_SUBJECTS} subjects in one or two strata, the guaranteed 95% "
        f"intervals for the subjects cover at least {_format_min_coverage(worst)} of the time. Wald's large-sample "
        f"interval for the same effect can fall to {worst['wald']:.2f}%.\n"
        f"- **Width.** On {len(difference)} published trials, `rspt`'s risk difference is "
        f"{_format_range(difference, 'rspt')} times as wide as Mantel-Haenszel's, and `spt`'s "
        f"{_format_range(difference, 'spt')}, the most when events are rare. "
        f"`unconditional`'s is {_format_range(population, 'difference')} times Miettinen-Nurminen's.\n"
        f"- **Time.** On one core, `spt` takes {measurements.read_case_study()['Median']} for 102 subjects, and "
        f"at most {_get_max_time('spt')} on the published trials."
    )


def _render_coverage():
    worst = measurements.read_worst_coverage("both-arms", "one-arm")
    return (
        f"The guaranteed methods never fall below {_format_min_coverage(worst)}. Miettinen-Nurminen (`mn`) falls to "
        f"{worst['mn']:.2f}%, Wald to {worst['wald']:.2f}% and Mantel-Haenszel (`cmh`) to {worst['cmh']:.2f}%. The "
        f"lowest coverage found for `unconditional` is {measurements.read_worst_population_coverage():.2f}%."
    )


def _render_widths():
    difference, ratio, sizes = (
        measurements.read_widths("risk-difference"),
        measurements.read_widths("risk-ratio"),
        measurements.read_sizes(),
    )
    unpaired = [trial for trial in sizes if trial not in MATCHED_PAIRS]
    many_strata = [trial for trial, (_, strata) in sizes.items() if strata >= MANY_STRATA]
    common_events = [trial for trial in unpaired if trial != RARE_EVENTS]
    rows = [
        (
            "`rspt`, without matched pairs",
            _format_range(difference, "rspt", trials=unpaired),
            "It tests the whole trial's estimate at once, so many strata cost little.",
        ),
        (
            "`spt`, without pairs or rare events",
            _format_range(difference, "spt", trials=common_events),
            "The same holds.",
        ),
        (
            "`spt`, rare events",
            _format_range(difference, "spt", trials=[RARE_EVENTS]),
            "It allows for far more unseen events than are credible.",
        ),
        (
            "Either, matched pairs",
            _format_range(difference, "spt", "rspt", trials=MATCHED_PAIRS),
            "The test allows for the unseen outcomes that make the variance largest.",
        ),
        ("`ws`", _format_range(difference, "ws"), "It splits alpha among four limits, and adds two margins of error."),
        (
            f"`cpt` and `esi`, {MANY_STRATA} strata or more",
            _format_range(difference, "cpt", "esi", trials=many_strata),
            "Fisher's combination allows for chance in every stratum.",
        ),
        ("`rspt`'s ratio", _format_range(ratio, "rspt"), "It tests the ratio itself."),
        ("`spt`'s ratio", _format_range(ratio, "spt"), "A test of the difference says little about the control risk."),
    ]
    return cells.format_table([dict(zip(("Case", "Times Mantel-Haenszel's", "Why"), row, strict=True)) for row in rows])


def _render_population():
    widths = measurements.read_simulated("Width over `mn`'s")["unconditional"]
    published = measurements.read_population_widths()
    lost = [-points for points in measurements.read_simulated("Power minus `mn`'s")["unconditional"]]
    return (
        f"On the published trials, `unconditional`'s difference is {_format_range(published, 'difference')} "
        f"times as wide as `mn`'s. **It loses more in small or rare-event trials.** In the simulated ones it is "
        f"{min(widths):.1f} to {max(widths):.1f} times as wide, with {min(lost):.0f} to {max(lost):.0f} points less "
        "power."
    )


def _render_times():
    rows, sizes = measurements.read_published()["spt"], measurements.read_sizes()
    unsettled = [sizes[row["Trial"]][0] for row in rows if row["Undecided"] != "none"]
    largest = max(measurements.read_times()["spt"], key=lambda time: time.subjects)
    exact, simulating = (
        f"{sum(speedup < 1 for speedup in speedups)} of {len(speedups)}"
        for speedups in measurements.read_speedups().values()
    )
    return (
        f"`spt` takes {measurements.read_case_study()['Median']} on the paper's case study of 102 subjects, at most "
        f"{_get_max_time('spt')} on a published trial, and {cells.format_duration(largest.seconds)} on "
        f"{largest.subjects:,} subjects. It settles {len(rows) - len(unsettled)} of the {len(rows)} published trials."
        + (f" The smallest that does not settle has {min(unsettled):,} subjects." if unsettled else "")
        + f" A baseline that finishes is the faster in {exact} comparisons where it computes the same exact interval, "
        f"and in {simulating} where it simulates."
    )


def _format_min_coverage(worst):
    return f"{min(worst[method] for method in measurements.GUARANTEED):.2f}%"


def _get_max_time(method):
    return max((row["Time"] for row in measurements.read_published()[method]), key=measurements.parse_seconds)


def _format_range(widths, *columns, trials=None):
    multiples = [widths[trial][column].multiple for trial in trials or widths for column in columns]
    return " to ".join(dict.fromkeys(f"{end:.2f}" for end in (min(multiples), max(multiples))))
