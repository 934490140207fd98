"""Converts a failed RPC's status into the exception that the caller gets."""

import re
from contextlib import suppress

import grpc
from google.rpc.status_pb2 import Status
from grpc_status import rpc_status

from stratci.errors import AccessDenied
from stratci.remote.channel import ChannelConfig
from stratci.remote.retries import RetryableError
from stratci_sdk.errors import InputError, StratciError
from stratci_wire.status import error_from_status, get_retry_seconds

CLIENT_CLOSED = "this client is closed; use it, and read its streams, inside the `with` block"
STREAM_ENDED_EARLY = "the server ended the stream before its last update"

# gRPC reports a failed handshake as UNAVAILABLE, and only its text tells it from a server that is down.
_TLS_PROBLEMS = {
    "WRONG_VERSION_NUMBER": "it does not speak TLS; connect without TLS, or start it with --tls-cert and --tls-key",
    "(?i)hostname verification|is not in peer certificate": (
        "its certificate is for another host; use the name or address that the certificate states"
    ),
    "certificate has expired|certificate is not yet valid": "its certificate is out of date, or this clock is wrong",
    "CERTIFICATE_VERIFY_FAILED": (
        "its certificate is not from a trusted authority; give that authority's with --tls-ca (in Python, ca=)"
    ),
    "missing selected ALPN": "it does not offer HTTP/2, which gRPC needs; check the port, and any proxy",
    "ALERT_(CERTIFICATE|UNKNOWN_CA|BAD_CERTIFICATE)": (
        "it needs a client certificate that it trusts; give --tls-cert and --tls-key (in Python, cert= and key=)"
    ),
}
_CONNECTION_CLOSED = "(?i)failed to connect.*(socket closed|end of tcp stream|connection reset|broken pipe|handshake)"


def convert_rpc_error(call: grpc.Call, config: ChannelConfig) -> StratciError:
    """Return the exception for the failed `call`, which may also be an `AioRpcError`."""
    details, server = call.details() or "", f"the server at {config.address}"
    status = Status()
    with suppress(ValueError):  # a proxy changed the code or the message, so the rich status no longer applies
        status = rpc_status.from_call(call) or status
    if error := error_from_status(status):
        return error
    if (pushback_seconds := get_retry_seconds(status)) is not None:
        return RetryableError(f"{server} is busy ({details})", pushback_seconds)
    match call.code():
        case grpc.StatusCode.UNAVAILABLE:
            return _convert_unavailable(server, details, uses_tls=config.credentials is not None)
        case grpc.StatusCode.UNAUTHENTICATED if config.metadata:
            return AccessDenied(f"{server} does not accept this token (UNAUTHENTICATED)")
        case grpc.StatusCode.UNAUTHENTICATED:
            return AccessDenied(
                f"{server} needs a token (UNAUTHENTICATED); give --token-file or STRATCI_TOKEN (in Python, token=)"
            )
        case grpc.StatusCode.PERMISSION_DENIED:
            return AccessDenied(f"{server} does not allow this call (PERMISSION_DENIED: {details})")
        case grpc.StatusCode.RESOURCE_EXHAUSTED if re.search(r"(?i)server: received message larger", details):
            return InputError(f"the request is too large for {server} ({details})")
        case grpc.StatusCode.CANCELLED:  # the call crossed a stopping server's GOAWAY, or a full one evicted it
            return RetryableError(f"{server} cancelled the call ({details})")
        case code:
            return StratciError(f"{server} answered {code.name}: {details}")


def _convert_unavailable(server: str, details: str, *, uses_tls: bool) -> StratciError:
    for pattern, problem in _TLS_PROBLEMS.items():
        if uses_tls and re.search(pattern, details):
            return AccessDenied(f"the TLS handshake with {server} failed: {problem}")
    # A server that rejects a handshake closes the connection, as does a proxy whose server is restarting.
    if not re.search(_CONNECTION_CLOSED, details):
        question = "is `stratci serve` running?"
    elif uses_tls:
        question = "it hung up, so does it need a client certificate that it trusts (--tls-cert and --tls-key)?"
    else:
        question = "it hung up, so does it need TLS (--tls or --tls-ca)?"
    return RetryableError(f"{server} is unavailable; {question} ({details})")
