"""How many of the published trials `spt` and `rspt` settle at effort 10."""

import multiprocessing
import time
from collections import deque
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from benchmarks.performance import cells
from benchmarks.performance.measure import WARM_UP, compute_gaps
from stratci_sdk.analysis import run_analysis

EFFORT = 10
METHODS = ("spt", "rspt")


def run_section(plan):
    """Run two analyses at a time, since what settles depends on the effort and not on the machine's load."""
    trials = plan.published
    requests = {
        (name, m): plan.build_request(trial, m, effort=EFFORT) for name, trial in trials.items() for m in METHODS
    }
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        results = dict(zip(requests, pool.map(_run_request, requests.values()), strict=True))
    rows = []
    for name, trial in trials.items():
        rows.append({"Trial": name} | cells.build_size_cells(trial))
        for method in METHODS:
            gaps, time_taken = results[name, method]
            rows[-1] |= {f"`{method}`, undecided": cells.format_gaps(gaps), f"`{method}`, time": time_taken}
    counts = (f"`{m}` settles {sum(results[name, m][0] == (0, 0) for name in trials)}" for m in METHODS)
    return f"{cells.format_table(rows)}\n\nOf the {len(trials)} trials, {' and '.join(counts)}."


def _run_request(request):
    list(run_analysis(replace(request, trial=WARM_UP)))
    started = time.process_time()
    last = deque(run_analysis(request, enough=lambda update: update.settled), maxlen=1).pop()
    return compute_gaps(last), cells.format_elapsed(time.process_time() - started, last.cut_short and not last.settled)
