import socket
import subprocess

import grpc
import pytest
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from stratci.cli import main
from stratci_server import lifecycle
from tests.server.calls import RPCS, call_failing_rpc, get_code_and_reason, make_request, open_stub
from tests.server.certificates import make_certificates
from tests.server.running import start_server, wait_until

BEYOND_LOOPBACK = ["0.0.0.0:0", "[::]:0", "192.0.2.1:0", "localhost.example:0", "127.0.0.1.example:0"]
TLS, TOKENS, CLIENTS = "--tls-cert cert --tls-key key", "--token-file tokens", "--tls-client-ca ca"


class ChecksPassed(BaseException):
    pass


@pytest.fixture
def check_startup(monkeypatch, tmp_path, certificates, capsys):
    """Runs only the checks of `stratci serve`, and returns the error or None. Nothing can be opened."""

    def raise_checks_passed(*_, **__):
        raise ChecksPassed

    monkeypatch.setattr(lifecycle, "WorkerPool", raise_checks_passed)
    for module, name in ((grpc, "server"), (socket, "socket"), (socket, "getaddrinfo"), (subprocess, "Popen")):
        monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail("something was opened"))
    monkeypatch.setenv("GRPC_VERBOSITY", "NONE")
    monkeypatch.chdir(tmp_path)
    for name, path in (("cert", certificates.server_cert), ("key", certificates.server_key), ("ca", certificates.ca)):
        (tmp_path / name).write_bytes(path.read_bytes())
    for name, text in (("tokens", "secret\n"), ("blank", " \n\n"), ("spaced", "one\nBearer secret\n")):
        (tmp_path / name).write_text(text)

    def check_startup(flags):
        try:
            assert main(["serve", *flags.split()]) == 2
        except ChecksPassed:
            return None
        return capsys.readouterr().err

    return check_startup


@pytest.mark.parametrize("address", BEYOND_LOOPBACK)
def test_beyond_loopback_needs_both_tls_and_authentication_or_the_flag(check_startup, address):
    for insufficient in ("", TLS, TOKENS, "--insecure-metrics"):
        assert "add --insecure." in check_startup(f"--listen {address} {insufficient}")
    for sufficient in (f"{TLS} {TOKENS}", f"{TLS} {CLIENTS}", "--insecure"):
        assert check_startup(f"--listen {address} {sufficient}") is None


@pytest.mark.parametrize("address", BEYOND_LOOPBACK)
def test_metrics_beyond_loopback_need_their_own_flag(check_startup, address):
    assert "add --insecure-metrics." in check_startup(f"--metrics-listen {address} {TLS} {TOKENS} --insecure")
    assert check_startup(f"--metrics-listen {address} --insecure-metrics") is None


def test_the_guard_holds_for_the_environment_too(check_startup, monkeypatch):
    monkeypatch.setenv("STRATCI_LISTEN", "0.0.0.0:0")
    monkeypatch.setenv("STRATCI_INSECURE", "false")
    assert "not a loopback address" in check_startup("")
    assert check_startup("--listen 127.0.0.1:0") is None
    monkeypatch.setenv("STRATCI_INSECURE", "true")
    assert check_startup("") is None


@pytest.mark.parametrize("name", ["TOKEN_FILE", "TLS_CERT", "TLS_KEY", "TLS_CLIENT_CA"])
def test_an_empty_variable_does_not_turn_protection_off_in_silence(check_startup, monkeypatch, name):
    monkeypatch.setenv(f"STRATCI_{name}", "")
    assert f"STRATCI_{name} is set but empty" in check_startup("")


@pytest.mark.parametrize(
    ("flags", "expected_text"),
    [
        ("--tls-cert cert", "needs both"),
        (CLIENTS, "needs both"),
        ("--tls-cert ca --tls-key key", "not a PEM certificate and its unencrypted key"),
        ("--tls-cert cert --tls-key absent", "--tls-key: cannot read absent"),
        (f"{TLS} --tls-client-ca blank", "blank holds no PEM certificate"),
        ("--token-file blank", "holds no token"),
        ("--token-file spaced", "line 2 of spaced"),
        ("--workers 0", "--workers"),
        ("--queue -1", "--queue"),
        ("--max-effort nan", "not a finite number"),
        ("--metrics-listen 9090", "--metrics-listen: must be HOST:PORT"),
    ],
)
def test_a_bad_setting_is_named(check_startup, flags, expected_text):
    message = check_startup(flags)
    assert expected_text in message
    assert "secret" not in message


def make_credentials(certificates, identity=None):
    pair = (identity.client_key.read_bytes(), identity.client_cert.read_bytes()) if identity else ()
    return grpc.ssl_channel_credentials(certificates.ca.read_bytes(), *pair)


def test_tokens_guard_every_call_but_health(tmp_path, certificates):
    tokens = tmp_path / "tokens"
    tokens.write_bytes(b"\xef\xbb\xbffirst-secret\r\n\r\n second-secret \r\n")
    with (
        start_server(tmp_path, flags=[*certificates.tls_flags, "--token-file", tokens]) as server,
        open_stub(server.address, make_credentials(certificates)) as caller,
    ):
        assert caller.check_health() == "SERVING"
        for header in ("Bearer first-secret", "bearer second-secret"):
            assert caller.ComputeInterval(make_request(), metadata=[("authorization", header)]).settled
        for header in ("Bearer first-secre", "Bearer first-secret1", "Bearer ", "first-secret", "Basic first-secret"):
            with pytest.raises(grpc.RpcError) as wrong:
                caller.list_capabilities(metadata=[("authorization", header)])
            assert get_code_and_reason(wrong.value) == ("UNAUTHENTICATED", "BAD_TOKEN")
        for rpc in (*RPCS, "StreamBatch", "Simulate", "ListCapabilities"):
            with pytest.raises(grpc.RpcError, match="UNAUTHENTICATED"):
                caller.send_bytes(rpc, b"")
        with pytest.raises(grpc.RpcError, match="UNAUTHENTICATED"):
            ProtoReflectionDescriptorDatabase(caller.channel).get_services()
    assert "secre" not in server.log.read_text()


def test_mutual_tls_admits_only_certificates_of_its_authority(tmp_path, certificates, mutual_tls_server):
    untrusted = make_certificates(tmp_path)
    server, call_count = mutual_tls_server, len(mutual_tls_server.read_log("call"))
    for credentials in (None, make_credentials(certificates), make_credentials(certificates, untrusted)):
        with open_stub(server.address, credentials) as caller:
            assert call_failing_rpc(caller, "ComputeInterval", make_request()).code() == grpc.StatusCode.UNAVAILABLE
    with open_stub(server.address, make_credentials(certificates, certificates)) as caller:
        assert caller.ComputeInterval(make_request()).settled
    assert len(wait_until(lambda: server.read_log("call")[call_count:])) == 1


def test_a_request_cannot_name_code_to_load(stub):
    for fields in ({"method": "os:abort"}, {"missing": "os.abort"}, {"method": "spt", "options": {"statistic": "os"}}):
        assert "unknown " in call_failing_rpc(stub, "ComputeInterval", make_request(**fields)).details()
