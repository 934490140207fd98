"""The generated parts of the page. Each takes an `ExperimentStore` and returns Markdown."""

from benchmarks.performance.cells import format_table
from benchmarks.reproduce import comparisons, plan
from benchmarks.reproduce.agreement import ROUNDING
from benchmarks.reproduce.comparisons import mark_difference
from benchmarks.reproduce.experiments import MethodSetting, ObservedExperiment
from benchmarks.reproduce.monte_carlo import DRAWS
from tests.reference.published import EXACT_CASES, PRINTED_CASE_STUDY, SCENARIOS, STATISTICS_TABLE


def render_simulation(store):
    scenarios = [
        {
            "Scenario": name,
            "Tables": ", ".join(str(tuple(t)) for t in entry.tables),
            "Treated": str(entry.treated)[1:-1],
        }
        for name, entry in SCENARIOS.items()
    ]
    widths, coverages = (
        _render_grid(compare(store), plan.METHODS)
        for compare in (comparisons.compare_widths, comparisons.compare_coverages)
    )
    return _join_paragraphs(
        format_table(scenarios),
        "Mean width:",
        widths,
        "Coverage, in percent:",
        coverages,
        _describe_unsettled(store, plan.METHODS),
    )


def render_combiners(store):
    return _join_paragraphs(
        _render_grid(comparisons.compare_combiner_widths(store), plan.COMBINERS),
        _describe_unsettled(store, plan.COMBINERS),
    )


def render_larger(store):
    return format_table(
        [
            _build_unreported_row(store, name, method)
            for method in plan.METHODS
            for name, scenario in SCENARIOS.items()
            if method not in scenario.reported
        ]
    )


def render_case_study(store):
    trial, rows = EXACT_CASES["pouchitis"].trial, []
    for method, printed in PRINTED_CASE_STUDY.items():
        ends = _get_settled_ends(store, ObservedExperiment(trial, MethodSetting(method)))
        row = {"Method": f"`{method}`", "Paper": _format_range(printed, ".2f"), "Subjects": _format_range(ends, ".4g")}
        for divisor in (trial.subjects, 100):
            scaled_ends = [end / divisor for end in ends]
            differs = any(
                abs(end - printed_end) > ROUNDING for end, printed_end in zip(scaled_ends, printed, strict=True)
            )
            row[f"Divided by {divisor}"] = mark_difference(_format_range(scaled_ends, ".3f"), differs)
        rows.append(row)
    seeded = [MethodSetting("spt", (("draws", DRAWS), ("seed", seed))) for seed in range(plan.CASE_STUDY_SEEDS)]
    uppers = sorted(_get_settled_ends(store, ObservedExperiment(trial, setting))[1] for setting in seeded)
    return _join_paragraphs(
        format_table(rows),
        f"With 100 draws and {len(uppers)} seeds, the upper end of `spt` ran from "
        f"{_format_range((uppers[0], uppers[-1]))} subjects, and was the paper's 38 with {uppers.count(38)} of them.",
    )


def render_statistics(store):
    rows = []
    for stratum, row in STATISTICS_TABLE.items():
        rows.append({"Stratum": stratum})
        for name, printed in row.printed.items():
            ends = _get_settled_ends(store, ObservedExperiment(row.trial, MethodSetting("spt", (("statistic", name),))))
            rows[-1][f"`{name}`"] = mark_difference(
                f"{_format_range(ends)} ({_format_range(printed)})", ends != printed
            )
    return format_table(rows)


def render_differences(store):
    widths = comparisons.compare_widths(store) + comparisons.compare_combiner_widths(store)
    coverages = comparisons.compare_coverages(store)
    recomputed = [comparisons.recompute_as_in_paper(store, width) for width in widths if width.differs]
    return _join_paragraphs(
        _render_grid(recomputed, plan.METHODS + plan.COMBINERS),
        f"Of {len(widths)} widths, {len(recomputed)} differ. Computed the paper's way, those that still do: "
        f"{_list_differences(recomputed)}. "
        f"Of {len(coverages)} coverages, those that differ: {_list_differences(coverages)}.",
        f"With the formula that the paper states and 100 draws, the mean width of `cpt` is "
        f"{_describe_cpt_as_stated(store)}.",
    )


def _describe_cpt_as_stated(store):
    return ", ".join(
        f"{store.get_numbers(plan.build_cpt_as_stated(name))['width']:.2f} on {name} "
        f"({SCENARIOS[name].reported['cpt']['mean_width']:.2f})"
        for name in ("s01", "s03", "s05")
    )


def _build_unreported_row(store, name, method):
    numbers, subjects = store.get_numbers(plan.build_simulated(name, method)), plan.build_population(name).subjects
    return {
        "Method": f"`{method}`",
        "Scenario": name,
        "Subjects": subjects,
        "Mean width": f"{numbers['width']:.3f} ± {numbers['width_error']:.4f}",
        "Coverage": f"{numbers['coverage']:.0%}",
        "Settled": f"{numbers['settled']:.0%}",
        "Mean gap": f"{numbers['gap']:.4f}",
        "Mean gap in subjects": f"{numbers['gap'] * subjects:.2f}",
    }


def _describe_unsettled(store, columns):
    """Return a sentence that lists the unsettled cells, whose intervals may be wider than the exact ones."""
    notes = [
        f"{name} `{column}` ({numbers['settled']:.0%} did, mean gap {numbers['gap']:.4f})"
        for name, scenario in SCENARIOS.items()
        for column in (*scenario.reported, *scenario.cpt_width_by_combiner)
        if column in columns and (numbers := store.get_numbers(plan.build_simulated(name, column)))["settled"] < 1
    ]
    return f"Every analysis settled{', except in ' if notes else ''}{'; '.join(notes)}."


def _get_settled_ends(store, experiment):
    numbers = store.get_numbers(experiment)
    if not numbers["settled"]:
        raise SystemExit(f"the search did not settle, so there is no exact interval to compare: {experiment}")
    return tuple(numbers["ends"])


def _render_grid(compared, columns):
    cells = {(entry.scenario, entry.column): entry.cell for entry in compared}
    columns = [column for column in columns if any(entry.column == column for entry in compared)]
    return format_table(
        [
            {"Scenario": name} | {f"`{column}`": cells.get((name, column), "") for column in columns}
            for name in dict.fromkeys(name for name in SCENARIOS for column in columns if (name, column) in cells)
        ]
    )


def _list_differences(compared):
    return ", ".join(f"{entry.scenario} `{entry.column}`" for entry in compared if entry.differs) or "none"


def _format_range(ends, format_spec="g"):
    return " to ".join(format(end + 0, format_spec) for end in ends)


def _join_paragraphs(*parts):
    return "\n\n".join(parts)
