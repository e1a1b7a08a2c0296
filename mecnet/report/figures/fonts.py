"""Fonts of the system for the characters that matplotlib's own lacks, such as Chinese and Japanese ones."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.font_manager import FontEntry, fontManager
from matplotlib.ft2font import FT2Font

OWN = "DejaVu Sans"


def _lacking(path: str, characters: frozenset[str]) -> frozenset[str]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):  # It has been removed, or is damaged.
        return characters
    return frozenset(c for c in characters if not font.get_char_index(ord(c)))


def _installed() -> Iterator[list[FontEntry]]:
    """Those that matplotlib knows, and then those installed since it last looked."""
    yield (known := list(fontManager.ttflist))
    for path in sorted(set(font_manager.findSystemFonts()) - {font.fname for font in known}):
        with suppress(OSError, RuntimeError, ValueError):
            fontManager.addfont(path)
    yield fontManager.ttflist[len(known) :]


def _region(characters: frozenset[str]) -> str:
    """The three languages share characters, but draw some of them differently."""
    if any("\u3040" <= c <= "\u30ff" for c in characters):
        return " JP"
    return " KR" if any("\uac00" <= c <= "\ud7a3" for c in characters) else " SC"


@cache
def fallbacks(characters: frozenset[str]) -> list[str]:
    """The families for the characters that `OWN` lacks. No other font is opened if it has them all."""
    if not (missing := _lacking(font_manager.findfont(OWN), characters)):
        return []
    region, families = _region(missing), []

    def rank(font: FontEntry) -> tuple[bool | str, ...]:
        name = font.name
        return "CJK" not in name, "Sans" not in name, "Mono" in name, not name.endswith(region), name

    for fonts in _installed():
        # "Last Resort" has a box for every character.
        regular = {
            font.name: font
            for font in fonts
            if font.style == "normal" and font.weight == 400 and "lastresort" not in font.fname.lower()
        }
        for font in sorted(regular.values(), key=rank):
            if (left := _lacking(font.fname, missing)) != missing:
                families.append(font.name)
            if not (missing := left):
                return families
    return families
