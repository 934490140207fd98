"""The configuration of a gRPC channel, validated before any connection is made."""

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn, TypeAlias

import grpc

from stratci.readers.input_files import record_input_file
from stratci_sdk.errors import InputError
from stratci_wire import MAX_REQUEST_BYTES
from stratci_wire.address import Address

PemFile: TypeAlias = str | os.PathLike[str]

_DEFAULT_OPTIONS = (
    ("grpc.min_reconnect_backoff_ms", 5_000),  # despite its name, how long an attempt to connect may take
    ("grpc.initial_reconnect_backoff_ms", 200),  # notice soon that a server is back
    ("grpc.max_reconnect_backoff_ms", 1_000),
    ("grpc.use_local_subchannel_pool", 1),  # a new client does not inherit another's failure
    ("grpc.max_receive_message_length", 4 * MAX_REQUEST_BYTES),  # an update holds the whole request, and more
    # An RPC can be silent for an hour, so only keepalive pings distinguish a long search from an unreachable host.
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 20_000),  # what recent versions of gRPC use
    ("grpc.http2.max_pings_without_data", 0),
)


@dataclass(frozen=True)
class ChannelConfig:
    """The arguments of a gRPC channel, and the metadata of each RPC on it."""

    address: Address
    credentials: grpc.ChannelCredentials | None
    metadata: tuple[tuple[str, str], ...] = field(repr=False)
    options: tuple[tuple[str, int], ...] = field(default=_DEFAULT_OPTIONS, repr=False)

    def open_channel(self, api: ModuleType, tls_name: str | None = None) -> Any:
        """Return a channel of `api`, which is `grpc` or `grpc.aio`. `tls_name` overrides the certificate's host."""
        target = f"dns:///{self.address}"
        options: list[tuple[str, object]] = list(self.options)
        options.append(("grpc.enable_http_proxy", int(not self.address.is_loopback)))
        if tls_name:
            options.append(("grpc.ssl_target_name_override", tls_name))
        if self.credentials:
            return api.secure_channel(target, self.credentials, options)
        return api.insecure_channel(target, options)


def build_channel_config(
    address: str, *, tls: bool, ca: PemFile | None, cert: PemFile | None, key: PemFile | None, token: str | None
) -> ChannelConfig:
    server = Address.parse(address, "server")
    if not isinstance(tls, bool):
        raise InputError(f"must be True or False, not {tls!r}; an authority's file goes in `ca`", "tls")
    credentials = _load_credentials(ca, cert, key) if tls or (ca, cert, key) != (None, None, None) else None
    if token is None:
        return ChannelConfig(server, credentials, ())
    if not (isinstance(token, str) and re.fullmatch(r"[!-~]+", token.strip())):
        raise InputError("must be one word of printable ASCII", "token")
    if credentials is None and not server.is_loopback:
        raise InputError(f"is needed to send a token to {server}, since others could read it on the way", "tls")
    return ChannelConfig(server, credentials, (("authorization", f"Bearer {token.strip()}"),))


def _load_credentials(ca: PemFile | None, cert: PemFile | None, key: PemFile | None) -> grpc.ChannelCredentials:
    """Return credentials from the PEM files, which `ssl` checks first: gRPC would report a bad one as UNAVAILABLE."""
    if (cert is None) != (key is None):
        raise InputError("a client's certificate and its key go together; give both", "cert" if key else "key")
    credentials = grpc.ssl_channel_credentials(_read_pem(ca, "ca"), _read_pem(key, "key"), _read_pem(cert, "cert"))
    if chain := _read_pem(cert, "cert"):
        from stratci_wire.certificates import find_chain_error  # slow to import

        if problem := find_chain_error(chain, "client"):
            raise InputError(f"no TLS handshake can work with {cert}: {problem}", "cert")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    for name, path in (("ca", ca), ("cert", cert)):
        try:
            if path is not None:
                context.load_verify_locations(path)
        except ssl.SSLError:
            raise InputError(f"{path} holds no certificate in PEM format", name) from None
    try:
        if cert is not None:
            context.load_cert_chain(cert, key, password=_reject_passphrase)
    except ssl.SSLError:
        raise InputError(f"{key} is not the private key of {cert}, in PEM format", "key") from None
    return credentials


def _read_pem(path: PemFile | None, name: str) -> bytes | None:
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike) or "-----BEGIN" in str(path):
        raise InputError("must be the path of a PEM file", name)  # without the value, which may be a key
    record_input_file(path)
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}", name) from None


def _reject_passphrase() -> NoReturn:
    raise InputError("has a passphrase, which gRPC cannot use; remove it with `openssl pkey`", "key")
