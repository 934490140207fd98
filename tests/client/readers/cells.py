"""Helpers that read a source's cells, notices or error."""

import io
from contextlib import contextmanager

import pytest

from stratci import InputError
from stratci.readers.sheet import open_sheet

NAMES = ("site", "arm", "outcome")


@contextmanager
def open_columns(source, names, **keywords):
    """Yield the sheet and the indices of `names`. A `source` of type str or bytes is the content of a file."""
    if isinstance(source, str | bytes):
        source = io.BytesIO(source.encode() if isinstance(source, str) else source)
    with open_sheet(source, expected=names, **keywords) as sheet:
        yield sheet, [sheet.get_column_index(name) for name in names]


def read_numbered_rows(source, names=NAMES, **keywords):
    with open_columns(source, names, **keywords) as (sheet, indices):
        return list(sheet.read_rows(indices))


def read_rows(source, names=NAMES, **keywords):
    return [cells for _, cells in read_numbered_rows(source, names, **keywords)]


def read_notices(source, names=NAMES, **keywords):
    """Return each notice's message by its code, after reading the rows and labels of `names`."""
    with open_columns(source, names, **keywords) as (sheet, indices):
        list(sheet.read_rows(indices))
        list(map(sheet.get_value_labels, indices))
        return {notice.code: notice.message for notice in sheet.notices}


def read_error(source, names=NAMES, **keywords):
    with pytest.raises(InputError) as raised:
        read_rows(source, names, **keywords)
    return str(raised.value)
