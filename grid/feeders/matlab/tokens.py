"""Split MATLAB text into tokens."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lyapunov_qkd.arrays import FloatArray

_CONTINUED = "\v"  # stands for a line break after three dots
_TEXT = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
_COMMENT = re.compile(rf"({_TEXT})|(\.\.\..*\n(?:[ \t]*%.*\n)*)|[%#].*")
_TOKEN = re.compile(
    rf"""(?P<space>[^\S\n]*)(?:
        (?P<numbers>\[[-+.\deE\s,;]*\])
      | (?P<number>(?:\d+(?:\.(?![*/^]))?\d*|\.\d+)(?:[eEdD][-+]?\d+)?(?!\w))
      | (?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)
      | (?P<text>{_TEXT})
      | (?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||\S|\n)
    )""",
    re.VERBOSE,
)


@dataclass(frozen=True, slots=True)
class Token:
    """`kind` is number, name, text or symbol. A matrix of plain numbers is one number."""

    kind: str
    text: str
    line: int
    after_space: bool
    value: FloatArray | None = None


def tokens(text: str) -> Iterator[Token]:
    """The tokens without comments. A line break is a symbol, and an empty symbol is the last."""
    text = _COMMENT.sub(_without_comment, _without_block_comments(text) + "\n")
    position, line = 0, 1
    while match := _TOKEN.match(text, position):
        kind, spaced = str(match.lastgroup), bool(match["space"])
        word, value = match[kind], None
        line += match["space"].count(_CONTINUED)
        if kind == "number":
            value = np.array([[float(word.lower().replace("d", "e"))]])
        elif kind == "numbers":
            value = _plain_matrix(word)
            kind, word = ("symbol", "[") if value is None else ("number", word)
        yield Token(kind, word, line, spaced, value)
        position = match.end("space") + len(word)
        line += word.count("\n") + word.count(_CONTINUED)
    yield Token("symbol", "", line, False)


def _without_comment(match: re.Match[str]) -> str:
    return match[1] or _CONTINUED * (match[2] or "").count("\n")


def _without_block_comments(text: str) -> str:
    lines, depth = text.replace(_CONTINUED, " ").split("\n"), 0
    for i, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            depth -= line.strip() in ("%}", "#}")
            lines[i] = "%"
    return "\n".join(lines)


def _plain_matrix(word: str) -> FloatArray | None:
    """The quick way through a large table. None if it holds a sum, or its rows are ragged."""
    rows = [row.split() for row in re.split(r"[;\n]", word[1:-1].replace(",", " "))]
    try:
        return np.array([row for row in rows if row], dtype=float, ndmin=2)
    except ValueError:
        return None
