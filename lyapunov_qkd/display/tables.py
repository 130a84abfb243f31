"""Results as tables for people: in a terminal, a report or Jupyter. All text is plain."""

import html
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.latex import latex_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Percent:
    """A share, or an estimate of one, to be shown in percent."""

    share: float | Estimate

    @property
    def value(self) -> float | Estimate:
        if isinstance(s := self.share, Estimate):
            return s.scaled(100)
        return 100 * s

    def __str__(self) -> str:
        value = self.value
        text = value.text(unit="%") if isinstance(value, Estimate) else show(value)
        text += "%" if "%" not in text and text[-1].isdigit() else ""
        mean = value.mean if isinstance(value, Estimate) else value
        return ">99.99%" if text == "100%" and mean < 100 else text  # a loss must not round away


@dataclass(frozen=True)
class Table:
    """Rows of text, numbers, `Estimate`s or `Percent`s, by column heading. Also .csv and .tex."""

    name: str
    caption: str
    rows: Sequence[Mapping[str, Any]]
    folded: bool = False  # detail that opens on a click

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for row in self.rows for column in row))

    def cells(self) -> list[list[str]]:
        columns = self.columns
        return [[show(row.get(column)) for column in columns] for row in self.rows]

    def frame(self) -> "pd.DataFrame":
        """At full precision, with two more columns for each interval."""
        import pandas as pd

        return pd.DataFrame([dict(_numbers(row)) for row in self.rows])

    def to_latex(self) -> str:
        """The cells as they are shown, in a booktabs table."""
        import pandas as pd

        shown = pd.DataFrame(self.cells(), columns=self.columns).style.hide()
        source: str = (
            shown.format(latex_of)
            .format_index(latex_of, axis="columns")
            .to_latex(
                column_format="".join("l" if self.is_prose(c) else "r" for c in self.columns),
                position_float="centering",
                hrules=True,
                caption=latex_of(self.caption),
                label=f"tab:{re.sub('[^A-Za-z0-9]+', '-', self.name)}",
            )
        )
        return source

    def is_prose(self, column: str) -> bool:
        return all(isinstance(row.get(column), str | None) for row in self.rows)

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        lines = [line("th", self.columns), *(line("td", row) for row in self.cells())]
        return f"<table><caption>{html.escape(self.caption)}</caption>{''.join(lines)}</table>"


class Tabulated:
    """A result that Jupyter shows as its `overview`."""

    def overview(self) -> Table:
        raise NotImplementedError

    def to_latex(self) -> str:
        """The overview as a booktabs table."""
        return self._shown().to_latex()

    def _repr_html_(self) -> str:
        return self._shown()._repr_html_()

    def _shown(self) -> Table:
        table = self.overview()
        return replace(table, caption=" ".join([table.caption, *getattr(self, "caveats", ())]))


def show(value: Any) -> str:
    """A cell as a reader should see it."""
    if isinstance(value, Estimate):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        if not math.isfinite(value):
            return "n/a" if math.isnan(value) else "∞" if value > 0 else "-∞"
        return f"{value:,.0f}" if math.fabs(value) >= 1e3 else f"{value + 0.0:.4g}"
    return "" if value is None else str(value)


def rounded(value: float, digits: int = 3) -> str:
    """To a few significant digits, for a sentence."""
    return show(float(f"{value:.{digits}g}"))


def counted(count: int, one: str, many: str | None = None) -> str:
    """`1 slot`, `2,000 slots`."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def listing(names: Sequence[str], most: int | None = None, total: int | None = None) -> str:
    """`a, b and c`, or `a, b and 7 more` past `most` names. `total` counts those not given too."""
    rest = (len(names) if total is None else total) - len(names[:most])
    names = [*names[:most], *[f"{rest:,} more"] * (rest > 0)]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _numbers(row: Mapping[str, Any]) -> list[tuple[str, Any]]:
    cells = []
    for column, value in row.items():
        if isinstance(value, Percent):
            column, value = f"{column} (%)", value.value
        if isinstance(value, Estimate):
            cells += [(column, value.mean), (f"{column} low", value.low)]
            cells += [(f"{column} high", value.high)]
        else:
            cells.append((column, value))
    return cells
