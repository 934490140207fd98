"""The pages of the manual, parsed: their blocks of code, links and anchors."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from markdown_it import MarkdownIt

CHECKOUT = Path(__file__).parents[2]
PAGES = sorted(
    path.relative_to(CHECKOUT).as_posix()
    for pattern in ("*.md", "docs/**/*.md", "examples/*.md")
    for path in CHECKOUT.glob(pattern)
)
MANUAL = [page for page in PAGES if Path(page).parent.name == "docs"]  # without the appendix


@dataclass(frozen=True)
class Block:
    syntax: str
    code: str
    file: str | None = None  # from `file=NAME` after the syntax: the reader is to save the block there


@dataclass(frozen=True)
class Command:
    line: str
    shown: str = ""


def read_page(page):
    return (CHECKOUT / page).read_text(encoding="utf-8")


@cache
def _parse_page(page):
    return MarkdownIt("commonmark").enable("table").parse(read_page(page))


def _list_inline_tokens(page, *kinds):
    return [child for token in _parse_page(page) for child in token.children or () if child.type in kinds]


def list_blocks(page):
    """A block that names no syntax counts as `sh` if it starts like a command, and otherwise as a formula."""
    found = []
    for token in _parse_page(page):
        if token.type in ("fence", "code_block"):
            unnamed = "sh" if re.match(r"(\$|stratci|make|pip|python) ", token.content) else "text"
            file = re.search(r" file=(\S+)", token.info)
            found.append(Block(token.info.partition(" ")[0] or unnamed, token.content, file and file[1]))
    return found


def list_commands(block):
    """Those of a `console` or `sh` block, each with the output that is shown for it."""
    if block.syntax not in ("console", "sh"):
        return []
    prompt = "$ " if block.syntax == "console" else ""
    found = []
    for line in block.code.splitlines(keepends=True):
        if found and (found[-1][0].endswith("\\\n") or _has_open_quote(found[-1][0])):
            found[-1][0] += line
        elif line.startswith(prompt):
            found.append([line.removeprefix(prompt), ""])
        else:
            found[-1][1] += line
    return [Command(_strip_comment(line).strip(), shown) for line, shown in found if _strip_comment(line).strip()]


def _strip_comment(line):
    return re.sub(r"(^|\s)# .*", "", line)


def _has_open_quote(line):
    return _strip_comment(line).count("'") % 2 == 1


def list_code_spans(page):
    return [span.content for span in _list_inline_tokens(page, "code_inline")]


def list_relative_links(page):
    """(path, anchor) of each link and image that stays in the checkout."""
    targets = [link.attrs.get("href") or link.attrs["src"] for link in _list_inline_tokens(page, "link_open", "image")]
    parts = [target.partition("#") for target in targets if not re.match(r"[a-z]+:", target)]
    here = CHECKOUT / page
    return [((here.parent / path).resolve() if path else here.resolve(), anchor) for path, _, anchor in parts]


def list_anchors(page):
    """As GitHub makes them from the headings."""
    tokens = _parse_page(page)
    titles = [tokens[index + 1].content for index, token in enumerate(tokens) if token.type == "heading_open"]
    slugs = Counter(re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles)
    return {f"{slug}-{repeat}" if repeat else slug for slug, count in slugs.items() for repeat in range(count)}
