import pytest
from google.rpc.code_pb2 import INTERNAL, RESOURCE_EXHAUSTED, UNAVAILABLE
from google.rpc.status_pb2 import Status

from stratci_sdk.errors import InputError, PluginError, StratciError
from stratci_sdk.executor import compute_final_update
from stratci_sdk.request import Request
from stratci_sdk.trial import Trial
from stratci_wire import batch
from stratci_wire.status import error_to_status, get_retry_seconds, make_queue_full_status, make_status

REQUEST = Request(Trial.from_counts([(8, 29, 3, 25)]), method="wald")


def test_a_result_survives_the_wire():
    update = compute_final_update(REQUEST)
    assert batch.result_from_message(batch.result_to_message("7", update)) == ("7", update)


@pytest.mark.parametrize(
    ("status", "expected"),
    [
        (error_to_status(InputError("too much", "effort")), InputError("too much", "effort")),
        (error_to_status(PluginError("it broke")), PluginError("it broke")),
        (make_status(UNAVAILABLE, "WORKER_LOST", "gone"), batch.ItemUnavailable("gone")),
        (make_status(INTERNAL, "A_LATER_REASON", "odd"), StratciError("odd")),
    ],
)
def test_an_error_keeps_its_kind_and_its_text(status, expected):
    _, error = batch.result_from_message(batch.result_to_message("7", status))
    assert (type(error), error.args) == (type(expected), expected.args)


def test_only_a_full_queue_has_a_retry_hint():
    assert get_retry_seconds(make_queue_full_status(1.25)) == 1.25
    assert get_retry_seconds(make_queue_full_status(0)) == 0
    assert get_retry_seconds(Status(code=RESOURCE_EXHAUSTED)) is None
