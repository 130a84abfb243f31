"""Fonts for names in scripts that Matplotlib's own font lacks, such as Chinese."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache

from lyapunov_qkd.errors import InputWarning

_MISSING_GLYPH = r"Glyph (\d+) .* missing"


def with_fonts_that_fit(draw: Callable[[], None]) -> None:
    """Draw, and again with installed fonts if characters were missing. Say so if some still are."""
    from matplotlib import rcParams

    missing = _characters_missed_by(draw)
    if missing and (families := _families_with(missing)):
        before = rcParams["font.family"]
        rcParams["font.family"] = [*before, *families]
        try:
            missing = _characters_missed_by(draw)
        finally:
            rcParams["font.family"] = before
    if missing:
        warnings.warn(
            "some names are drawn as boxes in the figures, since no installed font has their "
            "characters; install one for that script, such as Noto Sans CJK, and repeat",
            InputWarning,
            stacklevel=2,
        )


def _characters_missed_by(draw: Callable[[], None]) -> frozenset[int]:
    missing, show = set(), warnings.showwarning

    def note(message: Warning | str, *where: object) -> None:
        if found := re.match(_MISSING_GLYPH, str(message)):
            missing.add(int(found[1]))
        else:
            show(message, *where)  # type: ignore[arg-type]

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _MISSING_GLYPH)
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")  # the same news
        warnings.showwarning = note  # type: ignore[assignment]
        draw()
    return frozenset(missing)


@cache
def _families_with(characters: frozenset[int]) -> tuple[str, ...]:
    """The system is searched afresh, since Matplotlib's list lacks fonts installed after it."""
    from matplotlib import font_manager, ft2font

    families, wanted = [], set(characters)
    # Regular weights first, and among them faces without serifs.
    paths = sorted(
        font_manager.findSystemFonts(), key=lambda p: ("Regular" not in p, "Sans" not in p, p)
    )
    for path in paths:
        with suppress(OSError, RuntimeError, NotImplementedError):  # damaged, or of bitmaps
            font = ft2font.FT2Font(path)
            found = {code for code in wanted if font.get_char_index(code)}
            # A font of last resort has a box for every character.
            if (
                found
                and font.scalable
                and "lastresort" not in font.family_name.lower().replace(" ", "")
            ):
                font_manager.fontManager.addfont(path)
                families.append(font_manager.ttfFontProperty(font).name)
                wanted -= found
        if not wanted:
            break
    return tuple(families)
