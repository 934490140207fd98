"""Plain text that is safe to print, whoever wrote it."""

import textwrap
import unicodedata
from collections.abc import Container, Sequence


def escape_unprintable(text: str) -> str:
    """Return `text` with control characters escaped, so that a label or a plugin cannot control the terminal."""
    return "".join(
        character if character.isprintable() or unicodedata.category(character) == "Zs" else ascii(character)[1:-1]
        for character in text
    )


def capitalize_first(text: str) -> str:
    """Return `text` with its first letter in upper case and, unlike `str.capitalize`, the rest unchanged."""
    return text[:1].upper() + text[1:]


def format_count(number: int, singular: str, plural: str = "") -> str:
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"


def wrap_paragraphs(*paragraphs: str, indent: str = "") -> list[str]:
    """Return `paragraphs` as lines of up to 88 characters, with `indent` before each continuation line."""
    wrapper = textwrap.TextWrapper(88, subsequent_indent=indent, break_on_hyphens=False)
    return [line for paragraph in paragraphs for line in wrapper.wrap(paragraph)]


def align_columns(rows: Sequence[Sequence[str]], right_aligned: Container[int] = ()) -> list[str]:
    """Return `rows` as lines whose columns are aligned with spaces."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(widths[k]) if k in right_aligned else cell.ljust(widths[k]) for k, cell in enumerate(row)
        ).rstrip()
        for row in rows
    ]


def encode_lines(lines: Sequence[str]) -> bytes:
    return "".join(f"{escape_unprintable(line)}\n" for line in lines).encode()
