"""A table's layout as a document or a forest plot. Their libraries are extras, so each is imported only when used."""

from importlib import import_module
from importlib.util import find_spec

from stratci.features.table.documents.fitting import map_texts
from stratci.features.table.layout import Layout
from stratci_sdk.errors import InputError

DOCUMENT_FORMATS = ("text", "html", "rtf", "docx")
FOREST_FORMATS = ("svg", "pdf", "png")

#: A format's module, the name of the package that has it, and our extra.
_REQUIREMENTS = {"docx": ("docx", "python-docx", "docx")} | dict.fromkeys(
    FOREST_FORMATS, ("matplotlib", "matplotlib", "report")
)


def require_extra(format: str, field: str) -> None:
    """Raise an `InputError` for `field` if `format` needs an absent package. Call it before the analyses."""
    if format in _REQUIREMENTS and find_spec(_REQUIREMENTS[format][0]) is None:
        _, package, extra = _REQUIREMENTS[format]
        raise InputError(
            f'{format} needs {package}; run `pip install {package}`, or `pip install ".[{extra}]"` in the clone of '
            "stratci",
            field,
        )


def render_document(layout: Layout, format: str) -> bytes:
    """Return `layout` in `format`, which is one of `DOCUMENT_FORMATS`. Text and HTML are UTF-8."""
    require_extra(format, "format")
    document: bytes = import_module(f"{__name__}.{format}").render_layout(map_texts(layout))
    return document


def render_forest(layout: Layout, format: str) -> bytes:
    """Return the forest plot of `layout` in `format`, which is one of `FOREST_FORMATS`."""
    require_extra(format, "forest")
    plot: bytes = import_module(f"{__name__}.forest").render_layout(map_texts(layout), format)
    return plot
