"""The conversion of a batch's responses."""

from google.rpc.code_pb2 import UNAVAILABLE
from google.rpc.status_pb2 import Status

from stratci_sdk.errors import InputError, PluginError, StratciError
from stratci_sdk.update import Update
from stratci_wire import convert
from stratci_wire import inference_pb2 as pb
from stratci_wire.responses import MAX_RESPONSE_BYTES, build_update_response
from stratci_wire.status import INVALID_INPUT, PLUGIN_FAILED, error_from_status, error_to_status, get_reason

_FRAMING_BYTES = 10  # the numbers and lengths of a response's two fields
_ERROR_BYTES = 1100  # the most that a shortened error takes
_CUT_TAG_LENGTH = 200


class ItemUnavailable(StratciError):
    """The item failed for a transient reason, and may be retried."""


def result_to_message(tag: str, outcome: Update | Status) -> pb.BatchResponse:
    """Return the response for `tag`. A failed `outcome` is the status with which a single call would end."""
    max_bytes = MAX_RESPONSE_BYTES - len(tag.encode()) - _FRAMING_BYTES
    if max_bytes < _ERROR_BYTES:
        problem = f"it is too long for an answer to repeat, so this one has only its first {_CUT_TAG_LENGTH} characters"
        tag, outcome = tag[:_CUT_TAG_LENGTH], error_to_status(InputError(problem, "tag"))
    if isinstance(outcome, Update):
        try:
            return pb.BatchResponse(tag=tag, update=build_update_response(outcome, max_bytes))
        except InputError as too_large:
            outcome = error_to_status(too_large)
    error = pb.BatchError(code=outcome.code, reason=get_reason(outcome), message=outcome.message)
    if isinstance(cause := error_from_status(outcome), InputError):
        error.field, error.message = cause.field, cause.problem
    return pb.BatchResponse(tag=tag, error=error)


def result_from_message(message: pb.BatchResponse) -> tuple[str, Update | StratciError]:
    if message.HasField("update"):
        return message.tag, convert.update_from_message(message.update)
    return message.tag, _error_from_message(message.error)


def _error_from_message(error: pb.BatchError) -> StratciError:
    if error.reason == INVALID_INPUT:
        return InputError(error.message, error.field)
    if error.reason == PLUGIN_FAILED:
        return PluginError(error.message)
    if error.code == UNAVAILABLE:
        return ItemUnavailable(error.message)
    return StratciError(error.message or "the server's answer has neither a result nor an error")
