"""The evidence behind a verdict."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.figures.charts import log_axis
from analysis.verification.results import Chart, ClaimResult
from lyapunov_qkd.display.style import BOUND_COLOUR, SERIES_COLOURS, axes_or_new, house_style, plain
from lyapunov_qkd.errors import InputError

_MARKERS = "ox+^sD"  # the later ones leave the first in sight where curves coincide
_LETTERS_PER_INCH = 17


@house_style()
def plot_claim(result: ClaimResult, ax: Axes | None = None) -> Axes:
    """Plot one scheduler's measurements against what a claim allows.

    Parameters
    ----------
    result : ClaimResult
        One from `Verification.result` that has a `chart`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from analysis import plot_claim, verify
    >>> plot_claim(verify("tiny", "priority", "quotas").result("quotas")).get_title("left")
    'priority: supported (proved)'
    """
    if (chart := result.chart) is None:
        raise InputError(f"{result.claim} has no figure for {result.policy}. {result.reason}")
    ax = axes_or_new(ax)
    (_draw_bars if chart.categories else _draw_curves)(ax, chart)
    if chart.log_x:
        log_axis(ax, "x")
    if chart.log_y and any(0 < y < np.inf for series in chart.series for y in series.y):
        log_axis(ax, "y")
    ax.set(xlabel=chart.x_label, ylabel=chart.y_label)
    ax.set_title(f"{plain(result.subject)}: {result.outcome}")
    ax.legend(fontsize=7, loc="upper center", bbox_to_anchor=(0.45, -0.2), ncols=2, columnspacing=1)
    return ax


def draw_claim(figure: Figure, results: Sequence[ClaimResult], columns: int) -> None:
    """One panel for each scheduler."""
    rows = -(-len(results) // columns)
    axes = [plot_claim(r, figure.add_subplot(rows, columns, n)) for n, r in enumerate(results, 1)]
    handles, labels = axes[0].get_legend_handles_labels()
    if labels and all(ax.get_legend_handles_labels()[1] == labels for ax in axes):
        for ax in axes:
            ax.legend().remove()
        fitting = _LETTERS_PER_INCH * figure.get_figwidth() / (max(map(len, labels)) + 8)
        across = min(len(labels), max(1, int(fitting)))
        figure.legend(handles, labels, loc="outside lower center", fontsize=7, ncols=across)


def _draw_bars(ax: Axes, chart: Chart) -> None:
    width = 0.8 / len(chart.series)
    for index, (series, colour) in enumerate(zip(chart.series, cycle(SERIES_COLOURS))):
        x = np.array(series.x) + (index + 0.5) * width - 0.4
        bars = ax.bar(x, series.y, width, color=colour, label=plain(series.label))
        ax.bar_label(bars, fmt="%.2g", fontsize=7)
    ax.set_xticks(range(len(chart.categories)), chart.categories)
    ax.margins(y=0.25)
    if not any(y for series in chart.series for y in series.y):
        ax.set_ylim(0, 1)


def _draw_curves(ax: Axes, chart: Chart) -> None:
    looks: dict[str, tuple[str, str]] = {}
    unused = zip(cycle(SERIES_COLOURS), cycle(_MARKERS))
    for series in chart.series:
        family = series.label.removesuffix(", at most")  # a curve and its upper limits match
        if family not in looks:
            looks[family] = (BOUND_COLOUR, "") if series.kind == "bound" else next(unused)
        (colour, marker), x, y = looks[family], np.array(series.x), np.array(series.y)
        y = np.where(y > 0, y, np.nan) if chart.log_y else y
        style: dict[str, Any] = {"color": colour, "linewidth": 1, "label": plain(series.label)}
        if series.kind == "measured":
            spread = np.abs(np.array([series.low, series.high]) - y) if series.low else None
            ax.errorbar(x, y, spread, fmt=marker + "-" * (len(set(x)) > 1), markersize=5, **style)
        else:
            ax.plot(x, y, "--" if series.kind == "bound" else "v", fillstyle="none", **style)
