"""`chan-zhang` beside `unconditional`: the time of a difference, with one stratum and with several."""

from collections.abc import Sequence
from statistics import median

from benchmarks.performance import cells
from benchmarks.performance.measure import measure_analysis
from benchmarks.performance.section import BenchmarkPlan
from benchmarks.population.designs import DESIGNS
from stratci_sdk import Trial

SUBJECT_COUNTS = [20, 60, 200, 600, 2000, 5000]
#: The treated and control proportions of the tables with one stratum.
PROPORTIONS = [(0.5, 0.3), (0.1, 0.02), (0.9, 0.8)]
TRIALS_PER_DESIGN = 3


def run_section(plan: BenchmarkPlan) -> str:
    groups = [
        ("one stratum", [_build_table(subjects // 2, *pair) for pair in PROPORTIONS[: plan.draws]])
        for subjects in SUBJECT_COUNTS[: plan.trials]
    ]
    groups += [
        (design.name, list(map(Trial.from_counts, design.draw_trials(min(plan.draws, TRIALS_PER_DESIGN)))))
        for design in DESIGNS[: plan.trials]
    ]
    groups += [(name, [trial]) for name, trial in plan.published.items()]
    return cells.format_table([_measure_row(plan, name, trials) for name, trials in groups])


def _build_table(arm_size: int, treated_proportion: float, control_proportion: float) -> Trial:
    return Trial.from_counts(
        [(round(treated_proportion * arm_size), arm_size, round(control_proportion * arm_size), arm_size)]
    )


def _measure_row(plan: BenchmarkPlan, name: str, trials: Sequence[Trial]) -> dict[str, str]:
    runs, baseline_runs = (
        [measure_analysis(plan.build_request(trial, method)) for trial in trials]
        for method in ("chan-zhang", "unconditional")
    )
    seconds, baseline_seconds = (median(run.seconds for run in group) for group in (runs, baseline_runs))
    return {
        "Trial": name,
        **cells.build_size_cells(trials[0]),
        "`chan-zhang`": cells.format_elapsed(seconds, cells.is_any_cut_short(runs)),
        "Its worst": cells.format_duration(max(run.seconds for run in runs)),
        "`unconditional`": cells.format_elapsed(baseline_seconds, cells.is_any_cut_short(baseline_runs)),
        "Times as fast": cells.format_ratio(baseline_seconds / seconds),
    }
