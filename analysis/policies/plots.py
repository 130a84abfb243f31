"""A policy's key prices and thresholds."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.figures.planner import plot_key_values
from lyapunov_qkd.display.style import SERIES_COLOURS, house_style, plain
from lyapunov_qkd.simulation.key_values import KeyValues

_LEAST_BAR = 0.005  # of the store; it shows a use that gets only the key that would overflow


@house_style()
def draw_policy(policy: KeyValues, figure: Figure | None = None) -> Figure:
    """Draw the key price against the store's level, and the levels at which each use is taken.

    Of more than seven phases, seven are drawn at even steps.

    Parameters
    ----------
    policy : KeyValues
        What `optimal_policy` or `key_values` returned.
    figure : matplotlib.figure.Figure, optional
        An empty figure to fill. By default a new one in pyplot.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with two panels.

    Examples
    --------
    >>> from analysis import draw_policy, optimal_policy
    >>> [ax.get_title("left") for ax in draw_policy(optimal_policy("tiny")).axes]
    ['key price', 'levels at which each use is taken']
    """
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(7.2, 6.4), layout="constrained")
    phases = list(policy.prices)
    shown = np.linspace(0, len(phases) - 1, len(SERIES_COLOURS)).round().astype(int)
    policy = replace(policy, prices={phases[at]: policy.prices[phases[at]] for at in shown})
    upper, lower = figure.subplots(2, sharex=True)
    plot_key_values(policy, upper).set_title("key price", loc="left")
    upper.tick_params(labelbottom=True)
    _plot_thresholds(policy, lower)
    return figure


def _plot_thresholds(policy: KeyValues, ax: Axes) -> None:
    uses, top = sorted(policy.uses, key=lambda use: -policy.uses[use]), policy.edges_bits[-1]
    height = 0.8 / len(policy.prices)
    for place, phase in enumerate(policy.prices):
        levels = np.array([policy.thresholds_bits[phase][use] for use in uses])
        starts = np.where(np.isinf(levels), top, levels.clip(max=(1 - _LEAST_BAR) * top))
        rows = np.arange(len(uses)) - 0.4 + (place + 0.5) * height
        ax.barh(rows, top - starts, height, starts, color=SERIES_COLOURS[place])
    ax.set_yticks(range(len(uses)), [plain(use) for use in uses])
    ax.set(xlabel="key in store (bits)", ylim=(len(uses) - 0.5, -0.5))
    ax.set_title("levels at which each use is taken", loc="left")
    ax.grid(False, axis="y")
