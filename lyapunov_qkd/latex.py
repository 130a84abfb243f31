"""Plain text and tables as LaTeX source. A table needs the package booktabs."""

import re
import unicodedata
from collections.abc import Sequence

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


def latex_table(
    name: str, caption: str, alignment: str, header: Sequence[str], rows: Sequence[Sequence[str]]
) -> str:
    """A floating table with the label `tab:name`."""

    def line(cells: Sequence[str]) -> str:
        return "    " + " & ".join(map(latex_of, cells)) + r" \\"

    lines = [
        r"\begin{table}",
        r"  \centering",
        rf"  \caption{{{latex_of(caption)}}}",
        rf"  \label{{tab:{re.sub('[^A-Za-z0-9]+', '-', name)}}}",
        rf"  \begin{{tabular}}{{{alignment}}}",
        r"    \toprule",
        line(header),
        r"    \midrule",
        *map(line, rows),
        r"    \bottomrule",
        r"  \end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
