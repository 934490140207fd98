"""Fills a template that extends `frame.html`, which has the styles and forbids the network."""

from importlib.metadata import version

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from rich.cells import cell_len

from stratci.rendering.numbers import round_significant
from stratci.rendering.plain import escape_unprintable, format_count


def render_page(template: str, package: str | None = None, /, **content: object) -> bytes:
    """Return `template` filled with `content`. `package` is that of a feature with templates of its own."""
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(name) for name in (package, __package__) if name]),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_format_value,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(counted=format_count, width=cell_len)
    environment.globals.update(round_significant=round_significant)
    return environment.get_template(template).render(content, version=version("stratci")).encode()


def _format_value(value: object) -> object:
    """Return `value` with thousands separators, or with control characters escaped so that none reorders text."""
    if isinstance(value, Markup):
        return value
    if isinstance(value, int):
        return f"{value:,}"
    return escape_unprintable(value) if isinstance(value, str) else value
