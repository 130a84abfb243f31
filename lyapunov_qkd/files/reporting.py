"""How the readers tell a user what they did to a file."""

import json
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.errors import InputError, InputWarning

Report = Callable[[str], None]

_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Place:
    """A file or a part of one, with the three things that a reader can say of it."""

    source: str
    report: Report
    asks: bool

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.source}: {problem}")

    def warn(self, note: str) -> None:
        self.report(f"{self.source}: {note}")

    def ask(self, question: str) -> None:
        """Stop, unless `ask: false` is set. The caller then goes on with the reading of 0.2.0."""
        if self.asks:
            raise self.error(question)
        self.warn(f"read as in version 0.2.0, though {question}")


def warn(note: str) -> None:
    """The usual `Report`: an `InputWarning`."""
    warnings.warn(note, InputWarning, stacklevel=3)


def quoted(text: str, width: int = 60) -> str:
    """A piece of a user's file, short and printable enough for a message."""
    return repr(text if len(text) <= width else text[: width - 3] + "...")


def as_yaml(text: str) -> str:
    """A name as it must be typed in a scenario file, also between braces."""
    plain = re.fullmatch(r"[^\W\d][\w./()-]*(?: [\w./()-]+)*|[1-9][0-9]{0,8}", text)
    if plain and text.lower() not in ("true", "false", "null"):
        return text
    return json.dumps(text, ensure_ascii=False)


def row_list(rows: IntArray) -> str:
    """Such as `row 7` or `rows 7, 9 and 12`."""
    first = [str(row) for row in np.sort(rows)[:_SHOWN]]
    return ("row " if len(rows) == 1 else "rows ") + listing(first, total=len(rows))
