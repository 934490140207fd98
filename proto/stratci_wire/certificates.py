"""Detects certificates that gRPC loads without an error, but with which every handshake then fails."""

import re
import warnings
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Literal

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, PublicKeyAlgorithmOID

_BLOCK = re.compile(rb"-----BEGIN [\w ]*CERTIFICATE-----.*?-----END [\w ]*CERTIFICATE-----", re.DOTALL)
_PURPOSES = {"server": ExtendedKeyUsageOID.SERVER_AUTH, "client": ExtendedKeyUsageOID.CLIENT_AUTH}
_CURVES = {"secp256r1": "P-256", "secp384r1": "P-384", "secp521r1": "P-521"}
_ALGORITHMS = {
    PublicKeyAlgorithmOID.DSA: "DSA",
    PublicKeyAlgorithmOID.ED25519: "Ed25519",
    PublicKeyAlgorithmOID.ED448: "Ed448",
    PublicKeyAlgorithmOID.RSASSA_PSS: "RSA-PSS",
}
# gRPC's BoringSSL verifies more kinds of signature on a certificate than it offers in a handshake.
_HANDSHAKE_KEYS = ("RSA", "P-256", "P-384")
_AUTHORITY_KEYS = (*_HANDSHAKE_KEYS, "P-521", "Ed25519", "secp224r1")
_MIN_RSA_BITS = 2048

Role = Literal["server", "client"]


def find_chain_error(pem: bytes, role: Role) -> str | None:
    """Return why the leaf of `pem` is unusable for `role`, or None. A peer may have other paths to the leaf."""
    certificate = next(_parse_certificates(pem), None)
    if certificate is None:
        return None
    if (kind := _describe_key(certificate)) not in _HANDSHAKE_KEYS:
        return f"its key is {kind}; use RSA of {_MIN_RSA_BITS} bits or more, or ECDSA with P-256 or P-384"
    error = _find_date_error(certificate) or _find_purpose_error(certificate, role)
    return error and f"it {error}"


def find_authority_errors(pem: bytes) -> list[str | None]:
    """Return, for each certificate in `pem`, why it can verify no client, or None."""
    errors = (certificate and _find_authority_error(certificate) for certificate in _parse_certificates(pem))
    return [f"certificate {number} {error}" if error else None for number, error in enumerate(errors, start=1)]


def _find_authority_error(certificate: x509.Certificate) -> str | None:
    if (kind := _describe_key(certificate)) not in _AUTHORITY_KEYS:
        return f"has a key that is {kind}, whose signatures gRPC cannot verify; use RSA, P-256 or P-384"
    return _find_date_error(certificate)


def _parse_certificates(pem: bytes) -> Iterator[x509.Certificate | None]:
    """Yield each certificate in `pem`, or None for one that this strict parser rejects but gRPC may accept."""
    for block in _BLOCK.findall(pem):
        try:
            with warnings.catch_warnings(action="ignore"):
                certificate = x509.load_pem_x509_certificate(block)
                len(certificate.extensions)  # they are parsed on first use
        except (ValueError, x509.InvalidVersion, x509.DuplicateExtension, x509.UnsupportedGeneralNameType):
            yield None
        else:
            yield certificate


def _describe_key(certificate: x509.Certificate) -> str:
    if name := _ALGORITHMS.get(certificate.public_key_algorithm_oid):
        return name
    try:
        key = certificate.public_key()
    except (UnsupportedAlgorithm, ValueError):
        key = None
    if isinstance(key, rsa.RSAPublicKey):
        return "RSA" if key.key_size >= _MIN_RSA_BITS else f"RSA of {key.key_size} bits"
    if isinstance(key, ec.EllipticCurvePublicKey):
        return _CURVES.get(key.curve.name, key.curve.name)
    return "of an unusual kind"


def _find_date_error(certificate: x509.Certificate) -> str | None:
    now, first, last = datetime.now(UTC), certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if now < first:
        return f"is not valid until {first:%Y-%m-%d %H:%M:%S} UTC"
    return f"expired on {last:%Y-%m-%d %H:%M:%S} UTC" if now > last else None


def _find_purpose_error(certificate: x509.Certificate, role: Role) -> str | None:
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.ExtendedKeyUsage) and _PURPOSES[role] not in extension.value:
            return f"is not for a {role}: its extended key usage lacks {role}Auth"
    return None
