"""Decodes bytes losslessly, so that only the cells in use must be valid text.

An undecodable byte becomes a lone surrogate, by Python's `surrogateescape` error handler.
"""

import codecs
import re
from dataclasses import dataclass

from stratci.readers.location import quote_text
from stratci_sdk.errors import InputError

FALLBACK_ENCODING = "Windows-1252"
ENCODING_HINT = "name the file's encoding with --encoding, such as shift-jis, gbk or mac-roman"
INVALID_CHARACTER = re.compile("[\0\udc80-\udcff]")

# Files that are said to have these encodings nearly always use the extended versions.
_SUPERSETS = {"shift_jis": "cp932", "gb2312": "gb18030", "gbk": "gb18030", "euc_kr": "cp949"}


@dataclass
class TextDecoder:
    """Decodes with `encoding`. If that is None, it tries UTF-8, then uses Windows-1252 and sets `has_guessed`."""

    encoding: str | None
    has_guessed: bool = False

    def decode_bytes(self, data: bytes) -> str:
        if data.isascii():
            return data.decode()
        try:
            return data.decode(self.encoding or "UTF-8")
        except UnicodeError:
            self.has_guessed |= self.encoding is None
        try:
            return data.decode(self.encoding or FALLBACK_ENCODING, "surrogateescape")
        except UnicodeError:  # the handler cannot escape bytes below 128, which UTF-16 may reject
            return data.decode("ascii", "surrogateescape")

    @property
    def display_name(self) -> str:
        return (self.encoding or FALLBACK_ENCODING).removesuffix("-SIG")


def resolve_encoding(name: str) -> str:
    """Return the Python codec to use for the encoding `name`, or raise `InputError` if it is no text encoding."""
    try:
        b"\xe9,1\n".decode(name, "replace")
    except (LookupError, ValueError, TypeError):
        raise InputError(f"there is no encoding {quote_text(str(name))}; {ENCODING_HINT}") from None
    return _SUPERSETS.get(codecs.lookup(name).name, name)


def escape_invalid(text: str) -> str:
    r"""Return `text` with each zero or undecodable byte written as an escape, such as \x81."""
    return INVALID_CHARACTER.sub(lambda match: f"\\x{ord(match[0]) % 256:02x}", text)
