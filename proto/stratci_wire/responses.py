"""Keeps each of a server's responses within what a gRPC client reads by default.

A response repeats its request, so a request that is within the limit can have a response that is not.
"""

from stratci_sdk.errors import InputError
from stratci_sdk.update import Update
from stratci_wire import convert
from stratci_wire import inference_pb2 as pb
from stratci_wire.status import truncate_middle

MAX_RESPONSE_BYTES = 4 * 2**20
_MAX_TEXT_BYTES = 2000
_SUMMARY_BYTES = 2 * _MAX_TEXT_BYTES

_CAUSE = f"so that this answer is within the {MAX_RESPONSE_BYTES:,} bytes that a gRPC client reads by default"
_NOTICES_SHORTENED = pb.Notice(code="notices-shortened", message=f"Long notices are cut in the middle, {_CAUSE}.")
_LABELS_LEFT_OUT = pb.Notice(
    code="labels-left-out",
    message=f"The copy of the request has no labels, {_CAUSE}. Its strata are in the order in which they were sent.",
)


def build_update_response(update: Update, max_bytes: int = MAX_RESPONSE_BYTES) -> pb.Update:
    """Convert `update`, cutting notices and labels to fit `max_bytes`. Raises `InputError` if it cannot fit."""
    response = convert.update_to_message(update)
    if response.ByteSize() <= max_bytes:
        return response
    if long_notices := [notice for notice in response.notices if notice.ByteSize() > _MAX_TEXT_BYTES]:
        for notice in long_notices:
            notice.message = truncate_middle(notice.message, _MAX_TEXT_BYTES)
        response.notices.append(_NOTICES_SHORTENED)
    if response.ByteSize() > max_bytes and any(stratum.label for stratum in update.request.trial.strata):
        for stratum in response.request.trial.strata:
            stratum.ClearField("label")
        response.notices.append(_LABELS_LEFT_OUT)
    _check_size(response.ByteSize() + MAX_RESPONSE_BYTES - max_bytes)
    return response


def check_summary_size(first: pb.SimulateResponse) -> None:
    """Reject, before any work, a simulation whose responses after `first` might not fit."""
    _check_size(first.ByteSize() + _SUMMARY_BYTES * len(first.request.settings))


def fit_simulation_response(response: pb.SimulateResponse) -> pb.SimulateResponse:
    if response.ByteSize() > MAX_RESPONSE_BYTES:
        for summary in response.summaries:
            if (reason := truncate_middle(summary.refusal_reason, _MAX_TEXT_BYTES)) != summary.refusal_reason:
                summary.refusal_reason = reason
                summary.notices.add(code="reason-shortened", message=f"The reason is cut in the middle, {_CAUSE}.")
        _check_size(response.ByteSize())
    return response


def _check_size(size: int) -> None:
    if size > MAX_RESPONSE_BYTES:
        raise InputError(
            f"the answer repeats the request, and needs {size:,} bytes, which is over the {MAX_RESPONSE_BYTES:,} that "
            "a gRPC client reads by default; shorten the options, or a batch's tag",
            "request",
        )
