"""What the server adds to a small call, and what a second worker gains."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import stratci
from benchmarks.performance import cells, trials
from tests.server.calls import CASE_STUDY
from tests.server.running import start_server

CALLERS = 4


def run_section(plan):
    with _start_client(workers=1) as one_worker, _start_client(workers=2) as two_workers:
        tables = [
            _measure_latency(one_worker, calls=200 * plan.draws),
            _measure_throughput(one_worker, two_workers, rounds=plan.draws),
        ]
    return "\n\n".join(map(cells.format_table, tables))


@contextmanager
def _start_client(workers):
    with (
        tempfile.TemporaryDirectory() as directory,
        start_server(Path(directory), workers) as server,
        stratci.Client(server.address) as client,
    ):
        yield client


def _measure_latency(client, calls):
    trial = stratci.Trial.from_counts(CASE_STUDY)

    def time_call(interval):
        started = time.perf_counter()
        interval(trial, method="esi")
        return time.perf_counter() - started

    embedded, remote = (median(time_call(api.interval) for _ in range(calls)) for api in (stratci, client))
    return [
        {
            "Call": "`esi`, 102 subjects",
            "Embedded": cells.format_duration(embedded),
            "Through the server": cells.format_duration(remote),
            "Added": cells.format_duration(remote - embedded),
        }
    ]


def _measure_throughput(one_worker, two_workers, rounds):
    """Return both servers' call rates on the same trials, which are new in each round to avoid cache hits."""
    rates = []
    for round_index in range(1 + rounds):
        batch = [trials.simulate_trial(100, 2, seed=(round_index, index)) for index in range(8 * rounds)]
        rates.append([_measure_call_rate(client, batch) for client in (one_worker, two_workers)])
    del rates[0]  # it loaded the code
    return [
        {
            "Calls": "`spt`, 100 subjects",
            "One worker": f"{cells.format_ratio(median(slow for slow, _ in rates))} a second",
            "Two workers": f"{cells.format_ratio(median(fast for _, fast in rates))} a second",
            "Ratio": f"{median(fast / slow for slow, fast in rates):.2f}",
        }
    ]


def _measure_call_rate(client, batch):
    with ThreadPoolExecutor(CALLERS) as callers:
        started = time.perf_counter()
        list(callers.map(client.interval, batch))
        return len(batch) / (time.perf_counter() - started)
