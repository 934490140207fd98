"""Simulated coverage, power and width of the methods for a population, on the same trials.

Analyses are expensive and draws are cheap. So a large pool of trials is sorted by a z statistic, which nearly
determines each decision, and two trials are analysed from each group of consecutive ones.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from benchmarks.performance.cells import format_table
from benchmarks.population.designs import DESIGNS, BlockDesign, build_rows
from benchmarks.population.intervals import (
    ALPHA,
    CHAN_ZHANG,
    CONCORDANCE,
    UNCONDITIONAL,
    Analysis,
    AnalysisCache,
    Row,
    compute_weights,
    estimate_risk,
    pool_strata,
    swap_arms,
)
from benchmarks.population.section import SectionContext, SectionReport
from benchmarks.population.widths import compute_widths

GROUP_COUNT, GROUP_SIZE, WIDTH_TRIALS = 250, 200, 16
#: With rare events, few distinct arm sizes let outcomes repeat, so that they share an analysis.
RARE_ALLOCATIONS, COMMON_ALLOCATIONS = 4, 200
POOLED = "pooled Chan-Zhang"


class SimulatedTrial(NamedTuple):
    """The true differences are weighted as by Mantel and Haenszel, and by the strata's sizes as for `concordance`."""

    rows: list[Row]
    effect: float
    size_weighted_effect: float


def draw_sample(design: BlockDesign, group_count: int) -> list[SimulatedTrial]:
    """Return two consecutive trials for each of `group_count` groups, in the order of the z statistic."""
    generator = np.random.default_rng([design.subjects, design.stratum_count, 1])
    allocation_count = RARE_ALLOCATIONS if design.has_rare_events else COMMON_ALLOCATIONS
    allocations = np.array([design.draw_arm_sizes(generator) for _ in range(allocation_count)])
    sizes = generator.choice(allocations, group_count * GROUP_SIZE)
    events = generator.binomial(sizes, design.risks)
    groups = np.argsort(_compute_z_statistics(events, sizes), kind="stable").reshape(group_count, GROUP_SIZE)
    differences, trials = design.risks @ [1, -1], []
    for index in generator.permuted(groups, axis=1)[:, :2].ravel():
        totals = sizes[index].sum(axis=1)
        weightings = sizes[index].prod(axis=1) / np.maximum(totals, 1), totals
        effects = (float(np.average(differences, weights=weights)) for weights in weightings)
        trials.append(SimulatedTrial(build_rows(events[index], sizes[index]), *effects))
    return trials


def _compute_z_statistics(events: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return each trial's Mantel-Haenszel difference over its standard error at the pooled risk."""
    totals = np.maximum(sizes.sum(axis=2), 1)
    excess = ((events * sizes[..., ::-1]) @ [1, -1] / totals).sum(axis=1)
    risk = (events.sum(axis=(1, 2)) + 0.5) / (sizes.sum(axis=(1, 2)) + 1)
    return excess / np.sqrt(risk * (1 - risk) * (sizes.prod(axis=2) / totals).sum(axis=1))


def estimate_mean(values: np.ndarray) -> tuple[float, float]:
    """Return the mean of `values` over a sample from `draw_sample`, and its standard error."""
    values = np.asarray(values, dtype=float)
    within_groups = np.sum((values[::2] - values[1::2]) ** 2) / len(values) ** 2
    return values.mean(), math.sqrt(within_groups + values.var() / (len(values) / 2 * GROUP_SIZE))


def decide_exclusions(
    cache: AnalysisCache, trials: Sequence[Sequence[Row]], method: str, effects: Sequence[float]
) -> np.ndarray:
    """Return whether each trial's interval excludes its entry of `effects`. Only the end on that side is tested."""
    if method not in (UNCONDITIONAL, CHAN_ZHANG):
        lower, upper = np.transpose(cache.compute_intervals(trials, method))
        return (lower > effects) | (upper < effects)
    analyses = [
        Analysis(rows, method, margin=effect)
        if estimate_difference(rows) > effect
        else Analysis(swap_arms(rows), method, margin=0.0 - effect)
        for rows, effect in zip(trials, effects, strict=True)
    ]
    return np.array([result.is_shown for result in cache.compute_results(analyses)])


def estimate_difference(rows: Sequence[Row]) -> float:
    treated_events, treated, control_events, controls = zip(*rows, strict=True)
    shares = compute_weights(list(zip(treated, controls, strict=True)))
    return float(estimate_risk(shares, treated_events, treated) - estimate_risk(shares, control_events, controls))


def run_section(context: SectionContext) -> SectionReport:
    reports = [_simulate_design(context, design) for design in DESIGNS]
    group_count, width_count = context.scale_count(GROUP_COUNT), context.scale_count(WIDTH_TRIALS)
    caption = f"Each design has {2 * group_count} trials for coverage and power, and {width_count} for width."
    return SectionReport(
        "\n\n".join([caption, *(report.markdown for report in reports)]),
        [violation for report in reports for violation in report.violations],
    )


def _simulate_design(context: SectionContext, design: BlockDesign) -> SectionReport:
    cache, sample = context.cache, draw_sample(design, context.scale_count(GROUP_COUNT))
    width_count = context.scale_count(WIDTH_TRIALS)
    width_indices = ((np.arange(width_count) + 0.5) * len(sample) / width_count).astype(int)
    labels = ["mn", POOLED, UNCONDITIONAL, CHAN_ZHANG] + [CONCORDANCE] * (not design.has_rare_events)
    table, violations, widths, rejects = [], [], {}, {}
    for label in labels:
        method = CHAN_ZHANG if label == POOLED else label
        trials = [pool_strata(trial.rows) if label == POOLED else trial.rows for trial in sample]
        effects = [trial.size_weighted_effect if method == CONCORDANCE else trial.effect for trial in sample]
        covers = ~decide_exclusions(cache, trials, method, effects)
        rejects[label] = decide_exclusions(cache, trials, method, [0.0] * len(trials)).astype(int)
        widths[label] = compute_widths(cache, [trials[index] for index in width_indices], method)[0]
        multiples = widths[label] / widths["mn"]
        table.append(
            {
                "Method": label if label == POOLED else f"`{label}`",
                "Coverage, %": _format_percent(covers),
                "Width over `mn`'s": f"{multiples.mean():.3f} ({multiples.std(ddof=1) / math.sqrt(width_count):.3f})",
                "Power, %": _format_percent(rejects[label]),
                "Power minus `mn`'s": _format_percent(rejects[label] - rejects["mn"]),
            }
        )
        if label not in ("mn", POOLED) and binom.cdf(covers.sum(), len(covers), 1 - ALPHA) < 0.001:
            violations.append((design.name, label))
    table[0] |= {"Width over `mn`'s": "", "Power minus `mn`'s": ""}
    print(f"Simulated {design.name}", flush=True)
    return SectionReport(f"**{design.name}**\n\n{format_table(table)}", violations)


def _format_percent(values: np.ndarray) -> str:
    mean, standard_error = estimate_mean(values)
    return f"{100 * mean:.1f} ({100 * standard_error:.1f})"
