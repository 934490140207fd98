"""One `Simulate` RPC. The workers draw the trials and analyse them, and the RPC's thread sums the scores."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from queue import SimpleQueue
from typing import Any

from stratci_sdk.errors import InputError, PluginError
from stratci_sdk.executor import IndexedResult
from stratci_sdk.request import Request
from stratci_sdk.simulation import Simulation, run_simulation
from stratci_sdk.simulation.setup import prefix_settings_errors
from stratci_server.batch import BatchQuota
from stratci_server.calls import ServerCall
from stratci_server.limits import RequestLimits
from stratci_server.pool.jobs import AnalysisJob, TaskJob
from stratci_server.pool.tasks import WorkerTrialSource
from stratci_server.statuses import SHUTTING_DOWN, StatusError
from stratci_wire import inference_pb2 as pb
from stratci_wire.responses import check_summary_size, fit_simulation_response
from stratci_wire.simulation import progress_to_message, simulation_from_message


def stream_responses(
    message: pb.SimulateRequest, call: ServerCall, quota: BatchQuota, limits: RequestLimits
) -> Iterator[pb.SimulateResponse]:
    simulation = _validate_simulation(message, limits)
    call.add_callback(quota.wake_waiters)
    source = WorkerTrialSource(simulation.population, partial(_run_task, call, quota))
    with closing(run_simulation(simulation, _QuotaExecutor(call, quota), source)) as updates:
        first = progress_to_message(next(updates))
        check_summary_size(first)
        yield first
        source.check_names(simulation.requests)
        for update in updates:
            call.check_active()
            yield fit_simulation_response(progress_to_message(update, first.request))


def _validate_simulation(message: pb.SimulateRequest, limits: RequestLimits) -> Simulation:
    limits.check_strata(len(message.strata), "strata")
    simulation = simulation_from_message(message)
    limits.check_subjects(simulation.population.subjects, "strata")
    limits.check_replications(simulation.total, are_outcomes=bool(simulation.exact))
    for index, request in enumerate(simulation.requests):
        with prefix_settings_errors(index):
            limits.check_settings(request)
    return simulation


def _run_task(call: ServerCall, quota: BatchQuota, name: str, arguments: Sequence[object]) -> Iterator[Any]:
    task = quota.submit_job(call, TaskJob(name, arguments))
    try:
        items = task.wait_for_items()
    finally:
        call.check_active()  # if the RPC's termination cancelled the task, report that
    while items:
        call.check_active()
        yield items.popleft()


class _QuotaExecutor:
    """An `Executor` that shares `quota` with the batches. Its jobs are cancelled when `call` terminates."""

    def __init__(self, call: ServerCall, quota: BatchQuota) -> None:
        self._call, self._quota = call, quota
        self._finished: SimpleQueue[AnalysisJob | None] = SimpleQueue()
        self._indexes: dict[AnalysisJob, int] = {}
        call.add_callback(lambda: self._finished.put(None))  # so as not to wait for a worker's long step

    def run(self, requests: Iterable[Request]) -> Generator[IndexedResult, None, None]:
        for index, request in enumerate(requests):
            job = self._quota.submit_job(self._call, AnalysisJob(request))
            self._indexes[job] = index
            job.add_done_callback(self._finished.put)
            while not self._finished.empty():
                yield self._wait_for_next_result()
        while self._indexes:
            yield self._wait_for_next_result()

    def _wait_for_next_result(self) -> IndexedResult:
        if (job := self._finished.get()) is None:
            raise StatusError(SHUTTING_DOWN)
        index = self._indexes.pop(job)
        try:
            return index, self._call.wait_for_result(job)
        except (InputError, PluginError) as error:
            return index, error
