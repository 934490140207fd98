"""A throwaway certificate authority, with a certificate for a server on loopback and one for a client."""

from dataclasses import dataclass, fields
from pathlib import Path


@dataclass(frozen=True)
class Certificates:
    ca: Path
    server_cert: Path
    server_key: Path
    client_cert: Path
    client_key: Path

    @property
    def tls_flags(self):
        return ["--tls-cert", self.server_cert, "--tls-key", self.server_key]

    @property
    def mutual_tls_flags(self):
        return [*self.tls_flags, "--tls-client-ca", self.ca]


def make_certificates(directory):
    import trustme

    paths = Certificates(*(directory / f"{field.name}.pem" for field in fields(Certificates)))
    authority = trustme.CA()
    authority.cert_pem.write_to_path(paths.ca)
    for issued, cert, key in (
        (authority.issue_cert("localhost", "127.0.0.1"), paths.server_cert, paths.server_key),
        (authority.issue_cert("client.example"), paths.client_cert, paths.client_key),
    ):
        issued.cert_chain_pems[0].write_to_path(cert)
        issued.private_key_pem.write_to_path(key)
    return paths
