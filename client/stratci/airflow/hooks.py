"""Turns an Airflow connection into a `stratci.Client`."""

from __future__ import annotations

import json
from typing import Any

import stratci
from stratci.airflow.rendered import parse_number, parse_switch
from stratci.airflow.versions import AirflowNotFoundException, BaseHook

_DEFAULT_PORT = 50051
_EXTRAS = ("tls", "ca", "cert", "key", "retry_seconds")


class StratciHook(BaseHook):
    """The connection's host and port name a `stratci serve`, and its password is the token.

    The default port is 50051, and a token beyond loopback needs TLS. The connection's extras are the other keywords of
    `stratci.Client`: `tls`, `ca`, `cert`, `key` and `retry_seconds`. Any other name is an error. Paths are on the
    machine that runs the task.

    Airflow retries every error that a task of your own lets through, not only an unavailable server.

    ```python
    with StratciHook("stratci_default").get_conn() as client:
        result = client.interval(trial)
    ```
    """

    conn_name_attr = "conn_id"
    default_conn_name = "stratci_default"
    conn_type = "stratci"
    hook_name = "stratci"

    def __init__(self, conn_id: str = default_conn_name, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.conn_id = conn_id

    def get_conn(self) -> stratci.Client:
        """Return a new client, for use in a `with` block. An invalid connection raises `InputError`."""
        return self._create_client()

    def test_connection(self) -> tuple[bool, str]:
        """Make one call that needs the credentials, without retries, if `[core] test_connection` allows it."""
        try:
            with self._create_client(retry_seconds=0) as client:
                return True, f"Reached stratci {client.capabilities().version}"
        except stratci.StratciError as error:
            return False, str(error)

    def _create_client(self, **overrides: Any) -> stratci.Client:
        try:
            connection = self.get_connection(self.conn_id)
        except AirflowNotFoundException:
            raise stratci.InputError(f"Airflow has no connection {self.conn_id!r}; add one of type stratci") from None
        try:
            address = _format_address(connection.host, connection.port)
            keywords = _parse_extras(connection.extra) | overrides
            return stratci.Client(address, token=connection.password or None, **keywords)
        except stratci.InputError as error:
            raise stratci.InputError(f"connection {self.conn_id!r}: {error}") from None


def _format_address(host: str | None, port: int | None) -> str:
    if not host or host.count(":") == 1:
        raise stratci.InputError("give the server's name or address alone, with no scheme or port", "host")
    is_bare_ipv6 = ":" in host and not host.startswith("[")
    return f"{f'[{host}]' if is_bare_ipv6 else host}:{port or _DEFAULT_PORT}"


def _parse_extras(text: str | None) -> dict[str, Any]:
    """Return a connection's extras. Unlike `extra_dejson`, reject a typing error, which could turn TLS off."""
    from stratci_sdk.errors import make_unknown_name_error

    try:
        extras = json.loads(text or "{}")
    except ValueError:
        extras = None
    if not isinstance(extras, dict):
        raise stratci.InputError('must be a JSON object, such as {"tls": true}', "extra")
    for name in extras:
        if name not in _EXTRAS:
            raise make_unknown_name_error("extra", name, _EXTRAS, "extra")
    for name, convert in (("tls", parse_switch), ("retry_seconds", parse_number)):
        if name in extras:
            extras[name] = convert(extras[name])
    return extras
