"""Builds unchecked requests, and makes calls that should fail."""

from contextlib import contextmanager

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_status import rpc_status

from stratci_sdk.trial import COUNT_FIELDS
from stratci_wire import inference_pb2 as pb
from stratci_wire.inference_pb2_grpc import InferenceServiceStub
from stratci_wire.status import get_reason
from tests.server.running import TIMEOUT_SECONDS

CASE_STUDY = [(8, 29, 3, 25), (8, 22, 2, 26)]
RPCS = ["ComputeInterval", "StreamInterval"]


def make_request(rows=CASE_STUDY, label="", method="wald", **fields):
    strata = [pb.Stratum(label=label, **dict(zip(COUNT_FIELDS, row, strict=False))) for row in rows]
    return pb.IntervalRequest(trial=pb.Trial(strata=strata), method=method, **fields)


def call_rpc(stub, rpc, message, deadline=TIMEOUT_SECONDS):
    response = getattr(stub, rpc)(message, timeout=deadline)
    return list(response) if rpc == "StreamInterval" else [response]


def call_failing_rpc(stub, rpc, message, deadline=TIMEOUT_SECONDS):
    with pytest.raises(grpc.RpcError) as caught:
        call_rpc(stub, rpc, message, deadline)
    return caught.value


def get_code_and_reason(error):
    return error.code().name, get_reason(rpc_status.from_call(error))


class RawStub(InferenceServiceStub):
    """The generated stub, as a client in another language has it, without the Python client's checks."""

    def __init__(self, channel):
        super().__init__(channel)
        self.channel = channel

    def check_health(self, service=""):
        health_request = health_pb2.HealthCheckRequest(service=service)
        response = health_pb2_grpc.HealthStub(self.channel).Check(health_request, timeout=TIMEOUT_SECONDS)
        return response.ServingStatus.Name(response.status)

    def list_capabilities(self, **settings):
        return self.ListCapabilities(pb.ListCapabilitiesRequest(), timeout=TIMEOUT_SECONDS, **settings)

    def send_bytes(self, rpc, *messages):
        """Return the responses, as bytes, to messages that need not be valid."""
        call = self.channel.stream_stream(f"/stratci.v1.InferenceService/{rpc}")
        return list(call(iter(messages), timeout=TIMEOUT_SECONDS))


@contextmanager
def open_stub(address, credentials=None, options=()):
    options = [
        ("grpc.enable_http_proxy", 0),
        ("grpc.http2.bdp_probe", 0),  # keeps the buffer small, so that a slow reader is soon felt
        ("grpc.use_local_subchannel_pool", 1),
        *options,
    ]
    with (
        grpc.secure_channel(address, credentials, options) if credentials else grpc.insecure_channel(address, options)
    ) as channel:
        yield RawStub(channel)
