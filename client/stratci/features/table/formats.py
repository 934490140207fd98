"""Which format a table or its forest plot is written in, by the file's extension."""

import os
from pathlib import Path

from stratci.features.table.documents import FOREST_FORMATS, require_extra
from stratci_sdk.errors import InputError

FORMATS = ("text", "json", "csv", "html", "rtf", "docx")

_FORMAT_ALIASES = {"txt": "text", "htm": "html"}
#: Extensions that promise another kind of file, whatever the format asked for.
_UNSUPPORTED_EXTENSIONS = (
    *FOREST_FORMATS,
    "doc",
    "odt",
    "xls",
    "xlsx",
    "pptx",
    "tsv",
    "xml",
    "jsonl",
    "msgpack",
    "parquet",
    "xpt",
)


def choose_table_format(path: str | os.PathLike[str], requested: str | None, field: str) -> str:
    """Return the format that the extension of `path` names, which must equal `requested`. The default is text."""
    extension = _get_extension(path)
    named = _FORMAT_ALIASES.get(extension, extension)
    if requested not in (None, *FORMATS):
        raise InputError(f"a table has no format {requested!r}; choose from {', '.join(FORMATS)}", "format")
    if named in _UNSUPPORTED_EXTENSIONS or (named and named not in FORMATS and requested is None):
        raise InputError(f"a table cannot be written as .{extension}; use .txt, .{', .'.join(FORMATS[1:])}", field)
    if named in FORMATS and requested not in (None, named):
        raise InputError(f"the extension .{extension} does not match the format {requested}; change one", field)
    require_extra(chosen := requested or named or "text", "format")
    return chosen


def choose_forest_format(path: str | os.PathLike[str], field: str) -> str:
    if (extension := _get_extension(path)) not in FOREST_FORMATS:
        raise InputError(f"the name of a forest plot must end in .svg, .pdf or .png, unlike {os.fspath(path)!r}", field)
    require_extra(extension, field)
    return extension


def _get_extension(path: str | os.PathLike[str]) -> str:
    return Path(path).suffix[1:].lower()
