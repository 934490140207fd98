"""`stratci health`. tests/packaging/test_deployment.py runs it with TLS and tokens, as the examples do."""

import signal
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from tests.server.running import start_server


def test_a_server_is_healthy_and_a_closed_port_is_not(cli, server_address, refusing_address):
    result = cli("health", "--server", server_address)
    assert (result.status, result.out, result.err) == (0, "Serving\n", "")
    result = cli("health", "--server", refusing_address)
    assert (result.status, result.out, "is unavailable" in result.err) == (3, "", True)


def test_a_server_that_says_it_cannot_work_is_unhealthy(cli):
    server, service = grpc.server(ThreadPoolExecutor(1)), health.HealthServicer()
    service.set("stratci.v1.InferenceService", health_pb2.HealthCheckResponse.NOT_SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(service, server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        result = cli("health", f"--server=127.0.0.1:{port}")
    finally:
        server.stop(None)
    assert (result.status, "is not serving" in result.err) == (3, True)


@pytest.mark.slow
def test_it_shows_a_client_certificate_and_gives_up_on_a_frozen_server(cli, certificates, tmp_path):
    with start_server(tmp_path, flags=certificates.mutual_tls_flags) as server:
        command = ["health", "--server", server.address, "--tls-ca", certificates.ca]
        assert cli(*command).status == 3
        command += ["--tls-cert", certificates.client_cert, "--tls-key", certificates.client_key]
        assert cli(*command).status == 0
        server.process.send_signal(signal.SIGSTOP)
        try:
            result = cli(*command)
        finally:
            server.process.send_signal(signal.SIGCONT)
    assert (result.status, "did not answer" in result.err) == (3, True)
