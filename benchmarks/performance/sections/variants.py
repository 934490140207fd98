"""One-sided bounds and `rspt` on the published trials, each beside the two-sided `spt`."""

from benchmarks.performance import cells
from benchmarks.performance.measure import measure_analysis


def run_section(plan):
    return cells.format_table([_measure_row(plan, name, trial) for name, trial in plan.published.items()])


def _measure_row(plan, name, trial):
    two_sided = measure_analysis(plan.build_request(trial, "spt"))
    bound = measure_analysis(plan.build_request(trial, "spt", alternative="greater", confidence=0.975))
    restricted = measure_analysis(plan.build_request(trial, "rspt"))
    return {
        "Trial": name,
        "`spt`": cells.format_duration(two_sided.seconds),
        "One-sided, times as long": cells.format_ratio(bound.seconds / two_sided.seconds),
        "One-sided, undecided": cells.format_gaps(bound.gaps and (bound.gaps[0], 0)),
        "`rspt`, times as long": cells.format_ratio(restricted.seconds / two_sided.seconds),
    }
