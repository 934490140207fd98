"""Every method on trials of about 100 subjects in 2 strata."""

from benchmarks.performance import cells
from benchmarks.performance.measure import measure_analysis, measure_baseline
from benchmarks.performance.section import METHODS
from benchmarks.performance.trials import simulate_trial
from tests.reference.published import EXACT_CASES

BASELINE_SECONDS = 10


def run_section(plan):
    groups = {
        "case study": [EXACT_CASES["pouchitis"].trial],
        "simulated": [simulate_trial(subjects=100, strata=2, seed=seed) for seed in range(plan.draws)],
    }
    rows = [_measure_row(plan, name, trials, method) for name, trials in groups.items() for method in METHODS]
    return cells.format_table(rows)


def _measure_row(plan, name, trials, method):
    requests = [plan.build_request(trial, method) for trial in trials]
    draws = [measure_analysis(request) for request in requests]
    runs = [measure_baseline(request, plan.baseline_time_scale * BASELINE_SECONDS) for request in requests]
    return (
        {"Trial": name, "Method": f"`{method}`"}
        | cells.build_summary_cells(draws)
        | cells.build_baseline_cells(method, draws, runs)
    )
