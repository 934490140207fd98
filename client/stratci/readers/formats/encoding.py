"""Chooses the encoding of a text file, and checks the whole file before any row is read."""

import json

from stratci.readers import limits
from stratci.readers.decoding import ENCODING_HINT, FALLBACK_ENCODING
from stratci.readers.location import SourceLocation
from stratci.readers.source import CHUNK_BYTES, InputFile
from stratci_sdk.errors import InputError

_EXPORT_HINT = "export it again as 'CSV UTF-8'"
_TRUNCATION_REASONS = ("unexpected end of data", "truncated data", "incomplete multibyte sequence")


def get_marked_encoding(file: InputFile) -> str | None:
    """Return the encoding that a byte-order mark, or the zero bytes of an ASCII first character, give `file`."""
    encoding = json.detect_encoding(file.read_range(0, 4))
    return None if encoding == "utf-8" else encoding.upper()


def guess_encoding(file: InputFile) -> str:
    """Return UTF-8 if `file` is ASCII or has any UTF-8 character, which Windows-1252 text hardly ever forms."""
    is_ascii = True
    for chunk in file.read_chunks():
        is_ascii &= chunk.isascii()
        if not is_ascii and not chunk.decode("UTF-8", "ignore").isascii():
            return "UTF-8"
    return "UTF-8" if is_ascii else FALLBACK_ENCODING


def is_valid_text(file: InputFile, encoding: str, errors: str = "strict") -> bool:
    """Return whether `file` has only valid text in `encoding`. Raise `InputError` if it may have lost rows."""
    line_number, line_length, last_character, has_zero_byte = 1, 0, "", False
    try:
        with file.path.open(encoding=encoding, errors=errors) as stream:
            while text := stream.read(CHUNK_BYTES):
                has_zero_byte |= "\0" in text
                if has_zero_byte and "\0\0" in last_character + text:  # a run of them may have overwritten rows
                    location = SourceLocation(file.name, line_number + text.partition("\0\0")[0].count("\n"))
                    problem = "there is a zero byte, so the file is in a format that is not read, or part of it is lost"
                    raise location.build_error(f"{problem}; {_EXPORT_HINT}")
                last_character = text[-1]
                line_number += text.count("\n")
                line_length = 0 if "\n" in text else line_length + len(text)
                limits.LINE_BYTES.check_amount(line_length, file.name)
                limits.ROWS.check_amount(line_number - 2, file.name)
    except UnicodeError as error:
        if getattr(error, "reason", None) in _TRUNCATION_REASONS:
            problem = "the file is cut short in the middle of a character"
            raise InputError(f"{file.name}: {problem}; {_EXPORT_HINT}, or {ENCODING_HINT}") from None
        if errors != "strict":
            raise InputError(f"{file.name}: this is not {encoding} text; {ENCODING_HINT}, or {_EXPORT_HINT}") from None
        is_valid_text(file, encoding, "surrogateescape")  # the rest of the file must pass the other checks
        return False
    return not has_zero_byte
