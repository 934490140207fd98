from contextlib import closing
from dataclasses import replace
from itertools import count, repeat

import pytest
from google.rpc.code_pb2 import UNAVAILABLE
from google.rpc.status_pb2 import Status

import stratci
from stratci import Client, ServerUnavailable, Trial
from stratci.remote.batch import RemoteExecutor
from stratci_sdk.executor import InProcessExecutor
from stratci_sdk.request import Request
from stratci_sdk.update import Update
from tests.client.fake_server import FakeServer, strip_timing
from tests.server.running import Trace

LOST = Status(code=UNAVAILABLE, message="lost a worker")
TRIAL = Trial.from_counts([(8, 29, 3, 25), (1, 2, 0, 0), (1, 1, 0, 0)], ["Family-A", "Family-B", ""])
REQUESTS = [Request(TRIAL, "wald", confidence=0.5 + k / 1000) for k in range(150)]


def collect_outcomes(executor, requests):
    finished = sorted(executor.run(requests), key=lambda pair: pair[0])
    return [(index, strip_timing(end) if isinstance(end, Update) else repr(end)) for index, end in finished]


def test_a_server_gives_the_results_and_errors_of_this_process(server_address):
    requests = [Request(TRIAL, "walt"), *REQUESTS, Request(TRIAL, "ws")]
    with Client(server_address) as client:
        assert collect_outcomes(RemoteExecutor(client), iter(requests)) == collect_outcomes(
            InProcessExecutor(), requests
        )
        assert collect_outcomes(RemoteExecutor(client), []) == []


def test_an_item_too_large_to_send_fails_alone(server_address):
    with Client(server_address) as client:
        finished = dict(RemoteExecutor(client).run([Request(TRIAL, options={"seed": "1" * 2**22}), REQUESTS[0]]))
    assert ("over the limit" in finished[0].problem, finished[1].settled) == (True, True)


def test_requests_are_taken_lazily_and_closing_stops_the_work(scripted_address, tmp_path):
    trace, taken = Trace(tmp_path / "trace"), count()
    endless = Request(Trial.from_counts([(8, 29, 3, 25)]), "endless", options=trace.options)
    requests = (endless if index else REQUESTS[0] for index in taken)
    with Client(scripted_address) as client:
        with closing(RemoteExecutor(client).run(requests)) as finished:
            assert next(finished)[0] == 0
            trace.wait_for("started")
        trace.wait_for("stopped")
    assert next(taken) < 200


def test_only_unanswered_items_are_sent_again_and_answers_renew_the_time_allowed():
    server = FakeServer(repeat(LOST, 7), responses_before_failure=20)
    with server.start_server() as address, Client(address, retry_seconds=0.05) as client:
        assert collect_outcomes(RemoteExecutor(client), REQUESTS) == collect_outcomes(InProcessExecutor(), REQUESTS)
    assert (server.calls, len(server.received)) == (8, len(REQUESTS))


def test_an_item_that_keeps_losing_its_worker_fails_alone():
    class Losing(FakeServer):
        def compute_outcome(self, request):
            return LOST if request.method == "esi" or len(self.received) == 1 else super().compute_outcome(request)

    with Losing().start_server() as address, Client(address, retry_seconds=0.2) as client:
        finished = dict(RemoteExecutor(client).run([REQUESTS[0], Request(TRIAL, "esi")]))
    assert (type(finished[0]), type(finished[1])) == (Update, ServerUnavailable)


def test_a_batch_does_not_mix_plugin_versions():
    class Upgrading(FakeServer):
        def compute_outcome(self, request):
            update = super().compute_outcome(request)
            return replace(update, plugins=(replace(update.plugins[0], version=str(self.calls)),))

    with Upgrading([LOST], responses_before_failure=1).start_server() as address, Client(address) as client:
        finished = RemoteExecutor(client).run(REQUESTS[:2])
        next(finished)
        with pytest.raises(ServerUnavailable, match="plugins changed"):
            next(finished)


def test_no_call_sends_a_label_yet_every_answer_has_them():
    server, embedded = FakeServer(), strip_timing(stratci.interval(TRIAL, method="wald"))
    with server.start_server() as address, Client(address) as client:
        responses = [
            client.interval(TRIAL, method="wald"),
            list(client.stream(TRIAL, method="wald"))[-1],
            dict(RemoteExecutor(client).run([Request(TRIAL, "wald")]))[0],
        ]
    assert list(map(strip_timing, responses)) == [embedded] * 3
    assert "'Family-B', number 3" in embedded.notices[0].message
    assert [b"Family" in message.SerializeToString() for message in server.received] == [False] * 3
