"""The fonts that draw a plot's labels, in any script."""

from collections.abc import Iterator
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

FAMILY = "DejaVu Sans"  # it comes with Matplotlib


class Fonts:
    """`FAMILY`, and then any installed font that has some of the characters that it lacks."""

    def __init__(self, characters: set[str]) -> None:
        self.families: list[str] = []
        self._ems: dict[str, float] = {}
        #: The characters that no font has.
        self.absent = characters | set(map(chr, range(32, 127)))
        for font in _list_installed_fonts():
            if covered := {character for character in self.absent if font.get_char_index(ord(character))}:
                font.set_size(100, 72)
                self._ems |= {char: font.load_char(ord(char)).linearHoriAdvance / 65536 / 100 for char in covered}
                self.families.append(font.family_name)
                self.absent -= covered
            if not self.absent:
                break

    def measure_ems(self, text: str) -> float:
        return sum(self._ems.get(character, 1.0) for character in text)

    def escape_absent(self, text: str) -> str:
        """Return `text` with a code point for each character that no font has, which would be drawn as a box."""
        return "".join(ascii(character)[1:-1] if character in self.absent else character for character in text)


def _list_installed_fonts() -> Iterator[FT2Font]:
    yield _load_font(FAMILY)
    listed = font_manager.fontManager.ttflist
    for path in set(font_manager.findSystemFonts()) - {entry.fname for entry in listed}:
        with suppress(OSError, RuntimeError, ValueError):  # installed since Matplotlib made its list, or unreadable
            font_manager.fontManager.addfont(path)
    regular = {
        entry.name for entry in listed if (entry.weight, entry.style, entry.stretch) == (400, "normal", "normal")
    }
    # Matplotlib's own fonts for formulas have other shapes at the letters' code points, and Last Resort has only boxes.
    others = sorted(name for name in regular if not name.startswith(("cm", "STIX", "Last Resort")))
    for family in others:
        with suppress(OSError, RuntimeError, ValueError):  # removed since it was listed, or not scalable
            if (font := _load_font(family)).scalable:
                yield font


def _load_font(family: str) -> FT2Font:
    return font_manager.get_font(font_manager.findfont(font_manager.FontProperties(family=[family])))
