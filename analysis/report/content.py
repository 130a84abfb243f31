"""What a report is made of. All text is plain; the writer escapes it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from lyapunov_qkd.display.tables import Table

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
    """The answer to one question: a headline, the tables and plots behind it, and its caveats.

    A plain string in `body` is a paragraph on the method. `files` are written beside the report,
    by relative path.
    """

    title: str
    headline: str
    body: Sequence[str | Table | Plot]
    caveats: Sequence[str] = ()
    files: Mapping[str, str] = field(default_factory=dict)

    @property
    def conclusions(self) -> list[str]:
        """The headline and the caveats, which a reader must see together."""
        return [sentence for sentence in (self.headline, *self.caveats) if sentence]


@dataclass(frozen=True)
class Opening:
    """What a long report says first. With one, its sections are folded under their conclusions."""

    sentences: Sequence[str]
    plots: Sequence[Plot]
