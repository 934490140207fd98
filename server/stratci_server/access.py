"""Authentication: TLS, client certificates and bearer tokens, from files that can be reloaded."""

import hashlib
import hmac
import logging
import re
import ssl
from pathlib import Path

import grpc

from stratci_sdk.errors import InputError
from stratci_server.logs import log_event
from stratci_server.settings import ServerSettings

_VALID_TOKEN = re.compile(rb"[!-~]+")  # the characters that metadata can carry


class AccessControl:
    def __init__(self, settings: ServerSettings) -> None:
        self._settings = settings
        self._tls, self._digests = _read_tls(settings), _read_token_digests(settings.token_file)
        self._tls_in_use = self._tls

    def reload_files(self) -> None:
        """Use new tokens for new RPCs, and new certificates for new connections, unless any file is invalid."""
        try:
            self._tls, self._digests = _read_tls(self._settings), _read_token_digests(self._settings.token_file)
        except (InputError, OSError) as error:  # it names a file, and never quotes one
            message = f"{error}; keeping the old tokens and certificates"
            log_event("reload", logging.ERROR, reloaded=False, message=message)
        else:
            log_event("reload", reloaded=True)

    def is_authorized(self, authorization: str) -> bool:
        """Return whether `authorization` has a valid token, in constant time: all the digests are compared."""
        if self._digests is None:
            return True
        scheme, _, token = authorization.partition(" ")
        digest_received = hashlib.sha256(token.strip().encode(errors="replace")).digest()
        matches = [hmac.compare_digest(digest_received, digest) for digest in self._digests]
        return scheme.lower() == "bearer" and any(matches)

    def make_credentials(self) -> grpc.ServerCredentials | None:
        if self._tls is None:
            return None
        is_mutual = self._settings.tls_client_ca is not None
        return grpc.dynamic_ssl_server_credentials(self._tls, self._fetch_changed_tls, is_mutual)  # type: ignore[arg-type]

    def _fetch_changed_tls(self) -> grpc.ServerCertificateConfiguration | None:
        """Return the new configuration, or None for no change. gRPC calls this before each handshake."""
        previous, current = self._tls_in_use, self._tls
        self._tls_in_use = current
        return None if current is previous else current


def _read_token_digests(path: Path | None) -> list[bytes] | None:
    """Return the SHA-256 digests of the tokens in `path`, which has one on each line."""
    if path is None:
        return None
    lines = [line.strip() for line in _read_file(path, "--token-file").removeprefix(b"\xef\xbb\xbf").splitlines()]
    for line_number, line in enumerate(lines, start=1):
        if line and not _VALID_TOKEN.fullmatch(line):
            raise InputError(f"line {line_number} of {path} must be one token: ASCII, with no spaces", "--token-file")
    if not any(lines):
        raise InputError(f"{path} holds no token; write one on each line", "--token-file")
    return [hashlib.sha256(line).digest() for line in lines if line]


def _read_tls(settings: ServerSettings) -> grpc.ServerCertificateConfiguration | None:
    cert, key, client_ca = settings.tls_cert, settings.tls_key, settings.tls_client_ca
    if not (cert or key or client_ca):
        return None
    if not (cert and key):
        raise InputError("TLS needs both --tls-cert and --tls-key")
    from stratci_wire.certificates import find_authority_errors, find_chain_error  # slow to import

    private_key, chain = _read_file(key, "--tls-key"), _read_file(cert, "--tls-cert")
    authorities = _read_file(client_ca, "--tls-client-ca") if client_ca else None
    if problem := find_chain_error(chain, "server"):
        raise InputError(f"no TLS handshake can work with {cert}: {problem}", "--tls-cert")
    _check_formats(cert, key, client_ca)
    problems = find_authority_errors(authorities or b"")
    if problems and all(problems):
        raise InputError(f"no TLS handshake can work with {client_ca}: {problems[0]}", "--tls-client-ca")
    for problem in filter(None, problems):
        log_event("authority", logging.WARNING, message=f"in {client_ca}, {problem}")
    return grpc.ssl_server_certificate_configuration([(private_key, chain)], authorities)


def _check_formats(cert: Path, key: Path, client_ca: Path | None) -> None:
    """Raise for a file that is not PEM, which gRPC would report only as a port that it cannot bind."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(cert, key, password="")  # with no password at all, OpenSSL would prompt for one
    except ssl.SSLError:
        raise InputError(f"{cert} and {key} are not a PEM certificate and its unencrypted key", "--tls-cert") from None
    try:
        if client_ca:
            context.load_verify_locations(client_ca)
    except ssl.SSLError:
        raise InputError(f"{client_ca} holds no PEM certificate", "--tls-client-ca") from None


def _read_file(path: Path, flag: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}", flag) from None
