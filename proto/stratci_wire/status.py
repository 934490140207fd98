"""The conversion between the SDK's exceptions and gRPC statuses with standard details."""

from typing import TypeVar

from google.protobuf.message import Message
from google.rpc.code_pb2 import INTERNAL, INVALID_ARGUMENT, RESOURCE_EXHAUSTED
from google.rpc.error_details_pb2 import BadRequest, ErrorInfo, RetryInfo
from google.rpc.status_pb2 import Status

from stratci_sdk.errors import InputError, PluginError

INVALID_INPUT = "INVALID_INPUT"
PLUGIN_FAILED = "PLUGIN_FAILED"
QUEUE_FULL = "QUEUE_FULL"

_Detail = TypeVar("_Detail", bound=Message)

# A client may drop a status of over 8 kB. The text goes three times and is escaped, which can multiply it by six.
_MAX_FIELD_BYTES = 200
_MAX_PROBLEM_BYTES = 800


def error_to_status(error: InputError | PluginError) -> Status:
    if isinstance(error, PluginError):
        return make_status(INTERNAL, PLUGIN_FAILED, str(error))
    problem = truncate_middle(error.problem, _MAX_PROBLEM_BYTES)
    error = InputError(problem, truncate_middle(error.field, _MAX_FIELD_BYTES))
    violation = BadRequest.FieldViolation(field=error.field, description=error.problem)
    return _pack_status(INVALID_ARGUMENT, INVALID_INPUT, str(error), BadRequest(field_violations=[violation]))


def error_from_status(status: Status) -> InputError | PluginError | None:
    """Return the exception that `error_to_status` was given, or None for any other status."""
    if (bad_request := _unpack_detail(status, BadRequest())) and bad_request.field_violations:
        violation = bad_request.field_violations[0]
        return InputError(violation.description, violation.field)
    return PluginError(status.message) if get_reason(status) == PLUGIN_FAILED else None


def make_queue_full_status(seconds: float) -> Status:
    hint = RetryInfo()
    hint.retry_delay.FromMilliseconds(round(1000 * seconds))
    return _pack_status(RESOURCE_EXHAUSTED, QUEUE_FULL, f"the server's queue is full; retry in {seconds:.2g} s", hint)


def get_retry_seconds(status: Status) -> float | None:
    """Return the retry delay in a `status` for a full queue, or None for any other status."""
    hint = _unpack_detail(status, RetryInfo())
    return hint.retry_delay.ToMilliseconds() / 1000 if hint and get_reason(status) == QUEUE_FULL else None


def make_status(code: int, reason: str, message: str) -> Status:
    return _pack_status(code, reason, truncate_middle(message, _MAX_PROBLEM_BYTES))


def get_reason(status: Status) -> str:
    """Return the reason in the `ErrorInfo` of `status`, or an empty string."""
    info = _unpack_detail(status, ErrorInfo())
    return info.reason if info else ""


def _pack_status(code: int, reason: str, message: str, *details: Message) -> Status:
    status = Status(code=code, message=message)
    for detail in (*details, ErrorInfo(reason=reason, domain="stratci")):
        status.details.add().Pack(detail)
    return status


def _unpack_detail(status: Status, blank: _Detail) -> _Detail | None:
    return blank if any(detail.Unpack(blank) for detail in status.details) else None


def truncate_middle(text: str, max_bytes: int) -> str:
    """Cut `text` to `max_bytes` in the middle, since a message starts with the cause and ends with the fix."""
    encoded = text.encode(errors="backslashreplace")
    if len(encoded) > max_bytes:
        half = (max_bytes - 3) // 2
        encoded = encoded[:half] + b"..." + encoded[-half:]
    return encoded.decode(errors="ignore")
