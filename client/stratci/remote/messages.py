"""Encodes a request for a server, and decodes its responses."""

from collections.abc import Iterator
from contextlib import contextmanager

from stratci.remote.labels import AnonymizedRequest
from stratci_sdk.errors import InputError, StratciError
from stratci_sdk.update import Update
from stratci_wire import MAX_REQUEST_BYTES, convert
from stratci_wire import inference_pb2 as pb


def encode_request(anonymized: AnonymizedRequest) -> pb.IntervalRequest:
    """Return the request's message. Every RPC encodes through this function, so none can send labels."""
    message = convert.request_to_message(anonymized.request)
    if (size := message.ByteSize()) > MAX_REQUEST_BYTES:
        raise InputError(f"a request of {size:,} bytes is over the limit of {MAX_REQUEST_BYTES:,}; shorten its options")
    return message


def decode_update(anonymized: AnonymizedRequest, response: pb.Update) -> Update:
    with wrap_decode_errors():
        return anonymized.restore_update(convert.update_from_message(response))


@contextmanager
def wrap_decode_errors() -> Iterator[None]:
    """Report an invalid response as the server's error, not as the caller's `InputError`."""
    try:
        yield
    except InputError as error:
        raise StratciError(f"cannot read the server's answer: {error}") from None
