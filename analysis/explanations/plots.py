"""The parts of a gap, side by side and as they build up over the run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.explanations.split import Explanation
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.style import SERIES_COLOURS, house_style, plain, shade_regimes

_MOST_PARTS, _LEAST_SHARE = 6, 0.01
_REST_COLOUR = "#BBBBBB"


def _plot_parts(found: Explanation, ax: Axes) -> None:
    """The largest parts as bars, with their shares of the gap."""
    names, colours, over_time = _largest(found)
    values = over_time.sum(axis=1)
    bars = ax.barh(np.arange(len(names)), values, color=colours, tick_label=names)
    if found.has_gap:
        ax.bar_label(bars, [f"{value / found.gap:.0%}" for value in values], padding=2, size=8)
    ax.set(xlabel="cost per slot", title="by part", ylim=(len(names) - 0.5, -0.5))
    ax.margins(x=0.2)
    ax.locator_params(axis="x", nbins=4)
    ax.grid(False, axis="y")


def _plot_over_time(found: Explanation, ax: Axes) -> None:
    """The same parts, stacked and summed from the start of the run, so that they end at the gap."""
    _, colours, over_time = _largest(found)
    so_far = np.pad(over_time.cumsum(axis=1), ((0, 0), (1, 0)))
    ax.stackplot(found.edges_s, so_far, colors=colours, linewidth=0)
    shade_regimes(ax, found.regimes, found.slot_s)
    ax.set(xlabel="time (s)", ylabel="gap so far (cost per slot of the run)", title="over time")
    ax.set(xlim=(0, found.edges_s[-1]), ylim=(0, None))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left")


@house_style()
def draw_gap(found: Explanation, figure: Figure | None = None) -> Figure:
    """Draw the parts of a gap, and how they build up over the run.

    Parameters
    ----------
    found : Explanation
        What `explain` returned.
    figure : matplotlib.figure.Figure, optional
        An empty figure to fill. By default a new one in pyplot.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with two panels.

    Examples
    --------
    >>> from analysis import draw_gap, explain
    >>> figure = draw_gap(explain({"extends": "tiny", "duration_s": 60}, "priority"))
    >>> [ax.get_title("left") for ax in figure.axes]
    ['by part', 'over time']
    """
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(7.2, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    _plot_parts(found, left)
    _plot_over_time(found, right)
    return figure


def _largest(found: Explanation) -> tuple[list[str], list[str], FloatArray]:
    """Names, colours and values over time of the parts worth a colour, and of the rest."""
    count = sum(found.has_gap and p.value >= _LEAST_SHARE * found.gap for p in found.terms)
    shown, rest = found.terms[: min(count, _MOST_PARTS)], found.terms[min(count, _MOST_PARTS) :]
    names, rows = [plain(part.name) for part in shown], [part.over_time for part in shown]
    colours = [*SERIES_COLOURS[: len(shown)], _REST_COLOUR]
    rows.append(np.sum([part.over_time for part in rest], axis=0))
    return [*names, "all others"], colours, np.array(rows)
