"""`stratci proto`: the service's definition, for those who have no checkout."""

from pathlib import Path

import click


@click.command(short_help="Print the .proto file, for clients in other languages.")
def proto() -> None:
    """Print the .proto file, from which to build a client in any language.

    For example: stratci proto > inference.proto
    """
    click.echo(_find_proto_file().read_bytes(), nl=False)


def _find_proto_file() -> Path:
    import stratci_wire

    # A wheel has the file inside the package. An editable install has only the checkout's.
    package = Path(stratci_wire.__file__).parent
    packaged = package / "inference.proto"
    return packaged if packaged.exists() else package.parent / "stratci" / "v1" / "inference.proto"
