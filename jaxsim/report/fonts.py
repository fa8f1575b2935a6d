"""Installed fonts for the letters that the figures' own font lacks, such as Chinese."""

from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

MAIN_FONT = "DejaVu Sans"  # which comes with Matplotlib


def add_fallback_fonts(figure: Figure) -> set[str]:
    """Give the figure's texts the fonts that they need. Returns the letters that no font has."""
    texts = {
        text: letters
        for text in figure.findobj(Text)
        if (letters := {c for c in text.get_text() if c.isprintable()} - _find_main_letters())
    }
    if not texts:
        return set()
    families, missing = _choose_fonts(frozenset().union(*texts.values()))
    for text in texts:
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
    return set(missing)


@cache
def _find_main_letters() -> frozenset[str]:
    return frozenset(map(chr, FT2Font(font_manager.findfont(MAIN_FONT)).get_charmap()))


@cache
def _choose_fonts(letters: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """A few families that cover the most letters, and the letters left over."""
    coverage: dict[str, set[str]] = {}
    for family, path in _list_installed_fonts().items():
        with suppress(OSError, RuntimeError):
            font = FT2Font(path)
            coverage[family] = {letter for letter in letters if font.get_char_index(ord(letter))}
    families = []
    while coverage:
        family = max(coverage, key=lambda name: (len(coverage[name] & letters), "Sans" in name))
        if not (covered := coverage.pop(family) & letters):
            break
        families.append(family)
        letters -= covered
    return families, letters


@cache
def _list_installed_fonts() -> dict[str, str]:
    """The file of each family's plainest face."""
    manager = font_manager.fontManager
    # Matplotlib keeps its list of fonts from its first run, and misses those installed since.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(Exception):  # as Matplotlib does: a font may be damaged in many ways
            manager.addfont(path)
    fonts = sorted(manager.ttflist, key=lambda f: (f.style != "normal", f.weight != 400, f.fname))
    paths: dict[str, str] = {}
    for font in fonts:
        if not font.name.lstrip(".").replace(" ", "").startswith("LastResort"):  # it has only boxes
            paths.setdefault(font.name, font.fname)
    return paths
