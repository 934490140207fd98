import math

import grpc
import pytest
from google.rpc.error_details_pb2 import BadRequest, ErrorInfo
from grpc_status import rpc_status

from stratci_wire import inference_pb2 as pb
from tests.server.calls import RPCS, call_failing_rpc, call_rpc, make_request

BAD_REQUESTS = [
    (make_request([(8, 29, 3, 25), (-1, 22, 2, 26)]), "trial.strata[1].treated_events", "cannot be negative"),
    (make_request([(8, 29, 26, 25)]), "trial.strata[0].control_events", "exceed the control total"),
    (make_request([(8, 29, 3, 25, 22, 0)]), "trial.strata[0].treated_missing", "includes the missing"),
    (make_request(label="site"), "trial.strata[1].label", "'site' is repeated"),
    (make_request([(1, 5, 0, 0), (0, 0, 1, 5)]), "trial.strata", "no stratum has both"),
    (pb.IntervalRequest(), "trial.strata", "no stratum has both"),
    (make_request([(0, 2**31 - 1, 0, 2**31 - 1)]), "trial.strata", "over the limit"),
    (make_request(confidence=95), "confidence", "write 0.95"),
    (make_request(confidence=0), "confidence", "must be above 0"),
    (make_request(confidence=math.nan), "confidence", "finite number"),
    (make_request(effort=0), "effort", "must be above 0"),
    (make_request(timeout=0), "timeout", "must be above 0"),
    (make_request(estimand=7), "estimand", "ESTIMAND_RISK_DIFFERENCE (1)"),
    (make_request(alternative=-1), "alternative", "unknown value -1"),
    (make_request(margin=-0.1), "margin", "needs a direction"),
    (make_request(margin=-10, alternative=pb.ALTERNATIVE_GREATER), "margin", "write -0.1"),
    (make_request(method="cpt", estimand=pb.ESTIMAND_RISK_RATIO), "estimand", "these do: "),
    (make_request(missing="bound"), "missing", "Did you mean 'bounds'?"),
    (make_request(method="walt"), "method", "Did you mean 'wald'?"),
    (make_request(method=""), "method", "unknown method"),
    (make_request(options={"colour": "red"}), "options.colour", "unknown wald option"),
]


@pytest.mark.parametrize("rpc", RPCS)
@pytest.mark.parametrize(
    ("message", "field", "expected_text"), BAD_REQUESTS, ids=[f"{f} {w}" for _, f, w in BAD_REQUESTS]
)
def test_bad_input_names_its_field_in_the_message_and_the_details(stub, rpc, message, field, expected_text):
    error = call_failing_rpc(stub, rpc, message)
    bad_request, info = BadRequest(), ErrorInfo()
    first, second = rpc_status.from_call(error).details
    assert first.Unpack(bad_request)
    assert second.Unpack(info)
    (violation,) = bad_request.field_violations
    assert (error.code(), info.reason, violation.field) == (grpc.StatusCode.INVALID_ARGUMENT, "INVALID_INPUT", field)
    assert expected_text in violation.description
    assert error.details() == f"{field}: {violation.description}"


def test_an_error_about_a_huge_name_stays_small_and_keeps_its_fix(stub):
    error = call_failing_rpc(stub, "ComputeInterval", make_request(method="endless", options={"é" * 100_000: "1"}))
    assert error.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert error.details().startswith("options.éé")
    assert error.details().endswith("Choose from: trace.")
    escaped_message, base64_details = 3 * len(error.details().encode()), 4 / 3 * rpc_status.from_call(error).ByteSize()
    assert escaped_message + base64_details < 7_000


@pytest.mark.parametrize("rpc", RPCS)
@pytest.mark.parametrize(
    ("method", "expected_text"), [("raising", "raised ZeroDivisionError"), ("growing", "the interval grew")]
)
def test_a_failing_plugin_is_named(stub, rpc, method, expected_text):
    error = call_failing_rpc(stub, rpc, make_request(method=method))
    assert error.code() == grpc.StatusCode.INTERNAL
    assert f"'{method}' (scripted-methods 1.0)" in error.details()
    assert expected_text in error.details()
    assert "Traceback" not in error.details()


@pytest.mark.parametrize("rpc", RPCS)
def test_a_plugin_that_exits_fails_only_its_own_call(stub, rpc):
    error = call_failing_rpc(stub, rpc, make_request(method="exiting"))
    assert error.code() == grpc.StatusCode.INTERNAL
    assert "SystemExit" in error.details()
    assert call_rpc(stub, rpc, make_request())[-1].settled


def test_a_stream_starts_before_any_work_and_ends_with_the_unary_answer(stub):
    first, *_, last = call_rpc(stub, "StreamInterval", make_request())
    (unary,) = call_rpc(stub, "ComputeInterval", make_request())
    assert (first.interval, first.stop_reason) == (pb.Interval(lower=-1, upper=1), pb.STOP_REASON_UNSPECIFIED)
    assert last.stop_reason == pb.STOP_REASON_SETTLED
    last.progress.seconds = unary.progress.seconds
    assert last == unary


@pytest.mark.parametrize("rpc", RPCS)
def test_a_timeout_gives_the_latest_interval_marked_as_cut_short(stub, rpc, trace):
    last = call_rpc(stub, rpc, make_request(method="endless", options=trace.options, timeout=0.05))[-1]
    assert (last.stop_reason, last.cut_short) == (pb.STOP_REASON_TIMEOUT, True)
    assert last.interval == pb.Interval(lower=-0.5, upper=0.5)


def test_a_third_party_plugin_is_listed_with_its_options(stub):
    plugins = {plugin.name: plugin for plugin in stub.ListCapabilities(pb.ListCapabilitiesRequest()).plugins}
    assert plugins["endless"].distribution == "scripted-methods"
    assert [(option.name, option.type) for option in plugins["endless"].options] == [("trace", "text")]
