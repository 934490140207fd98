"""`--report`: one self-contained HTML page. Its libraries are an extra, so they are imported only when it is made."""

from __future__ import annotations

from collections.abc import Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING

from stratci_sdk.errors import InputError

if TYPE_CHECKING:
    from stratci.readers.counted import CountedTrial
    from stratci_sdk.update import Update

_PACKAGES = ("jinja2", "matplotlib")


def require_extra() -> None:
    """Raise `InputError` if the report's packages are absent. Call it before the analysis."""
    if absent := [package for package in _PACKAGES if find_spec(package) is None]:
        raise InputError(
            f"a report needs {' and '.join(absent)}; "
            f'run `pip install {" ".join(absent)}`, or `pip install ".[report]"` in the clone of stratci',
            "report",
        )


def render_report(results: Sequence[Update], counted: CountedTrial) -> bytes:
    """Return the HTML page for `results`, the last update of each method on one trial, led by the first."""
    require_extra()
    from stratci.rendering.report.analysis import render_analysis_page

    return render_analysis_page(results, counted)
