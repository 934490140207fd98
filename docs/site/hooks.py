"""Lays out the site like the checkout, so that one relative link works both in plain Markdown and in the site.

MkDocs would take only `docs/`. These hooks add the README, whatever else a page links to, and the Python reference.
"""

import posixpath
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

CHECKOUT = Path(__file__).parents[2]
#: Each with its options for mkdocstrings. Most of the SDK's fields and enum values need no docstring.
_PUBLIC_MODULES = {
    "stratci": "{}",
    "stratci_sdk": "{show_if_no_docstring: true}",
    "stratci_sdk.conformance": "{}",
    "stratci.airflow.operators": "{}",
    "stratci.airflow.hooks": "{}",
}
_IMAGES = (".png", ".svg")
_NOT_SEARCHED = "---\nsearch: {exclude: true}\n---\n"
_LINKED_PATH = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")
_FILE_BLOCK = re.compile(r"^(```\w+) (?:file|extends)=(\S+)$", re.MULTILINE)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    theme = [file for file in files if file.src_dir != config.docs_dir]
    pages = [path.relative_to(CHECKOUT).as_posix() for path in sorted(CHECKOUT.glob("docs/**/*.md"))]
    reference = [
        File.generated(config, f"reference/{module}.md", content=f"# {module}\n\n::: {module}\n    options: {options}")
        for module, options in _PUBLIC_MODULES.items()
    ]
    style = _copy_file("docs/site/style.css", config)
    return Files([*theme, style, *_collect_linked_files(["README.md", *pages], config), *reference])


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    def rewrite_link(link: re.Match[str]) -> str:
        path = _resolve_link(link[0], page.file.src_uri)
        return f"{link[0].rstrip('/')}.md" if path and _needs_page(path) else link[0]

    return _FILE_BLOCK.sub(r'\1 title="\2"', _LINKED_PATH.sub(rewrite_link, markdown))


def _collect_linked_files(pages: list[str], config: MkDocsConfig) -> Iterator[File]:
    paths = list(pages)
    for path in paths:  # it grows as links are found
        file = _generate_page(path, config) if _needs_page(path) else _copy_file(path, config)
        file.inclusion = InclusionLevel.INCLUDED if path in pages else InclusionLevel.NOT_IN_NAV
        yield file
        if path.endswith(".md") or (CHECKOUT / path).is_dir():
            linked = (_resolve_link(link, file.src_uri) for link in _LINKED_PATH.findall(file.content_string))
            paths += [target for target in dict.fromkeys(linked) if target and target not in paths]


def _resolve_link(link: str, page: str) -> str | None:
    """Return the path of `link` in the checkout. A link that has none is left as it is, for MkDocs to report."""
    path = posixpath.normpath(posixpath.join(posixpath.dirname(page), link))
    return path if not path.startswith(("..", "/")) and (CHECKOUT / path).exists() else None


def _needs_page(path: str) -> bool:
    """Return whether `path` needs a generated page: a browser downloads source code, and cannot list a directory."""
    return not path.endswith((".md", *_IMAGES))


def _copy_file(path: str, config: MkDocsConfig) -> File:
    return File(path, str(CHECKOUT), config.site_dir, config.use_directory_urls)


def _generate_page(path: str, config: MkDocsConfig) -> File:
    source = CHECKOUT / path
    if source.is_dir():
        body = "\n".join(f"- [{name}]({source.name}/{name})" for name in _list_tracked_files(source))
    else:
        body = f"````{source.suffix[1:].lower()}\n{source.read_text(encoding='utf-8')}\n````"
    return File.generated(config, f"{path}.md", content=f"{_NOT_SEARCHED}# {path}\n\n{body}\n")


def _list_tracked_files(directory: Path) -> list[str]:
    return subprocess.check_output(["git", "ls-files"], cwd=directory, text=True).splitlines()
