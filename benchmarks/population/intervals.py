"""The product's 95% intervals and decisions, each computed once.

A row is (treated events, treated, control events, controls).
"""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from stratci_sdk import InputError, Trial
from stratci_sdk.analysis import run_analysis
from stratci_sdk.request import Request
from stratci_sdk.update import Decision

ALPHA = 0.05
DIFFERENCE, RATIO = "risk-difference", "risk-ratio"
MANTEL_HAENSZEL, SIZE = "mantel-haenszel", "size"
WHOLE_RANGE = {DIFFERENCE: (-1.0, 1.0), RATIO: (0.0, math.inf)}
UNCONDITIONAL, CHAN_ZHANG, CONCORDANCE = "unconditional", "chan-zhang", "concordance"
#: These see outcomes only through the arms' two estimates, and swapping the arms reflects their intervals.
WEIGHTED_METHODS = UNCONDITIONAL, CHAN_ZHANG

Row = tuple[int, int, int, int]
Ends = tuple[float, float]


class Analysis(NamedTuple):
    """With a `margin`, it only decides whether the lower end of a difference is above that."""

    rows: Sequence[Row]
    method: str
    estimand: str = DIFFERENCE
    weighting: str = MANTEL_HAENSZEL
    margin: float | None = None


class AnalysisResult(NamedTuple):
    """The intervals at the first bound and at the default effort, the inner one, and whether the margin is excluded."""

    first: Ends
    last: Ends
    inner: Ends | None = None
    is_shown: bool = False


def compute_weights(sizes, weighting=MANTEL_HAENSZEL):
    shares = [Fraction(m + c) if weighting == SIZE else Fraction(m * c, m + c) for m, c in sizes]
    total = sum(shares)
    return [share / total for share in shares]


def estimate_risk(shares, events, totals):
    return sum(share * Fraction(x, n) for share, x, n in zip(shares, events, totals, strict=True) if share)


def pool_strata(rows: Sequence[Row]) -> list[Row]:
    return [tuple(map(sum, zip(*rows, strict=True)))]


def swap_arms(rows: Sequence[Row]) -> list[Row]:
    return [(*row[2:], *row[:2]) for row in rows]


def measure_width(ends: Ends, estimand: str) -> float:
    """Return the width of `ends`, on the log scale for a ratio."""
    lower, upper = ends
    if estimand == DIFFERENCE:
        return upper - lower
    return math.log(upper / lower) if lower else math.inf


def compute_uncached(analysis: Analysis) -> AnalysisResult:
    """Run `analysis`. If a method other than `WEIGHTED_METHODS` refuses the trial, return the whole range."""
    rows, method, estimand, weighting, margin = analysis
    settings, whole_range = {"confidence": 1 - ALPHA}, WHOLE_RANGE[estimand]
    if margin is not None:
        settings = {"confidence": 1 - ALPHA / 2, "alternative": "greater", "margin": margin, "decision_only": True}
    if method in WEIGHTED_METHODS:
        settings["options"] = {"weights": weighting}
    elif method == CONCORDANCE:
        settings["options"] = {"design": "blocks-1to1"}
    try:
        updates = list(run_analysis(Request(Trial.from_counts(rows), method, estimand, **settings)))
    except InputError:
        if method in WEIGHTED_METHODS:
            raise
        return AnalysisResult(whole_range, whole_range)
    intervals, inner = [tuple(update.interval) for update in updates], updates[-1].inner
    first = next((ends for ends in intervals if ends != whole_range), intervals[-1])
    return AnalysisResult(first, intervals[-1], inner and tuple(inner), updates[-1].decision == Decision.SHOWN)


class AnalysisCache:
    """Appends each result to the file at `path`, so that an interrupted run can resume.

    `map_function` has the interface of `map`, and can distribute the analyses over processes.
    """

    def __init__(self, path: Path, map_function: Callable = map) -> None:
        self._path, self._map_function = path, map_function
        lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
        self._results = {
            key: AnalysisResult(*(ends and tuple(ends) for ends in intervals), is_shown)
            for key, (*intervals, is_shown) in map(json.loads, lines)
        }

    def compute_results(self, analyses: Iterable[Analysis]) -> list[AnalysisResult]:
        entries = [_canonicalize(analysis) for analysis in analyses]
        missing = {key: analysis for key, analysis, _ in entries if key not in self._results}
        keys = sorted(missing)  # so that consecutive analyses have the same arm sizes, and can share work
        with self._path.open("a", encoding="utf-8") as file:
            for key, result in zip(keys, self._map_function(compute_uncached, map(missing.get, keys)), strict=True):
                self._results[key] = result
                print(json.dumps([key, result]), file=file, flush=True)
        return [
            _reflect_result(self._results[key], analysis.estimand) if is_swapped else self._results[key]
            for key, analysis, is_swapped in entries
        ]

    def compute_intervals(self, trials: Iterable[Sequence[Row]], method: str, estimand: str = DIFFERENCE) -> list[Ends]:
        return [result.last for result in self.compute_results(Analysis(rows, method, estimand) for rows in trials)]


def _canonicalize(analysis: Analysis) -> tuple[str, Analysis, bool]:
    """Return the key that equivalent analyses share, the analysis to run, and whether its arms were swapped."""
    rows, method, estimand, weighting, margin = analysis
    summary, is_swapped = sorted(rows), False
    if method in WEIGHTED_METHODS:
        summary = _summarize_rows(rows, weighting)
        if margin is None and (swapped_summary := _summarize_rows(swap_arms(rows), weighting)) < summary:
            summary, is_swapped, analysis = swapped_summary, True, analysis._replace(rows=swap_arms(rows))
    return f"{method} {estimand} {weighting} {summary} {margin}", analysis, is_swapped


def _summarize_rows(rows, weighting):
    treated_events, treated, control_events, controls = zip(*rows, strict=True)
    sizes = list(zip(treated, controls, strict=True))
    shares = compute_weights(sizes, weighting)
    return (
        sorted(sizes),
        estimate_risk(shares, treated_events, treated),
        estimate_risk(shares, control_events, controls),
    )


def _reflect_result(result: AnalysisResult, estimand: str) -> AnalysisResult:
    return AnalysisResult(*(ends and _reflect_ends(ends, estimand) for ends in result[:3]))


def _reflect_ends(ends, estimand):
    return tuple(-end if estimand == DIFFERENCE else 1 / end if end else math.inf for end in reversed(ends))
