"""Plain text as LaTeX source. The escaping of pandas leaves out symbols and Greek letters."""

import re
import unicodedata

_COMMANDS = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "[": "{[}",  # at the start of a row it would be read as an argument of the line break
    "*": "{*}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "±": r"$\pm$",
    "∞": r"$\infty$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "→": r"$\to$",
    "²": "$^2$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{MINUS SIGN}": "$-$",
    "\n": " ",
}
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΦΨΩ"  # the others look like Latin letters, and have no command
_MINUS = re.compile(r"(?<![\w.])-(?=[\d∞])")


def latex_of(text: str) -> str:
    """The text as it should appear in a paragraph or a cell."""
    return "".join(map(_command_for, _MINUS.sub("\N{MINUS SIGN}", text)))


def _command_for(character: str) -> str:
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if character in _GREEK_CAPITALS:
        return f"$\\{name[-1].capitalize()}$"
    if name[:3] == ["GREEK", "SMALL", "LETTER"] and len(name) == 4 and name[3] != "OMICRON":
        return f"$\\{name[3].lower()}$"
    return _COMMANDS.get(character, character)
