"""What a report is made of. All text is plain; the writer escapes it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from lyapunov_qkd.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plot:
    """`draw` fills an empty figure in the house style. Also `name`.png and `name`.pdf."""

    name: str
    caption: str
    draw: Callable[["Figure"], object]
    size_in: tuple[float, float] = (7.0, 3.2)


class Heading(str):
    """A line that opens a part of a section."""


@dataclass(frozen=True)
class Section:
    """`conclusions` are its findings, in plain words. A plain string in `body` is a paragraph.

    `files` are written beside the report, by relative path.
    """

    title: str
    conclusions: Sequence[str]
    body: Sequence[str | Table | Plot]
    files: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Opening:
    """What a long report says first. With one, its sections are folded under their conclusions."""

    sentences: Sequence[str]
    plots: Sequence[Plot]
