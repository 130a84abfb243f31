"""The bracket on J* as a band."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from analysis.curves.curve import BoundCurve
from lyapunov_qkd.display.style import BOUND_COLOUR, SERIES_COLOURS, axes_or_new, house_style, plain

_RULED_OUT = "#E9E9E9"


@house_style()
def plot_bound_curve(curve: BoundCurve, ax: Axes | None = None) -> Axes:
    """Plot both ends of the bracket against the key, and shade where the quotas cannot be met.

    Parameters
    ----------
    curve : BoundCurve
        What `bound_curve` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from analysis import bound_curve, plot_bound_curve
    >>> plot_bound_curve(bound_curve("tiny", "store", [12, 48])).get_xlabel()
    'store (bits)'
    """
    ax, colour = axes_or_new(ax), SERIES_COLOURS[0]
    values, lower, upper = np.array([(p.value, p.lower, p.upper) for p in curve.points], float).T
    ax.fill_between(values, lower, upper, color=colour, alpha=0.2, linewidth=0)
    ax.plot(values, upper, "o-", color=colour, label="best scheduler")
    ax.plot(values, lower, "_--", color=BOUND_COLOUR, markersize=10, label="lower bound")
    edges = [edge.infeasible_at for edge in curve.edges]
    places = np.union1d(values, edges)
    if (ruled_out := np.isin(places, [*values[np.isnan(lower)], *edges])).any():
        grey: dict[str, Any] = {"color": _RULED_OUT, "zorder": 0}
        grey["transform"] = ax.get_xaxis_transform()
        ax.fill_between(places, 0, 1, ruled_out.tolist(), label="infeasible", **grey)
        ax.vlines(places[ruled_out], 0, 1, linewidth=3, **grey)
    if values[-1] >= 1e4:
        ax.xaxis.set_major_formatter(EngFormatter())
    ax.update_datalim([(values[0], 0)])  # or a flat curve would be a plot of its rounding
    ax.autoscale_view()
    ax.set_ylim(bottom=0)
    ax.set(xlabel=plain(curve.label), ylabel=f"{curve.subject}, per slot")
    ax.legend()
    return ax
