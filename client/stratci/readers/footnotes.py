"""Tells the notes under a table of counts from its last rows.

A footnote is text with no counts under the last row, which follows an empty row, starts like "*" or "Source", or is a
sentence. In a file of subjects it is an error.
"""

import re
from collections.abc import Sequence

from stratci.readers.count_cells import is_count
from stratci.readers.location import SourceLocation
from stratci_sdk.update import Notice

MAX_NOTES = 50

_MARKED = re.compile(
    r"[*†‡§¶#ᵃᵇᶜᵈ¹²³]|[(\[^]\w[)\]]? |[a-d][.)]? \w|[_\"]?((foot)?notes?|sources?|abbreviations?|legend|nb)\b", re.I
)
#: A stratum's counts, with the wrong separator or in words.
_COUNTS = re.compile(
    r"[0-9]([\s,;|]+[0-9]+){3}|[0-9]/[0-9]+[\s,;|]+[0-9]+/[0-9]"
    r"|[0-9](/| of | out of )[0-9]+( \([^()]*\))? (v|vs|versus)\.? [0-9]+(/| of | out of )[0-9]"
)
_SENTENCE = re.compile(r".*[:=] .*|(\S+\s+){3}.*|.* .*\.", re.DOTALL)


def is_note(cells: Sequence[str], *, set_apart: bool = False) -> bool:
    """Return whether `cells` are prose. A label alone is not, unless `set_apart`, since its counts may be lost."""
    filled = [cell for cell in cells if cell]
    text = " ".join(filled)[:500]
    if not filled or is_count(filled[0]) or _COUNTS.search(text):
        return False
    if _MARKED.match(filled[0]):
        return not any(is_count(cell) and not re.fullmatch(r"(19|20)[0-9]{2}\.?", cell) for cell in filled)
    # Words such as "NR" in the place of counts make no sentence.
    if any(map(is_count, filled)) or len(filled) > 2 * len(set(filled[1:])) > 0:
        return False
    return set_apart or bool(_SENTENCE.fullmatch(text))


def skip_notes(rows: Sequence[tuple[SourceLocation, Sequence[str]]]) -> tuple[int, tuple[Notice, ...]]:
    """Return how many of `rows` precede the table's footnotes, and a notice of those.

    The notice is saved with results and a note may name a subject, so it quotes nothing.
    """
    last = len(rows)
    while last > 1 and is_note(rows[last - 1][1], set_apart=True):
        last -= 1
    for first in range(last, len(rows)):
        location, cells = rows[first]
        if is_note(cells, set_apart=location.number > rows[first - 1][0].number + 1):
            more = f", with the {len(rows) - first - 1} after it" if first + 1 < len(rows) else ""
            return first, (Notice("footnote-skipped", f"{location}: this was left out as a footnote{more}."),)
    return len(rows), ()
