"""`stratci health`."""

import click

from stratci.cli import flags


@click.command(short_help="Check that a server can work.")
@flags.add_connection_option(
    "server", default="127.0.0.1:50051", help="The server's address. The default is 127.0.0.1:50051."
)
@flags.add_connection_option("tls")
@flags.add_connection_option("tls_ca")
@flags.add_connection_option("tls_cert")
@flags.add_connection_option("tls_key")
@flags.add_connection_option(
    "tls_name", metavar="HOST", help="A name in the server's certificate, if not that of --server."
)
def health(
    server: str, tls: bool, tls_ca: str | None, tls_cert: str | None, tls_key: str | None, tls_name: str | None
) -> None:
    """Ask a server once whether it can work, and wait up to 5 seconds. The exit status is 0 only if it can.

    A busy server is healthy, and one that is stopping is not. No token is needed.

    Every flag is also an environment variable: --server is STRATCI_SERVER, and --tls-name is STRATCI_CLIENT_TLS_NAME.
    """
    from stratci.remote.channel import build_channel_config
    from stratci.remote.health import check_health

    config = build_channel_config(server, tls=tls or bool(tls_name), ca=tls_ca, cert=tls_cert, key=tls_key, token=None)
    check_health(config, tls_name)
    click.echo("Serving")
