"""Calls gRPC's standard health service."""

from dataclasses import replace
from typing import cast

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from stratci.errors import ServerUnavailable
from stratci.remote.channel import ChannelConfig
from stratci.remote.rpc_errors import convert_rpc_error

_TIMEOUT_SECONDS = 5


def check_health(config: ChannelConfig, tls_name: str | None = None) -> None:
    """Make one `Check` RPC, and raise unless the status is SERVING.

    A probe calls loopback, which a server's certificate seldom names. The certificate must then name `tls_name`.
    """
    server, request = f"the server at {config.address}", HealthCheckRequest(service="stratci.v1.InferenceService")
    # An attempt to connect must outlast the deadline, so that a frozen server always gets the same error.
    options = dict(config.options) | {"grpc.min_reconnect_backoff_ms": 2000 * _TIMEOUT_SECONDS}
    with replace(config, options=tuple(options.items())).open_channel(grpc, tls_name) as channel:
        check = channel.unary_unary(
            "/grpc.health.v1.Health/Check", HealthCheckRequest.SerializeToString, HealthCheckResponse.FromString
        )
        try:
            response = check(request, timeout=_TIMEOUT_SECONDS)
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
                raise ServerUnavailable(f"{server} did not answer in {_TIMEOUT_SECONDS} seconds") from None
            raise convert_rpc_error(cast(grpc.Call, error), config) from None
    if response.status != HealthCheckResponse.SERVING:
        raise ServerUnavailable(f"{server} is not serving: it is stopping, or no worker can start")
