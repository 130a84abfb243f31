"""Text for a console whose encoding, such as Windows' cp1252, lacks some of its characters."""

import codecs
import unicodedata

SPELLED_OUT = "lqkd-spelled-out"  # an error handler for encoding
_SPELLINGS = {
    "∞": "inf",
    "±": "+/-",
    "≥": ">=",
    "≤": "<=",
    "≈": "~",
    "→": "->",
    "²": "^2",
    "\N{MINUS SIGN}": "-",
    "\N{MULTIPLICATION SIGN}": "x",
}


def showable(text: str, encoding: str) -> str:
    """The text as the console will show it, for where its width matters."""
    return text.encode(encoding, SPELLED_OUT).decode(encoding)


def _spelled(character: str) -> str:
    """A symbol in ASCII, a Greek letter by its name, and any other character by its code."""
    match unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split():
        case "GREEK", "SMALL", "LETTER", name:
            return name.lower()
        case "GREEK", "CAPITAL", "LETTER", name:
            return name.title()
    return _SPELLINGS.get(character) or character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error(SPELLED_OUT, _spell_out)
