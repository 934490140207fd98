"""The log and the metrics."""

import json
import logging
import re

import pytest
from google.rpc.code_pb2 import INTERNAL

from stratci_server.logs import log_as_json
from stratci_server.statuses import exception_to_status
from stratci_wire import inference_pb2 as pb
from tests.server.calls import call_failing_rpc, make_request
from tests.server.running import wait_until


def wait_for_record(server, request_id):
    (record,) = wait_until(lambda: [record for record in server.read_log("call") if record["request_id"] == request_id])
    return record


@pytest.mark.parametrize(("effort", "code", "reason"), [(1, "OK", None), (3, "INVALID_ARGUMENT", "INVALID_INPUT")])
def test_a_call_is_logged_and_counted_under_the_callers_id(small_server, small_stub, effort, code, reason):
    counter = f'stratci_calls_total{{code="{code}",rpc="ComputeInterval"}}'
    before, name = small_server.get_metric(counter), f"run-7.{code}"
    call = small_stub.ComputeInterval.future(make_request(effort=effort), metadata=[("x-request-id", name)])
    assert dict(call.trailing_metadata())["x-request-id"] == name
    record = wait_for_record(small_server, name)
    assert (record["rpc"], record["code"], record["reason"]) == ("ComputeInterval", code, reason)
    assert small_server.get_metric(counter) == before + 1


@pytest.mark.parametrize("request_id", ["", "x" * 65, 'a "quoted" name'])
def test_an_unusable_id_is_replaced(small_server, small_stub, request_id):
    call = small_stub.ComputeInterval.future(make_request(), metadata=[("x-request-id", request_id)])
    assigned_id = dict(call.trailing_metadata())["x-request-id"]
    assert re.fullmatch("[0-9a-f]{16}", assigned_id)
    assert wait_for_record(small_server, assigned_id)["method"] == "wald"


def test_an_abandoned_call_is_logged_as_such(small_server, small_stub, trace):
    endless = make_request(method="endless", options=trace.options)
    call = small_stub.StreamInterval(endless, metadata=[("x-request-id", "left")])
    next(call)
    call.cancel()
    assert wait_for_record(small_server, "left")["code"] == "CANCELLED"
    small_stub.ComputeInterval.future(endless, timeout=0.5, metadata=[("x-request-id", "late")]).exception()
    assert wait_for_record(small_server, "late")["code"] == "DEADLINE_EXCEEDED"


def test_nothing_of_a_request_reaches_the_log_or_the_metrics(small_server, small_stub):
    failing = [
        make_request([(987654321, 5, 1, 5)]),
        make_request(label="PRIVATE"),
        make_request(method="PRIVATE"),
        make_request(missing="PRIVATE"),
        make_request(options={"PRIVATE": "1"}),
        make_request(method="spt", options={"draws": "PRIVATE"}),
        make_request(method="endless", options={"trace": "/PRIVATE/absent"}),  # the plugin's exception quotes it
    ]
    for message in failing:
        assert re.search("PRIVATE|987654321", call_failing_rpc(small_stub, "ComputeInterval", message).details())
    items = [
        pb.BatchRequest(tag="PRIVATE", request=message)
        for message in (*failing, make_request([(1, 5, 1, 5)], label="PRIVATE"))
    ]
    before = small_server.get_metric('stratci_batch_items_total{code="INTERNAL"}')
    assert len(list(small_stub.StreamBatch(iter(items), metadata=[("authorization", "Bearer PRIVATE")]))) == len(items)
    assert small_server.get_metric('stratci_batch_items_total{code="INTERNAL"}') == before + 1
    assert small_server.read_log("item")
    assert not re.search("PRIVATE|987654321", small_server.log.read_text())
    assert "PRIVATE" not in small_server.fetch_metrics()


def test_an_exception_in_the_server_or_a_library_is_located_but_not_quoted(capsys):
    with log_as_json():
        try:
            raise KeyError("PRIVATE")
        except KeyError as error:
            status = exception_to_status(error, "run-8")
            logging.getLogger("grpc._server").exception(f"Exception calling application: {error}")
    assert (status.code, status.message) == (INTERNAL, "unexpected KeyError; see request run-8 in the server's log")
    written = capsys.readouterr().err
    server_record, library_record = map(json.loads, written.splitlines())
    assert (server_record["request_id"], server_record["error"], library_record["event"]) == (
        "run-8",
        "KeyError",
        "library",
    )
    assert server_record["where"][0].startswith("test_observability.py:")
    assert "PRIVATE" not in written
