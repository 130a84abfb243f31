"""The parts that charts of several schedulers are made of."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from lyapunov_qkd.display.style import BOUND_COLOUR, colour_of, plain

WIDTH_IN = 7.8
BOUND_LINE: dict[str, Any] = {
    "color": BOUND_COLOUR,
    "ls": "--",
    "lw": 1,
    "label": "hindsight bound",
}
_MARKERS = "os^vDHPX<>ph*d"
_INK = "#222222"


def line_styles(labels: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Lines often coincide, so each also has a hollow marker of its own."""
    return {
        label: {"color": colour_of(label), "marker": marker, "mfc": "none", "label": plain(label)}
        for label, marker in zip(labels, cycle(_MARKERS))
    }


def legend_above(figure: Figure, *axes: Axes, columns: int = 4) -> None:
    """One legend for these axes, or for all."""
    entries: dict[str, Any] = {}
    for ax in axes or figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns)


class _LogTicks(LogLocator):
    """Round numbers, as many as fit and at least two, whatever the final limits are."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted((vmin, vmax))
        for steps in (1,), (1, 2, 5), (1, 1.5, 2, 3, 5, 7):
            self.set_params(subs=steps)
            ticks = [tick for tick in super().tick_values(low, high) if low <= tick <= high]
            if len(ticks) >= (3 if high < 300 * low else 2):
                break
        else:
            ticks = [tick for tick in MaxNLocator(4).tick_values(low, high) if low <= tick <= high]
        if not ticks or not isinstance(self.axis, XAxis):
            return ticks
        letters = max(3, *(len(f"{tick:g}") for tick in ticks))  # a tick's space holds three
        room = max(2, 4 * self.axis.get_tick_space() // (letters + 1))
        return ticks[:: -(-len(ticks) // room)]


def log_axis(ax: Axes, which: str = "y") -> None:
    """With plain numbers at two ticks or more."""
    ax.set(**{f"{which}scale": "log"})
    axis = ax.yaxis if which == "y" else ax.xaxis
    axis.set_major_locator(_LogTicks(numticks=7))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def log_around_lines(ax: Axes) -> None:
    """A logarithmic y axis that fits the lines. An interval that reaches zero runs off its foot."""
    values = np.concatenate([np.asarray(line.get_ydata(), np.float64) for line in ax.lines])
    if len(values := values[values > 0]):
        ax.set_ylim(values.min() / 1.5, values.max() * 1.5)
        log_axis(ax)


def name_rows(ax: Axes, labels: Sequence[str]) -> None:
    ax.set_yticks(range(len(labels)), [plain(label) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.grid(False, axis="y")
    ax.tick_params(axis="y", length=0)


def note_rows(ax: Axes, notes: Sequence[str], ticks: int = 4) -> None:
    """A figure for each row, in a margin at the right."""
    low, high = ax.get_xlim()
    ax.set_xticks([x for x in MaxNLocator(ticks).tick_values(low, high) if low <= x <= high])
    ax.set_xlim(low, high + 0.38 * (high - low))
    place: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "ha": "right", "va": "center"}
    for row, note in enumerate(notes):
        ax.text(0.95, row, note, size=7, color="#555555", **place)


def violins(ax: Axes, samples: Mapping[str, ArrayLike]) -> None:
    """A row for each scheduler. Every value is also drawn: a density says little about a few."""
    from scipy.stats import gaussian_kde

    for row, (label, sample) in enumerate(samples.items()):
        values, colour = np.asarray(sample, np.float64), colour_of(label)
        if not len(values := values[~np.isnan(values)]):
            continue
        if len(values) > 2 and np.ptp(values) > 1e-9 * np.abs(values).max():
            grid = np.linspace(values.min(), values.max(), 100)
            density = gaussian_kde(values)(grid)
            width = 0.42 * density / density.max()
            ax.fill_between(grid, row - width, row + width, color=colour, alpha=0.35, lw=0)
        rows = row + np.linspace(-0.15, 0.15, len(values))
        ax.plot(values, rows, ".", color=colour, ms=3.5 if len(values) < 40 else 2)
        ax.plot(np.median(values), row, "|", color=_INK, markersize=11, label="median")
        ax.plot(values.mean(), row, "D", color=_INK, mfc="white", markersize=3.5, label="mean")
    name_rows(ax, list(samples))
    ax.set_xlim(-0.04 * ax.get_xlim()[1], None)
