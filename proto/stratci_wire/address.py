"""HOST:PORT, as the server and its clients both read it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from ipaddress import ip_address

from stratci_sdk.errors import InputError

_HOST_AND_PORT = re.compile(r"(?:(?P<name>[\w.-]+)|\[(?P<ipv6>[\da-f.]*:[\da-f:.]*)\]):(?P<port>\d{1,5})", re.ASCII)


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: object, field: str) -> Address:
        match = _HOST_AND_PORT.fullmatch(text.lower()) if isinstance(text, str) else None
        if not match or int(match["port"]) > 65535:
            raise InputError(f"must be HOST:PORT, such as 127.0.0.1:50051 or [::1]:50051, not {text!r}", field)
        return cls(match["name"] or match["ipv6"], int(match["port"]))

    @property
    def is_loopback(self) -> bool:
        """Decided without DNS, so no name but localhost counts."""
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
