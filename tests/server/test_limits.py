import grpc
import pytest
from grpc_status import rpc_status

from stratci_wire import inference_pb2 as pb
from stratci_wire.status import error_from_status, get_retry_seconds
from tests.server.calls import RPCS, call_failing_rpc, call_rpc, get_code_and_reason, make_request, open_stub
from tests.server.running import install_scripted_methods, start_server, wait_until

ROW = (1, 2, 1, 2)


def make_request_with_draws(draws):
    return make_request([ROW], method="spt", options={"draws": draws, "seed": "1"})


def make_request_of_size(size):
    padded = (make_request([ROW], label="x" * length) for length in range(size - 50, size))
    return next(message for message in padded if message.ByteSize() == size)


AT_AND_OVER = {
    "--max-subjects": ("trial.strata", make_request([(1, 100, 1, 100)]), make_request([(1, 100, 1, 101)])),
    "--max-strata": ("trial.strata", make_request([ROW] * 3), make_request([ROW] * 4)),
    "--max-effort": ("effort", make_request(effort=2), make_request(effort=2.001)),
    "--max-draws": ("options.draws", make_request_with_draws("50"), make_request_with_draws(" +5_1 ")),
    "--max-request-bytes": ("request", make_request_of_size(99_999), make_request_of_size(100_000)),
}


@pytest.mark.parametrize("rpc", RPCS)
@pytest.mark.parametrize("flag", AT_AND_OVER)
def test_a_request_over_a_limit_is_refused_without_a_worker_and_one_at_it_is_answered(small_stub, trace, rpc, flag):
    field, at, over = AT_AND_OVER[flag]
    assert call_rpc(small_stub, rpc, at)[-1].stop_reason
    running = small_stub.StreamInterval(make_request(method="endless", options=trace.options))
    trace.wait_for("started")
    error = call_failing_rpc(small_stub, rpc, over)
    assert get_code_and_reason(error) == ("INVALID_ARGUMENT", "INVALID_INPUT")
    assert error_from_status(rpc_status.from_call(error)).field == field
    assert flag in error.details()
    assert running.cancel()


def test_the_limits_are_listed(small_stub):
    expected = pb.Limits(max_subjects=200, max_strata=3, max_effort=2, max_draws=50, max_request_bytes=99_999)
    expected.max_replications = 500
    assert small_stub.list_capabilities().limits == expected


def test_the_defaults_allow_an_effort_of_1000_and_explain_a_request_over_4_mib(stub):
    assert stub.ComputeInterval(make_request(effort=1000)).settled
    assert (
        call_failing_rpc(stub, "ComputeInterval", make_request(effort=1001)).details().startswith("effort: 1,001 units")
    )
    assert (
        call_failing_rpc(stub, "ComputeInterval", make_request_of_size(2**22 + 1))
        .details()
        .startswith("request: 4,194,305 bytes")
    )


def test_a_message_that_grpc_itself_refuses_has_no_retry_hint(small_stub):
    error = call_failing_rpc(small_stub, "ComputeInterval", make_request([ROW], label="x" * 2**24))
    assert (error.code(), rpc_status.from_call(error)) == (grpc.StatusCode.RESOURCE_EXHAUSTED, None)


def test_a_full_queue_gives_a_retry_hint_while_health_and_capabilities_answer(small_server, small_stub, trace):
    running = small_stub.StreamInterval(make_request(method="endless", options=trace.options))
    trace.wait_for("started")
    waiting = [small_stub.ComputeInterval.future(make_request()) for _ in range(4)]
    wait_until(lambda: small_server.get_metric("stratci_queued") == 4)
    for rpc in RPCS:
        error = call_failing_rpc(small_stub, rpc, make_request())
        assert get_code_and_reason(error) == ("RESOURCE_EXHAUSTED", "QUEUE_FULL")
        assert 0 < get_retry_seconds(rpc_status.from_call(error)) <= 5
    assert small_stub.check_health() == small_stub.check_health("stratci.v1.InferenceService") == "SERVING"
    assert small_stub.list_capabilities().plugins
    assert (small_server.get_metric("stratci_workers_busy"), small_server.get_metric("stratci_workers_idle")) == (1, 0)
    running.cancel()
    assert all(call.result().settled for call in waiting)


@pytest.mark.slow
def test_a_plugin_beyond_a_worker_limit_is_named_and_logged(tmp_path, trace):
    install_scripted_methods(tmp_path)
    flags = ["--memory-mb", 250, "--stall-seconds", 1.5]
    with start_server(tmp_path, flags=flags) as server, open_stub(server.address) as caller:
        for name, expected_text in [("hoard", "cap of 250 MB"), ("sleep", "no step for 1.5 s")]:
            message = make_request(method="faulty", options={**trace.options, "fault": name})
            error = call_failing_rpc(caller, "ComputeInterval", message)
            assert get_code_and_reason(error) == ("INTERNAL", "PLUGIN_FAILED")
            for text in (error.details(), server.read_log("worker")[-1]["message"]):
                assert "'faulty'" in text
                assert expected_text in text
    assert len(server.read_log("worker")) == 2
