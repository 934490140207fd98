"""Which certificates are refused, checked against real handshakes, and reloading on SIGHUP."""

import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple
from datetime import UTC, datetime, timedelta

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID

from stratci import Client, InputError
from stratci_wire.certificates import find_authority_errors, find_chain_error
from tests.server.calls import call_failing_rpc, get_code_and_reason, make_request, open_stub
from tests.server.certificates import make_certificates
from tests.server.running import install_scripted_methods, start_server, wait_until
from tests.server.test_security import check_startup, make_credentials  # noqa: F401

KEYS = {
    "RSA": lambda: rsa.generate_private_key(65537, 2048),
    "P-256": lambda: ec.generate_private_key(ec.SECP256R1()),
    "P-384": lambda: ec.generate_private_key(ec.SECP384R1()),
    "P-521": lambda: ec.generate_private_key(ec.SECP521R1()),
    "secp224r1": lambda: ec.generate_private_key(ec.SECP224R1()),
    "secp256k1": lambda: ec.generate_private_key(ec.SECP256K1()),
    "brainpoolP256r1": lambda: ec.generate_private_key(ec.BrainpoolP256R1()),
    "Ed25519": ed25519.Ed25519PrivateKey.generate,
    "Ed448": ed448.Ed448PrivateKey.generate,
}
VARIANTS = {
    **{kind: {"kind": kind} for kind in KEYS},
    "expired on": {"days": (-2, -1)},
    "not valid until": {"days": (1, 2)},
    "extended key usage": {"purpose": ExtendedKeyUsageOID.CODE_SIGNING},
}


class Identity:
    """An authority, or with an `issuer` a certificate for loopback."""

    def __init__(self, issuer=None, kind="P-256", days=(-1, 1), purpose=None):
        self.private = KEYS[kind]()
        self.name = x509.Name.from_rfc4514_string(f"CN={x509.random_serial_number()}")
        signer, (first, last) = issuer or self, (datetime.now(UTC) + timedelta(day) for day in days)
        builder = x509.CertificateBuilder(signer.name, self.name, self.private.public_key(), 1, first, last)
        builder = builder.add_extension(x509.BasicConstraints(issuer is None, None), critical=True)
        builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), critical=False)
        if purpose:
            builder = builder.add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
        is_edwards = isinstance(signer.private, ed25519.Ed25519PrivateKey | ed448.Ed448PrivateKey)
        self.cert = builder.sign(signer.private, None if is_edwards else hashes.SHA256()).public_bytes(Encoding.PEM)
        self.key = self.private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())


def try_handshake(server_ca, server, client_ca, client):
    """Return whether an RPC reaches a plain gRPC server, without stratci's checks."""
    plain_server = grpc.server(ThreadPoolExecutor(1))
    try:
        credentials = grpc.ssl_server_credentials([(server.key, server.cert)], client_ca.cert, True)
        port = plain_server.add_secure_port("127.0.0.1:0", credentials)
    except RuntimeError:
        return False
    plain_server.start()
    try:
        credentials = grpc.ssl_channel_credentials(server_ca.cert, client.key, client.cert)
        with open_stub(f"127.0.0.1:{port}", credentials, [("grpc.ssl_target_name_override", "localhost")]) as caller:
            return call_failing_rpc(caller, "ComputeInterval", make_request()).code() == grpc.StatusCode.UNIMPLEMENTED
    finally:
        plain_server.stop(None).wait()


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("role", ["server", "client", "authority"])
def test_a_certificate_has_an_error_exactly_when_a_real_handshake_fails(role, variant):
    settings = {name: VARIANTS[variant] if name == role else {} for name in ("server", "client", "authority")}
    server_ca, client_ca = Identity(), Identity(**settings["authority"])
    server, client = Identity(server_ca, **settings["server"]), Identity(client_ca, **settings["client"])
    errors = (
        find_chain_error(server.cert, "server"),
        find_chain_error(client.cert, "client"),
        *find_authority_errors(client_ca.cert),
    )
    named = [variant in error for error in errors if error]
    assert named == ([] if try_handshake(server_ca, server, client_ca, client) else [True])


