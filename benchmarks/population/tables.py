"""The tables of docs/appendix/population.md. Standard errors are in brackets."""

import math

import numpy as np

from benchmarks.performance.cells import format_table
from benchmarks.population.intervals import SIZE, compute_weights
from benchmarks.population.simulation import SANTNER_SNELL


def render_enumeration(findings):
    """Return the table of each case's worst misses at the default effort and the first bound, rounded up."""
    header = ["Strata, treated v controls", "Estimand", "Weights", "Outcomes", "Lowest coverage"]
    header += ["Most missed by one end", "Lowest coverage at the first bound"]
    rows = [
        [
            ", ".join(f"{m} v {c}" for m, c in case.sizes),
            case.estimand.removeprefix("risk-"),
            "either" if compute_weights(case.sizes) == compute_weights(case.sizes, SIZE) else f"`{case.weighting}`",
            f"{math.prod((m + 1) * (c + 1) for m, c in case.sizes):,}",
            f"{100 - round_percent_up(last.either_end):.2f}%",
            f"{round_percent_up(last.one_end):.2f}%",
            f"{100 - round_percent_up(first.either_end):.2f}%",
        ]
        for case, (last, first) in findings.items()
    ]
    return _format_table(header, rows)


def render_simulation(results):
    """Return the tables of `results`, which has the scores by method for each design's name, estimand and scheme."""
    header = ["Allocation", "Method", "Trials", "Coverage, %", "Median width", "Width over `mn`'s", "Power, %"]
    header += ["Power minus `mn`'s"]
    sections = {}
    for (name, estimand, scheme), by_method in results.items():
        sections.setdefault(f"**{name}, {estimand.replace('-', ' ')}**", []).extend(
            [scheme, method if method == SANTNER_SNELL else f"`{method}`", *_build_score_cells(scores, by_method["mn"])]
            for method, scores in by_method.items()
        )
    return "\n\n".join(f"{title}\n\n{_format_table(header, rows)}" for title, rows in sections.items())


def _build_score_cells(scores, mn):
    trials = len(scores.covers)
    finite = np.isfinite(scores.widths + mn.widths[:trials])
    return [
        str(trials),
        _format_percent(scores.covers),
        _format_median(scores.widths),
        "" if scores is mn else _format_median(scores.widths[finite] / mn.widths[:trials][finite]),
        _format_percent(scores.rejects),
        "" if scores is mn else _format_percent(scores.rejects.astype(int) - mn.rejects[:trials]),
    ]


def round_percent_up(probability):
    return math.ceil(probability * 1e4) / 100


def _format_percent(values):
    return f"{100 * values.mean():.1f} ({100 * values.std(ddof=1) / math.sqrt(len(values)):.1f})"


def _format_median(values):
    resampled = np.median(np.random.default_rng(0).choice(values, (500, len(values))), axis=1)
    return f"{np.median(values):.3f} ({resampled.std():.3f})"


def _format_table(header, rows):
    return format_table([dict(zip(header, row, strict=True)) for row in rows])
