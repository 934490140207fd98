"""The gRPC status for each kind of failure."""

import logging

from google.rpc.code_pb2 import CANCELLED, INTERNAL, NOT_FOUND, UNAUTHENTICATED, UNAVAILABLE
from google.rpc.status_pb2 import Status

from stratci_sdk.errors import InputError, PluginError
from stratci_server.logs import log_event
from stratci_server.pool.jobs import QueueFull, WorkerLost
from stratci_wire.status import error_to_status, make_queue_full_status, make_status

SHUTTING_DOWN = make_status(UNAVAILABLE, "SHUTTING_DOWN", "the server is stopping; retry")
BAD_TOKEN = make_status(
    UNAUTHENTICATED, "BAD_TOKEN", "the token is absent or wrong; send the metadata 'authorization: Bearer TOKEN'"
)
TOO_MANY_RPCS = make_queue_full_status(1)
EVICTED = make_status(CANCELLED, "DISPLACED", "the server was full, and this call was waiting for its caller")
UNKNOWN_SERVICE = make_status(NOT_FOUND, "UNKNOWN_SERVICE", "the server has no service of that name")


class StatusError(Exception):
    """Aborts an RPC with `status`."""

    def __init__(self, status: Status) -> None:
        self.status = status


def exception_to_status(error: Exception, request_id: str) -> Status:
    """Return the status for `error`. An unexpected one is logged under `request_id`, and its text is not sent."""
    match error:
        case StatusError():
            return error.status
        case InputError() | PluginError():
            return error_to_status(error)
        case QueueFull():
            return make_queue_full_status(error.retry_seconds)
        case WorkerLost():
            return make_status(UNAVAILABLE, "WORKER_LOST", str(error))
    log_event("fault", logging.ERROR, error, request_id=request_id)
    message = f"unexpected {type(error).__name__}; see request {request_id} in the server's log"
    return make_status(INTERNAL, "SERVER_FAULT", message)
