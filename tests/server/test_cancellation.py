"""The server here has one worker, so a call that is answered shows that the worker was free."""

import grpc
import pytest

from stratci_wire import inference_pb2 as pb
from tests.server.calls import RPCS, call_failing_rpc, call_rpc, make_request
from tests.server.running import Trace, wait_until
from tests.server.scripted_methods import BULKY_STEPS


def start_endless(stub, trace, rpc="StreamInterval"):
    start = stub.StreamInterval if rpc == "StreamInterval" else stub.ComputeInterval.future
    call = start(make_request(method="endless", options=trace.options))
    trace.wait_for("started")
    return call


def assert_worker_is_free(stub):
    assert call_rpc(stub, "ComputeInterval", make_request())[-1].settled


@pytest.mark.parametrize("rpc", RPCS)
def test_a_cancelled_call_stops_computing(stub, rpc, trace):
    call = start_endless(stub, trace, rpc)
    assert trace.read_events() == ["started"]
    call.cancel()
    assert_worker_is_free(stub)
    assert trace.read_events() == ["started", "stopped"]


@pytest.mark.parametrize("rpc", RPCS)
def test_an_expired_deadline_stops_computing(stub, rpc, trace):
    assert_worker_is_free(stub)
    for deadline in (0.25, 1, 4, 16):  # on a loaded machine, a short one can expire before the analysis starts
        error = call_failing_rpc(stub, rpc, make_request(method="endless", options=trace.options), deadline=deadline)
        assert error.code() == grpc.StatusCode.DEADLINE_EXCEEDED
        assert_worker_is_free(stub)
        if trace.read_events():
            break
    assert trace.read_events() == ["started", "stopped"]


@pytest.mark.parametrize("rpc", RPCS)
def test_a_call_waits_for_a_worker_and_never_runs_if_it_ends_first(small_server, small_stub, rpc, trace, tmp_path):
    running, waiting = start_endless(small_stub, trace), Trace(tmp_path / "waiting")
    error = call_failing_rpc(small_stub, rpc, make_request(method="endless", options=waiting.options), deadline=0.3)
    assert error.code() == grpc.StatusCode.DEADLINE_EXCEEDED
    wait_until(lambda: small_server.get_metric("stratci_open_calls") == 1)
    running.cancel()
    assert_worker_is_free(small_stub)
    assert waiting.read_events() == []


def test_capabilities_and_bad_input_need_no_worker(stub, trace):
    running = start_endless(stub, trace)
    assert stub.ListCapabilities(pb.ListCapabilitiesRequest()).plugins
    assert (
        call_failing_rpc(stub, "ComputeInterval", make_request(method="walt")).code()
        == grpc.StatusCode.INVALID_ARGUMENT
    )
    assert running.is_active()


def test_a_slow_reader_holds_no_worker_and_gets_fewer_updates_but_the_last(stub, trace):
    unread = stub.StreamInterval(make_request(method="bulky", options=trace.options))
    trace.wait_for("stopped")
    assert_worker_is_free(stub)
    updates = list(unread)
    assert len(updates) < BULKY_STEPS - 4
    assert updates[1].interval.upper == (BULKY_STEPS - 1) / 102
    assert (updates[-1].stop_reason, updates[-1].interval) == (pb.STOP_REASON_SETTLED, pb.Interval(lower=0, upper=0))
