"""Measurements as the cells of a Markdown table. A row is a dict from heading to cell."""

import math
from statistics import median

UNKNOWN = "not known"
EXACT, SIMULATES, STOPPED = "same exact interval", "simulates", "stopped at "
BASELINE_KINDS = {"spt": SIMULATES, "cpt": SIMULATES, "ws": EXACT, "esi": EXACT}


def format_table(rows):
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def format_duration(seconds):
    return f"{_format_number(seconds)} s" if seconds >= 0.995 else f"{_format_number(1000 * seconds)} ms"


def format_elapsed(seconds, cut_short):
    return format_duration(seconds) + (" (cut short)" if cut_short else "")


def format_ratio(value, at_least=False):
    """Return `value` as text. A lower bound below 1 is unknown, since it does not say which side was faster."""
    if not at_least:
        return _format_number(value)
    return f"at least {_format_number(value, math.floor)}" if value >= 1 else UNKNOWN


def format_gaps(gaps):
    if not gaps:
        return "no witness"
    return ", ".join(f"{gap:,} {end}" for gap, end in zip(gaps, ("below", "above"), strict=True) if gap) or "none"


def build_size_cells(trial):
    return {"Subjects": f"{trial.subjects:,}", "Strata": f"{len(trial.strata):,}"}


def build_analysis_cells(measured):
    return {
        "Width": f"{measured.width:,}",
        "Undecided": format_gaps(measured.gaps),
        "Time": format_elapsed(measured.seconds, measured.cut_short),
        **_build_cost_cells([measured]),
    }


def build_summary_cells(draws):
    seconds = [measured.seconds for measured in draws]
    return {
        "Settled": f"{sum(measured.gaps == (0, 0) for measured in draws)} of {len(draws)}",
        "Median": format_elapsed(median(seconds), is_any_cut_short(draws)),
        "Worst": format_elapsed(max(seconds), is_any_cut_short(draws)),
        **_build_cost_cells(draws),
    }


def build_baseline_cells(method, draws, runs):
    """Return the cells that compare the medians of `draws` and `runs`. An unfinished run makes them lower bounds."""
    seconds, finished = median(run.seconds for run in runs), all(run.finished for run in runs)
    stratci_seconds, pairs = median(measured.seconds for measured in draws), zip(draws, runs, strict=True)
    return {
        "Baseline": BASELINE_KINDS[method],
        "Its time": ("" if finished else STOPPED) + format_duration(seconds),
        "Times as fast": UNKNOWN
        if is_any_cut_short(draws)
        else format_ratio(seconds / stratci_seconds, at_least=not finished),
        "Its extra width": f"{median(run.width - measured.width for measured, run in pairs):,g}" if finished else "",
    }


def is_any_cut_short(draws):
    return any(measured.cut_short for measured in draws)


def _build_cost_cells(draws):
    return {
        "First useful": UNKNOWN
        if is_any_cut_short(draws)
        else format_duration(max(measured.first_useful for measured in draws)),
        "Longest step": format_duration(max(measured.longest_step for measured in draws)),
        "Memory": f"{max(measured.peak_bytes for measured in draws) / 1e6:,.0f} MB",
    }


def _format_number(value, rounding=round):
    """Return `value` to two significant digits, which is the precision of a timing."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{rounding(round(value / unit, 6)) * unit:,.10g}"
