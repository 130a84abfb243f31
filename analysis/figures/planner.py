"""What a stored bit is worth to the planner."""

from collections.abc import Iterator, Mapping
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from lyapunov_qkd.display.style import SERIES_COLOURS, axes_or_new, house_style, plain
from lyapunov_qkd.simulation.key_values import KeyValues

_LABEL_GAP = 0.045  # of the axis's height
_MOST_LABELS = 12
_MOST_LETTERS = 40


@house_style()
def plot_key_values(values: KeyValues, ax: Axes | None = None) -> Axes:
    """The price against the store's level in each state of the supply, and what each use earns.

    A dot is a threshold: the use stops when the store falls to that level.
    """
    ax = axes_or_new(ax)
    uses = {name: worth for name, worth in values.uses.items() if worth > 0}
    least, most = min(uses.values(), default=1.0) / 10, max(uses.values(), default=1.0) * 2
    middles = (values.edges_bits[:-1] + values.edges_bits[1:]) / 2
    for (state, prices), colour in zip(values.prices.items(), cycle(SERIES_COLOURS)):
        ax.plot(middles, prices.clip(min=least), color=colour, label=state, clip_on=False)
        most = max(most, prices.max())
        for use, level in values.thresholds_bits[state].items():
            if use in uses and 0 < level < values.edges_bits[-1]:
                ax.plot(level, uses[use], "o", color=colour, markersize=4)
    ax.set(yscale="log", ylim=(least, most), xlim=(0, values.edges_bits[-1]))
    ax.set(xlabel="key in store (bits)", ylabel="value of a stored bit (cost per bit)")
    ax.xaxis.set_major_formatter(EngFormatter())
    ax.grid(False)
    for worth in uses.values():
        ax.axhline(worth, color="grey", lw=0.6, ls=":", zorder=0)
    heights = {name: np.log(worth / least) / np.log(most / least) for name, worth in uses.items()}
    for height, text in _labels(heights):
        ax.text(1.01, height, plain(text), transform=ax.transAxes, va="center", size=8)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=3)
    return ax


def _labels(heights: Mapping[str, float]) -> Iterator[tuple[float, str]]:
    """Labels that keep apart, each beside its line. Uses that crowd together share one."""
    crowded = len(heights) > _MOST_LABELS
    groups: list[tuple[float, list[str]]] = []
    for name in sorted(heights, key=lambda name: heights[name]):
        if groups and heights[name] - groups[-1][0] < (_LABEL_GAP if crowded else 1e-3):
            groups[-1][1].append(name)
        else:
            groups.append((heights[name], [name]))
    place = -1.0
    for height, (first, *others) in groups:
        place, text = max(place + _LABEL_GAP, height), ", ".join([first, *others])
        short = len(text) <= _MOST_LETTERS or not others
        yield place, text if short else f"{first}, {len(others)} more"
