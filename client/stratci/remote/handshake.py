"""Distinguishes a server that rejects this client from one that is restarting. gRPC reports both as UNAVAILABLE."""

import socket
import ssl
from contextlib import suppress

from stratci.errors import AccessDenied
from stratci.remote.channel import PemFile
from stratci_wire.address import Address

_TIMEOUT_SECONDS = 5


def diagnose_access_denial(server: str, tls: bool, cert: PemFile | None, key: PemFile | None) -> AccessDenied | None:
    """Try one TLS handshake with `server`, and return why it rejects this client, or None if that is not certain.

    The server is not verified, since it is sent nothing but the client's certificate, which is public.
    """
    address = Address.parse(server, "server")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.maximum_version = ssl.TLSVersion.TLSv1_2  # later ones verify the client only after the handshake
    context.set_alpn_protocols(["h2"])
    speaks_tls = is_accepted = False
    with suppress(OSError), socket.create_connection((address.host, address.port), _TIMEOUT_SECONDS) as connection:
        if cert is not None:
            context.load_cert_chain(cert, key)
        with context.wrap_socket(
            connection, server_hostname=address.host, do_handshake_on_connect=False
        ) as tls_connection:
            with suppress(ssl.SSLError, ConnectionError):
                tls_connection.do_handshake()
                is_accepted = True
            speaks_tls = tls_connection.cipher() is not None
    if speaks_tls and not tls:
        return AccessDenied(f"the server at {address} needs TLS; give --tls or --tls-ca")
    if speaks_tls and not is_accepted:
        return AccessDenied(
            f"the server at {address} needs a client certificate that it trusts; give --tls-cert and --tls-key"
        )
    return None
