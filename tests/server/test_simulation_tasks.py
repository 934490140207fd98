"""A simulation's trials are drawn by the workers, and equal those of this process."""

from dataclasses import replace
from itertools import islice

import grpc
import msgpack
import psutil
import pytest

from stratci_sdk.executor import InProcessExecutor
from stratci_sdk.population import Population
from stratci_sdk.simulation import Enrolment, Scheme, Simulation, run_simulation
from stratci_sdk.simulation.source import TrialSource
from stratci_sdk.tables import Table
from stratci_server.pool import tasks
from stratci_server.pool.jobs import TaskJob, WorkerLost
from stratci_wire import inference_pb2 as pb
from stratci_wire.simulation import progress_from_message, simulation_to_message
from tests.server.calls import make_request, open_stub
from tests.server.running import TIMEOUT_SECONDS, list_pool_workers, open_pool, start_server, wait_until

TABLES, TREATED = [(1, 2, 0, 3), (1, 0, 0, 1), (0, 0, 0, 2), (1, 0, 0, 1)], [3, 1, 1, 1]
POPULATION = Population(TABLES, TREATED, ((0.45, 0.2), None, None, None), ((0, 0), (0, 1), (1, 0), (1, 1)))
SETTINGS = ({"method": "wald"}, {"method": "cmh", "estimand": "risk-ratio"})
#: Each of these takes several seconds before its first trial.
SLOW_TO_PREPARE = {
    "exact": {"strata": [{"treated": 400, "table": dict.fromkeys(Table._fields, 200)}], "exact": True},
    "minimization": {
        "strata": [{"treated": 250_000, "table": {"both": 9, "neither": 499_991}, "levels": [k] * 20} for k in (0, 1)],
        "allocation": "ALLOCATION_MINIMIZATION",
    },
}


def run_task_in_process(name, arguments):
    return (
        msgpack.unpackb(msgpack.packb(item)) for item in tasks.TASKS[name](*msgpack.unpackb(msgpack.packb(arguments)))
    )


def to_comparable(trials):
    return [(trial.outcome, trial.risks.tolist(), trial.subjects_risks) for trial in trials]


@pytest.mark.quick_sample(1)
@pytest.mark.parametrize("draws_per_task", [1, 100, 4096])
def test_the_task_size_changes_no_draw(draws_per_task):
    split, whole = tasks.WorkerTrialSource(POPULATION, run_task_in_process, draws_per_task), TrialSource(POPULATION)
    assert list(split.enumerate_outcomes()) == list(whole.enumerate_outcomes())
    assert list(split.draw_outcomes(7, 300)) == list(whole.draw_outcomes(7, 300))
    for enrolment in map(Enrolment, Scheme):
        assert to_comparable(split.draw_trials(enrolment, 7, 110)) == to_comparable(
            whole.draw_trials(enrolment, 7, 110)
        )


@pytest.mark.quick_sample(1)
@pytest.mark.parametrize(
    "keywords", [{"exact": True}, {"exact": False}, *({"enrolment": Enrolment(scheme)} for scheme in Scheme)], ids=str
)
def test_the_result_is_the_embedded_one(stub, keywords):
    simulation = Simulation(POPULATION, SETTINGS, 70, seed=3, **keywords)
    *_, response = stub.Simulate(simulation_to_message(simulation), timeout=TIMEOUT_SECONDS)
    *_, expected = run_simulation(simulation, InProcessExecutor())
    assert [replace(summary, mean_seconds=0) for summary in progress_from_message(response, simulation).summaries] == [
        replace(summary, mean_seconds=0) for summary in expected.summaries
    ]


def test_a_bad_option_is_refused_before_any_analysis(small_stub, trace):
    settings = [{"method": "endless", "options": trace.options}, {"options": {"draws": "many"}}]
    message = pb.SimulateRequest(strata=[{"treated": 1, "table": {"both": 2}}], settings=settings)
    with pytest.raises(grpc.RpcError, match=r"settings\[1\].options.draws: must be a whole number"):
        list(small_stub.Simulate(message, timeout=TIMEOUT_SECONDS))
    assert trace.read_events() == []


def get_cpu_seconds(process):
    return sum(process.cpu_times()[:2])


@pytest.mark.slow
@pytest.mark.parametrize("kind", SLOW_TO_PREPARE)
def test_a_worker_prepares_the_trials_and_cancelling_or_stopping_ends_that(tmp_path, kind):
    message = pb.SimulateRequest(settings=[{"method": "wald"}], **SLOW_TO_PREPARE[kind])
    with start_server(tmp_path) as server, open_stub(server.address) as caller:
        parent = psutil.Process(server.process.pid)

        def start_simulation():
            (worker,) = parent.children()
            call = caller.Simulate(message, timeout=TIMEOUT_SECONDS)
            next(call)
            before = get_cpu_seconds(parent), get_cpu_seconds(worker)
            wait_until(lambda: get_cpu_seconds(worker) > before[1] + 0.7)
            assert get_cpu_seconds(parent) - before[0] < 0.35
            return call

        start_simulation().cancel()
        assert caller.ComputeInterval(make_request(), timeout=TIMEOUT_SECONDS).settled
        assert wait_until(
            lambda: [record["code"] for record in server.read_log("call") if record["rpc"] == "Simulate"]
        ) == ["CANCELLED"]
        call = start_simulation()
        server.process.terminate()
        with pytest.raises(grpc.RpcError, match="the server is stopping"):
            list(call)
        assert server.process.wait(TIMEOUT_SECONDS) == 0


@pytest.mark.slow
def test_a_task_outlives_its_worker_and_the_stall_limit_but_not_a_cancellation():
    population, enrolment = Population([(9, 0, 0, 299_991)], [150_000], levels=((0,) * 20,)), Enrolment("minimization")
    with open_pool(stall_seconds=0.6) as pool:

        def run_task(name, arguments, disrupt):
            task = pool.submit_job(TaskJob(name, arguments))
            wait_until(lambda: pool.get_stats().busy)
            disrupt(task)
            return iter(task.wait_for_items())

        def draw_first_trial(disrupt):
            source = tasks.WorkerTrialSource(population, lambda name, arguments: run_task(name, arguments, disrupt))
            return to_comparable(islice(source.draw_trials(enrolment, 1, 1), 1))

        (worker,) = wait_until(list_pool_workers)
        assert draw_first_trial(lambda _: worker.kill()) == to_comparable(
            TrialSource(population).draw_trials(enrolment, 1, 1)
        )
        with pytest.raises(WorkerLost, match="cancelled"):
            draw_first_trial(lambda task: task.cancel())


@pytest.mark.slow
def test_trials_that_need_more_than_a_workers_memory_are_refused(tmp_path):
    message = pb.SimulateRequest(settings=[{"method": "wald"}], **SLOW_TO_PREPARE["minimization"])
    with start_server(tmp_path, flags=["--memory-mb", 100]) as server, open_stub(server.address) as caller:
        with pytest.raises(grpc.RpcError, match=r"strata: preparing .* cap of 100 MB, which the server's --memory-mb"):
            list(caller.Simulate(message, timeout=TIMEOUT_SECONDS))
        assert caller.ComputeInterval(make_request(), timeout=TIMEOUT_SECONDS).settled
