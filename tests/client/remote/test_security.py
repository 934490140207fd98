"""TLS, client certificates and tokens, from Python and from the command line."""

import grpc
import pytest
import trustme

from stratci import AccessDenied, Client, InputError, ServerUnavailable, StratciError, Trial
from stratci.remote.batch import RemoteExecutor
from stratci_sdk.request import Request
from tests.server.running import start_server

TRIAL = Trial.from_counts([(8, 29, 3, 25)])
TOKEN = "a-token-for-these-tests-0123456789"


@pytest.fixture(scope="module")
def token_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("token") / "token"
    path.write_text(f"{TOKEN}\n")
    return path


@pytest.fixture(scope="module")
def with_tokens(tmp_path_factory, certificates, token_file):
    flags = [*certificates.tls_flags, "--token-file", token_file]
    with start_server(tmp_path_factory.mktemp("server"), flags=flags) as server:
        yield server.address


@pytest.fixture(scope="module")
def mutual(mutual_tls_server):
    return mutual_tls_server.address


@pytest.fixture
def no_channels(monkeypatch):
    """Records the target of each channel in place of making it."""
    targets = []
    for name in ("secure_channel", "insecure_channel"):
        monkeypatch.setattr(grpc, name, lambda target, *_: targets.append(target))
    monkeypatch.setattr("stratci.remote.client.InferenceServiceStub", lambda channel: None)
    return targets


def get_failure(address, **keywords):
    with Client(address, retry_seconds=0, **keywords) as client, pytest.raises(StratciError) as caught:
        client.capabilities()
    return caught.type, str(caught.value)


def test_every_call_carries_the_token(with_tokens, certificates):
    with Client(with_tokens, ca=certificates.ca, token=TOKEN) as client:
        assert client.capabilities().plugins
        assert client.interval(TRIAL, method="wald").settled
        assert list(client.stream(TRIAL, method="wald"))[-1].settled
        assert dict(RemoteExecutor(client).run([Request(TRIAL, "wald")]))[0].settled


@pytest.mark.parametrize(
    ("token", "expected_text"), [(None, "needs a token"), ("mistyped", "does not accept this token")]
)
def test_a_refused_token_is_not_a_reason_to_retry(with_tokens, certificates, token, expected_text):
    kind, message = get_failure(with_tokens, ca=certificates.ca, token=token)
    assert not issubclass(kind, ServerUnavailable)
    assert (kind, expected_text in message, "mistyped" in message) == (AccessDenied, True, False)


def test_a_failed_handshake_says_what_to_change(server_address, with_tokens, mutual, certificates):
    for (kind, message), expected, expected_text in [
        (get_failure(server_address, tls=True), AccessDenied, "does not speak TLS"),
        (get_failure(with_tokens, tls=True), AccessDenied, "not from a trusted authority"),
        (get_failure(with_tokens), ServerUnavailable, "does it need TLS"),
        (get_failure(mutual, ca=certificates.ca), StratciError, "a client certificate"),
    ]:
        assert expected_text in message
        assert issubclass(kind, expected)


def test_a_certificate_for_another_host_is_refused(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("other.example").private_key_and_cert_chain_pem.write_to_path(both := tmp_path / "both.pem")
    with start_server(tmp_path, flags=["--tls-cert", both, "--tls-key", both]) as server:
        kind, message = get_failure(server.address, ca=ca)
    assert "for another host" in message
    assert kind is AccessDenied


@pytest.mark.parametrize("address", ["server.example:50051", "192.0.2.1:50051", "localhost.example:1", "[::]:1"])
def test_no_token_goes_beyond_loopback_in_clear_text(no_channels, cli, token_file, address):
    with pytest.raises(InputError, match="tls: is needed to send a token"):
        Client(address, token=TOKEN)
    result = cli("plugins", "--server", address, "--token-file", token_file)
    assert (result.status, result.err.startswith("Error: --tls: is needed"), no_channels) == (2, True, [])
    Client(address, token=TOKEN, tls=True), Client("127.0.0.1:1", token=TOKEN)
    assert len(no_channels) == 2


def test_bad_settings_are_bad_input_and_show_no_secret(no_channels, certificates, token_file):
    cert, key = certificates.client_cert, certificates.client_key
    for keywords, expected_text in [
        ({"ca": token_file.with_name("absent")}, "ca: cannot read"),
        ({"ca": token_file}, "ca: .* holds no certificate"),
        ({"cert": cert}, "key: .* give both"),
        ({"key": key}, "cert: .* give both"),
        ({"cert": key, "key": cert}, "cert: .* holds no certificate"),
        ({"cert": cert, "key": certificates.server_key}, "key: .* is not the private key of"),
        ({"cert": cert, "key": key.read_text()}, "key: must be the path of a PEM file$"),
        ({"tls": "ca.pem"}, "tls: must be True or False"),
        ({"token": "two words"}, "token: must be one word of printable ASCII$"),
        ({"retry_seconds": -1}, "retry_seconds: must be"),
        ({"retry_seconds": float("nan")}, "retry_seconds: must be"),
    ]:
        with pytest.raises(InputError, match=expected_text):
            Client("127.0.0.1:1", **keywords)


def test_the_flags_reach_a_server(cli, counts, with_tokens, mutual, certificates, token_file):
    command = ["interval", counts, "--method=wald"]
    embedded = cli(*command).out
    command += ["--tls-ca", certificates.ca]
    client_flags = ["--tls-cert", certificates.client_cert, "--tls-key", certificates.client_key]
    assert cli(*command, "--server", mutual, *client_flags).out == embedded != ""
    assert cli(*command, "--server", with_tokens, "--token-file", token_file).out == embedded
    refused = cli(*command, "--server", with_tokens)
    assert (refused.status, "UNAUTHENTICATED" in refused.err) == (3, True)


def test_the_environment_reaches_a_server(cli, with_tokens, certificates, monkeypatch):
    monkeypatch.setenv("STRATCI_CLIENT_TLS_CA", str(certificates.ca))
    monkeypatch.setenv("STRATCI_TOKEN", "mistyped")
    monkeypatch.setenv("STRATCI_TLS_CERT", "meant for a server")
    assert cli("plugins").status == 0
    monkeypatch.setenv("STRATCI_SERVER", with_tokens)
    assert cli("plugins").status == 3
    monkeypatch.setenv("STRATCI_TOKEN", TOKEN)
    assert cli("plugins").status == 0


def test_bad_flags_are_named(cli, no_channels, counts):
    for flags, expected_text in [
        (["--retry-seconds", "10"], "--retry-seconds is about a server; add --server"),
        (["--server=127.0.0.1:1", "--retry-seconds=-1"], "--retry-seconds: must be"),
        (["--server=127.0.0.1:1", "--tls-ca", counts], "--tls-ca: "),
        (["--server=127.0.0.1:1", "--token-file", counts], "must hold one token"),
        (["--server=127.0.0.1:1", "--token-file", counts.parent], "--token-file: cannot read"),
    ]:
        result = cli("plugins", *flags)
        assert (result.status, expected_text in result.err) == (2, True), result.err
