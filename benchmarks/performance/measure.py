"""Measures one analysis, or one run of its baseline."""

import math
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.performance import baselines
from benchmarks.performance.trials import get_count_rows
from stratci_sdk import Interval, Trial
from stratci_sdk.analysis import run_analysis

USEFUL_WIDTH = 1.5
BRIEF_SECONDS, BRIEF_RUNS = 0.02, 3
WARM_UP = Trial.from_counts([(3, 4, 1, 3), (2, 3, 1, 6)])


@dataclass(frozen=True)
class Measurement:
    """Times are in seconds, and `width` and `gaps` in subjects. A run that is cut short has no `first_useful`."""

    seconds: float
    first_useful: float | None
    longest_step: float
    peak_bytes: int
    interval: Interval
    inner: Interval | None
    width: int | None
    gaps: tuple[int, int] | None
    cut_short: bool


@dataclass(frozen=True)
class BaselineRun:
    """If it did not finish, it has no `width` and `seconds` is the time that it was given."""

    seconds: float
    width: int | None

    @property
    def finished(self):
        return self.width is not None


_measured = {}


def measure_analysis(request):
    """Run `request` in a new process, so that caches are empty and the peak memory is that of this analysis.

    Sections that ask for the same request share one measurement.
    """
    if (key := (repr(request), *get_count_rows(request.trial))) not in _measured:
        _measured[key] = _run_in_new_process(_time_analysis, request)
    return _measured[key]


def compute_gaps(update):
    """Return the undecided subjects at each end of the difference in `update`, or None without an inner interval."""
    outer, inner = update.interval, update.inner
    return inner and (
        _convert_to_subjects(inner.lower - outer.lower, update),
        _convert_to_subjects(outer.upper - inner.upper, update),
    )


def measure_baseline(request, seconds):
    """Run the baseline for `request` for at most `seconds`, under the conditions of `measure_analysis`."""
    return _run_in_new_process(_time_baseline, request, seconds)


def _run_in_new_process(function, *arguments):
    """Return `function(*arguments)` from a new process. A brief run is noisy, so it is the median of several."""

    def run_once():
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
            return process.submit(function, *arguments).result()

    runs = [run_once()]
    if runs[0].seconds < BRIEF_SECONDS:
        runs += [run_once() for _ in range(BRIEF_RUNS - 1)]
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def _time_baseline(request, seconds):
    list(run_analysis(replace(request, trial=WARM_UP)))  # which leaves the memory allocator as an analysis finds it
    method, alpha = request.method, float(request.alpha)
    with threadpool_limits(1):
        baselines.compute_interval(method, get_count_rows(WARM_UP), alpha)
        rows, started = get_count_rows(request.trial), time.perf_counter()
        try:
            lower, upper = baselines.compute_interval(method, rows, alpha, seconds=seconds)
        except baselines.BaselineTimeout:
            return BaselineRun(seconds, width=None)
        return BaselineRun(time.perf_counter() - started, width=upper - lower)


def _time_analysis(request):
    list(run_analysis(replace(request, trial=WARM_UP)))
    check_times, widths = [time.perf_counter()], []

    def record_check():
        check_times.append(time.perf_counter())
        return False

    for update in run_analysis(request, cancelled=record_check):
        widths.append((time.perf_counter(), update.interval.upper - update.interval.lower))
    check_times.append(time.perf_counter())
    useful_at = next(timestamp for timestamp, width in widths if width <= USEFUL_WIDTH * widths[-1][1])
    return Measurement(
        seconds=check_times[-1] - check_times[0],
        first_useful=None if update.cut_short else useful_at - check_times[0],
        longest_step=max(later - earlier for earlier, later in pairwise(check_times)),
        peak_bytes=read_peak_bytes(),
        interval=update.interval,
        inner=update.inner,
        width=_convert_to_subjects(widths[-1][1], update),
        gaps=compute_gaps(update),
        cut_short=update.cut_short,
    )


def _convert_to_subjects(length, update):
    return round(length * update.subjects) if math.isfinite(length) else None


def read_peak_bytes():
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