@pytest.mark.parametrize("variant", ["Ed25519", "P-521", "expired on"])
def test_the_server_and_the_client_refuse_such_a_certificate_at_once(check_startup, tmp_path, variant):  # noqa: F811
    identity = Identity(Identity(), **VARIANTS[variant])
    (tmp_path / "cert").write_bytes(identity.cert)
    (tmp_path / "key").write_bytes(identity.key)
    message = check_startup("--tls-cert cert --tls-key key")
    assert "--tls-cert: no TLS handshake can work with cert" in message
    assert variant in message
    with pytest.raises(InputError, match=variant):
        Client("127.0.0.1:1", cert="cert", key="key")


def test_unusable_authorities_are_refused_if_alone_and_otherwise_logged(check_startup, tmp_path, capsys):  # noqa: F811
    flags, unusable = "--tls-cert cert --tls-key key --tls-client-ca ca", Identity(kind="Ed448").cert
    (tmp_path / "ca").write_bytes(unusable)
    assert "--tls-client-ca: no TLS handshake can work with ca: certificate 1 has a key that is Ed448" in check_startup(
        flags
    )
    (tmp_path / "ca").write_bytes(Identity().cert + unusable)
    assert check_startup(flags) is None
    assert "in ca, certificate 2 has a key that is Ed448" in capsys.readouterr().err


@pytest.mark.slow
def test_sighup_replaces_all_the_files_or_none_and_drops_no_call(tmp_path):
    for name in ("live", "old", "new"):
        (tmp_path / name).mkdir()
    live, old, new = (make_certificates(tmp_path / name) for name in ("live", "old", "new"))
    tokens, gate = tmp_path / "tokens", tmp_path / "gate"

    def install_files(certificates, token):
        for source, target in zip(astuple(certificates), astuple(live), strict=True):
            shutil.copy(source, target)
        tokens.write_text(token)

    def reload_files():
        before = len(server.read_log("reload"))
        server.process.send_signal(signal.SIGHUP)
        return wait_until(lambda: server.read_log("reload")[before:])[0]

    def get_status_code(authority, identity, token):
        with open_stub(server.address, make_credentials(authority, identity)) as new_stub:
            future = new_stub.ComputeInterval.future(make_request(), metadata=[("authorization", f"Bearer {token}")])
            return future.code().name

    install_files(old, "old-secret")
    install_scripted_methods(tmp_path)
    gate.write_text("x")
    with (
        start_server(tmp_path, workers=2, flags=[*live.mutual_tls_flags, "--token-file", tokens]) as server,
        open_stub(server.address, make_credentials(old, old)) as caller,
    ):
        old_token = [("authorization", "Bearer old-secret")]
        open_call = caller.StreamInterval(
            make_request(method="staged", options={"gate": str(gate)}), metadata=old_token
        )
        next(open_call)

        for corrupt_file, expected_text in [
            (lambda: tokens.write_text("two secret words"), "--token-file: line 1"),
            (lambda: shutil.copy(old.server_key, live.server_key), "not a PEM certificate and its unencrypted key"),
            (lambda: live.server_cert.write_bytes(Identity(kind="Ed25519").cert), "its key is Ed25519"),
            (live.ca.unlink, "--tls-client-ca: cannot read"),
        ]:
            install_files(new, "new-secret")
            corrupt_file()
            record = reload_files()
            assert (record["level"], record["reloaded"]) == ("error", False)
            assert expected_text in record["message"]
            assert (get_status_code(old, old, "old-secret"), get_status_code(old, old, "new-secret")) == (
                "OK",
                "UNAUTHENTICATED",
            )

        install_files(new, "new-secret")
        assert reload_files()["reloaded"]
        assert (get_status_code(new, new, "new-secret"), get_status_code(new, new, "old-secret")) == (
            "OK",
            "UNAUTHENTICATED",
        )
        for authority, identity in ((old, new), (new, old), (new, None)):
            assert get_status_code(authority, identity, "new-secret") == "UNAVAILABLE"
        revoked = caller.ComputeInterval.future(make_request(), metadata=old_token)
        assert get_code_and_reason(revoked) == ("UNAUTHENTICATED", "BAD_TOKEN")
        gate.write_text("xxxx")
        assert list(open_call)[-1].settled
    assert "secret" not in server.log.read_text()
