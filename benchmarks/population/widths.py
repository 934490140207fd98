"""The width of `chan-zhang`'s interval, as a multiple of other intervals' on the same trials."""

import math
from collections.abc import Sequence

import numpy as np

from benchmarks.performance.cells import format_table
from benchmarks.performance.section import FULL
from benchmarks.performance.trials import get_count_rows
from benchmarks.population.designs import DESIGNS, FEW_EVENT_TRIALS, BlockDesign
from benchmarks.population.intervals import (
    CHAN_ZHANG,
    CONCORDANCE,
    DIFFERENCE,
    RATIO,
    UNCONDITIONAL,
    Analysis,
    AnalysisCache,
    Row,
    measure_width,
    pool_strata,
)
from benchmarks.population.section import SectionContext, SectionReport

TRIALS_PER_DESIGN, EQUAL_RATIO_TRIALS = 10, 4
ESTIMANDS = {"Difference": DIFFERENCE, "Ratio": RATIO}


def run_section(context: SectionContext) -> SectionReport:
    cache, count = context.cache, context.scale_count(TRIALS_PER_DESIGN, minimum=1)
    equal_ratio_count = context.scale_count(EQUAL_RATIO_TRIALS, minimum=1)
    tables = {
        f"Difference over `mn`'s: the mean for each design (trials: {count})": [
            _compare_differences(cache, design, count) for design in DESIGNS
        ],
        "Difference over the pooled interval's: trials with few events": [
            _compare_with_pooled(cache, rows) for rows in context.truncate_list(FEW_EVENT_TRIALS)
        ],
        "`chan-zhang` over `unconditional`: published trials": [
            _compare_published(cache, name, get_count_rows(FULL.published[name]))
            for name in context.truncate_list(list(FULL.published))
        ],
        "Ratio, `chan-zhang` over `unconditional`: rare events": [
            _compare_ratios(cache, design, count) for design in DESIGNS if design.has_rare_events
        ],
        f"Outer over inner, `chan-zhang`: the maximum with equal allocation ratios (trials: {equal_ratio_count})": [
            _compare_with_inner(cache, design, equal_ratio_count) for design in DESIGNS
        ],
    }
    return SectionReport("\n\n".join(f"**{title}**\n\n{format_table(rows)}" for title, rows in tables.items()))


def compute_widths(
    cache: AnalysisCache, trials: Sequence[Sequence[Row]], method: str, estimand: str = DIFFERENCE
) -> np.ndarray:
    """Return the outer widths and the inner widths of `trials`. Without an inner interval, its width is NaN."""
    results = cache.compute_results(Analysis(rows, method, estimand) for rows in trials)
    return np.transpose(
        [
            [measure_width(ends, estimand) if ends else math.nan for ends in (result.last, result.inner)]
            for result in results
        ]
    )


def _format_multiples(widths: np.ndarray, baseline: np.ndarray) -> str:
    """Return the mean of the outer `widths` over `baseline`, and that of the inner ones in brackets."""
    if not baseline.size:
        return ""
    outer, inner = (widths / baseline).mean(axis=1)
    return f"{outer:.3f} ({'no witness' if math.isnan(inner) else f'{inner:.3f}'})"


def _compare_differences(cache: AnalysisCache, design: BlockDesign, count: int) -> dict[str, str]:
    trials = design.draw_trials(count)
    baseline, row = compute_widths(cache, trials, "mn")[0], {"Design": design.name}
    for method in UNCONDITIONAL, CHAN_ZHANG:
        row[f"`{method}`"] = _format_multiples(compute_widths(cache, trials, method), baseline)
    if design.has_rare_events:
        return row | {"`concordance`": ""}
    return row | {"`concordance`": f"{np.mean(compute_widths(cache, trials, CONCORDANCE)[0] / baseline):.3f}"}


def _compare_with_pooled(cache: AnalysisCache, rows: Sequence[Row]) -> dict[str, str]:
    baseline = compute_widths(cache, [pool_strata(rows)], CHAN_ZHANG)[0]
    row = {"Counts": "; ".join("{}/{} v {}/{}".format(*counts) for counts in rows)}
    for method in UNCONDITIONAL, CHAN_ZHANG:
        ((lower, _),) = cache.compute_intervals([rows], method)
        row[f"`{method}`"] = _format_multiples(compute_widths(cache, [rows], method), baseline) + " †" * (lower <= 0)
    return row


def _compare_published(cache: AnalysisCache, name: str, rows: Sequence[Row]) -> dict[str, str]:
    return {"Trial": name} | {
        heading: _format_multiples(
            compute_widths(cache, [rows], CHAN_ZHANG, estimand),
            compute_widths(cache, [rows], UNCONDITIONAL, estimand)[0],
        )
        for heading, estimand in ESTIMANDS.items()
    }


def _compare_ratios(cache: AnalysisCache, design: BlockDesign, count: int) -> dict[str, str]:
    trials = design.draw_trials(count)
    widths, (baseline, _) = (compute_widths(cache, trials, method, RATIO) for method in (CHAN_ZHANG, UNCONDITIONAL))
    is_finite = np.isfinite(widths[0] + baseline)
    return {
        "Design": design.name,
        "Trials": str(count),
        "Unbounded, `chan-zhang`": str(np.isinf(widths[0]).sum()),
        "Unbounded, `unconditional`": str(np.isinf(baseline).sum()),
        "Mean where both are bounded": _format_multiples(widths[:, is_finite], baseline[is_finite]),
    }


def _compare_with_inner(cache: AnalysisCache, design: BlockDesign, count: int) -> dict[str, str]:
    trials, row = design.draw_trials(count, has_equal_ratios=True), {"Design": design.name}
    for heading, estimand in ESTIMANDS.items():
        outer, inner = compute_widths(cache, trials, CHAN_ZHANG, estimand)
        multiples = outer[np.isfinite(outer)] / inner[np.isfinite(outer)]
        row[heading] = f"{multiples.max():.3f}".replace("nan", "no witness") if multiples.size else "unbounded"
    return row
