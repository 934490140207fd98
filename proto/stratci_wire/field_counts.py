"""Counts a message's fields without parsing it.

Parsing takes up to 80 bytes of memory for a field of two bytes, and protobuf has no limit on their number.
"""

from __future__ import annotations

from typing import Any

from google.protobuf.message import DecodeError

_VARINT, _LENGTH_DELIMITED = 0, 2
_FIXED_SIZES = {1: 8, 3: 0, 4: 0, 5: 4}  # by wire type; 3 and 4 open and close a group
_CONTINUING_BYTES = bytes(range(0x80, 0x100))


class TooManyFields(Exception):
    """`path` is the field that occurs too often, as in "trial.strata", or empty if the total is too large."""

    def __init__(self, path: str) -> None:
        self.path = path


def check_field_counts(data: bytes, descriptor: Any, *, max_messages: int, max_values: int) -> None:
    """Raise `TooManyFields` if one field holds over `max_messages` messages, or all hold over `max_values` values.

    It stops there, so the limits also bound its time. Bytes that it cannot decode raise `DecodeError`.
    """
    messages: dict[str, int] = {}
    values = 0

    def scan_fields(offset: int, end: int, descriptor: Any, prefix: str) -> None:
        nonlocal values
        fields = descriptor.fields_by_number
        while offset < end:
            if (values := values + 1) > max_values:
                raise TooManyFields("")
            key, offset = _read_varint(data, offset)
            if (wire_type := key & 7) == _VARINT:
                _, offset = _read_varint(data, offset)
            elif wire_type == _LENGTH_DELIMITED:
                size, start = _read_varint(data, offset)
                offset, field = start + size, fields.get(key >> 3)
                if field is None or offset > end:
                    continue
                if field.message_type is not None:
                    path = prefix + field.name
                    messages[path] = messages.get(path, 0) + 1
                    if messages[path] > max_messages:
                        raise TooManyFields(path)
                    scan_fields(start, offset, field.message_type, f"{path}.")
                elif field.type not in (field.TYPE_STRING, field.TYPE_BYTES):  # packed whole numbers
                    values += len(data[start:offset].translate(None, _CONTINUING_BYTES))
            else:
                offset += _FIXED_SIZES[wire_type]
        if offset > end:
            raise DecodeError

    try:
        scan_fields(0, len(data), descriptor, "")
    except (IndexError, KeyError):
        raise DecodeError from None
    if values > max_values:
        raise TooManyFields("")


def _read_varint(data: bytes, offset: int) -> tuple[int, int]:
    """Return the varint at `offset` in `data`, and the offset after it."""
    if (number := data[offset]) < 0x80:
        return number, offset + 1
    number = 0
    for index in range(10):
        number |= (data[offset + index] & 0x7F) << 7 * index
        if data[offset + index] < 0x80:
            return number, offset + index + 1
    raise DecodeError
