"""`spt` on draws from the scenarios for which the paper gives its time."""

from benchmarks.performance import cells
from benchmarks.performance.measure import measure_analysis, measure_baseline
from benchmarks.performance.trials import draw_trial
from tests.reference.published import SCENARIOS

BASELINE_SECONDS = 5
MAX_DRAWS = 3


def run_section(plan):
    names = [name for name, scenario in SCENARIOS.items() if "spt" in scenario.reported]
    return cells.format_table([_measure_row(plan, name, SCENARIOS[name]) for name in names[: plan.trials]])


def _measure_row(plan, name, scenario):
    requests = [plan.build_request(draw_trial(scenario, seed), "spt") for seed in range(min(plan.draws, MAX_DRAWS))]
    draws = [measure_analysis(request) for request in requests]
    baseline = measure_baseline(requests[0], plan.baseline_time_scale * BASELINE_SECONDS)
    return {
        "Scenario": name,
        **cells.build_size_cells(requests[0].trial),
        **cells.build_summary_cells(draws),
        **cells.build_baseline_cells("spt", draws[:1], [baseline]),
        "Paper": cells.format_duration(scenario.reported["spt"]["mean_seconds"]),
    }
