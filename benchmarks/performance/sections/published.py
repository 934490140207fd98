"""The methods that search, on the published trials."""

from benchmarks.performance import cells
from benchmarks.performance.measure import measure_analysis, measure_baseline

METHODS = ("spt", "ws", "cpt")
# Most baselines would never finish, so one is stopped as soon as it is clearly the slower.
MIN_BASELINE_SECONDS, BASELINE_MULTIPLE = 0.5, 1.5


def run_section(plan):
    return "\n\n".join(f"### `{method}`\n\n{_measure_table(plan, method)}" for method in METHODS)


def _measure_table(plan, method):
    return cells.format_table([_measure_row(plan, name, trial, method) for name, trial in plan.published.items()])


def _measure_row(plan, name, trial, method):
    request = plan.build_request(trial, method)
    measured = measure_analysis(request)
    timeout = plan.baseline_time_scale * max(MIN_BASELINE_SECONDS, BASELINE_MULTIPLE * measured.seconds)
    baseline_cells = cells.build_baseline_cells(method, [measured], [measure_baseline(request, timeout)])
    return {"Trial": name} | cells.build_size_cells(trial) | cells.build_analysis_cells(measured) | baseline_cells
