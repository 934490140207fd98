"""The width ratios as Markdown."""

import math
from statistics import median

from benchmarks.performance import cells
from benchmarks.price.widths import METHODS, REFERENCE_METHOD, compute_width_ratio, excludes_no_effect
from stratci_sdk import Estimand
from tests.reference.published import TRIALS


def compute_width_ratios(results, estimand):
    """Return the width ratios by trial and then by method, like `results`."""
    return {
        name: {
            method: compute_width_ratio(by_method[method], by_method[REFERENCE_METHOD], estimand)
            for method in METHODS[estimand]
        }
        for name, by_method in results.items()
    }


def render_table(results, estimand):
    ratios, rows = compute_width_ratios(results, estimand), []
    for name, by_method in results.items():
        trial, reference = TRIALS[name].observed, by_method[REFERENCE_METHOD].interval
        events = sum(stratum.treated_events + stratum.control_events for stratum in trial.strata)
        ends = "{:.4f} to {:.4f}" if estimand == Estimand.RISK_DIFFERENCE else "{:.2f} to {:.2f}"
        rows.append(
            {"Trial": name, **cells.build_size_cells(trial), "Events": f"{events / trial.subjects:.1%}"}
            | {f"`{REFERENCE_METHOD}` interval": ends.format(*reference)}
            | {
                f"`{m}`": format_cell(entry, excludes_no_effect(reference, estimand))
                for m, entry in ratios[name].items()
            }
        )
    medians = {
        f"`{m}`": _format_multiple(median(entry[m].multiple for entry in ratios.values())) for m in METHODS[estimand]
    }
    rows.append(dict.fromkeys(rows[0], "") | {"Trial": "**Median**"} | medians)
    seconds = sum(result.seconds for by_method in results.values() for result in by_method.values())
    return f"{cells.format_table(rows)}\n\nThese analyses took {cells.format_duration(seconds)} of CPU time."


def format_cell(ratio, reference_excludes_no_effect):
    text = _format_multiple(ratio.multiple)
    if not ratio.settled:
        text += f" ({'?' if ratio.min_multiple is None else _format_multiple(ratio.min_multiple)})"
    if ratio.excludes_no_effect != reference_excludes_no_effect:
        text += " †" if reference_excludes_no_effect else " ‡"
    return text


def _format_multiple(value):
    return "∞" if value == math.inf else f"{value:.2f}"
