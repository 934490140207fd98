"""`unconditional`: its width beside `mn`'s, and its time."""

from collections import deque

from benchmarks.performance import cells
from benchmarks.performance.measure import measure_analysis
from benchmarks.performance.trials import simulate_trial
from stratci_sdk.analysis import run_analysis

ESTIMANDS = {"Difference": "risk-difference", "Ratio": "risk-ratio"}


def run_section(plan):
    largest = {
        "simulated": simulate_trial(1_000_000, 4, 0),
        "simulated, many strata": simulate_trial(1_000_000, 10_000, 0),
    }
    return cells.format_table([_measure_row(plan, name, trial) for name, trial in (plan.published | largest).items()])


def _measure_row(plan, name, trial):
    row, runs = {"Trial": name} | cells.build_size_cells(trial), []
    for heading, estimand in ESTIMANDS.items():
        request = plan.build_request(trial, "unconditional", estimand=estimand)
        runs.append(measured := measure_analysis(request))
        score = deque(run_analysis(plan.build_request(trial, "mn", estimand=estimand)), maxlen=1).pop()
        outer, inner = (
            f"{request.scale.measure_length(*ends) / request.scale.measure_length(*score.interval):.2f}"
            if ends
            else "none"
            for ends in (measured.interval, measured.inner)
        )
        row[f"{heading}: width (inner)"] = f"{outer} ({inner})"
    return row | {
        "Longer time": cells.format_duration(max(run.seconds for run in runs)),
        "Peak memory": f"{max(run.peak_bytes for run in runs) / 1e6:.0f} MB",
    }
