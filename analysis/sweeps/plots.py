"""The V-sweep: cost, gap and backlog against V, and the trade-off between cost and backlog."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from analysis.sweeps.runner import Sweep
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.style import BOUND_COLOUR, axes_or_new, colour_of, house_style, plain

_WIDE_RANGE = 4  # from this ratio of largest to smallest, an axis is logarithmic


def _curve(ax: Axes, sweep: Sweep, x: Sequence[float], y: Sequence[Estimate | None]) -> None:
    """Points with their intervals; hollow where a quota was missed."""
    colour = colour_of(sweep.policy)
    across = np.array(x)
    means = np.array([e.mean if e else np.nan for e in y])
    errors = np.nan_to_num([e.half_width if e else 0.0 for e in y])
    ax.errorbar(across, means, errors, color=colour, elinewidth=0.8)
    met = np.array([point.quotas_met for point in sweep.points])
    for chosen, face, label in (met, colour, "quotas met"), (~met, "white", "a quota missed"):
        if np.isfinite(means[chosen]).any():
            ax.plot(
                across[chosen], means[chosen], "o", color=colour, mfc=face, label=label, zorder=3
            )
    _scale(ax, "x", across)
    _scale(ax, "y", means[np.isfinite(means)])


def _scale(ax: Axes, which: str, values: Sequence[float] | np.ndarray) -> None:
    if len(values) and min(values) > 0 and max(values) >= _WIDE_RANGE * min(values):
        axis = ax.xaxis if which == "x" else ax.yaxis
        ax.set(**{f"{which}scale": "log"})
        if max(values) < (100 if which == "y" else 30) * min(values):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


def _bound_lines(ax: Axes, sweep: Sweep) -> None:
    references = {point.reference.name: point.reference for point in sweep.points}
    references[sweep.reference.name] = sweep.reference
    for reference in references.values():
        style = "--" if reference is sweep.reference else ":"
        ax.axhline(reference.cost, color=BOUND_COLOUR, ls=style, lw=1, label=reference.name)


def plot_cost(sweep: Sweep, ax: Axes | None = None) -> Axes:
    """Cost against V, with the bound."""
    ax = axes_or_new(ax)
    _curve(ax, sweep, [p.V for p in sweep.points], [p.cost for p in sweep.points])
    _bound_lines(ax, sweep)
    ax.set(xlabel=plain(sweep.parameter), ylabel="cost J per slot")
    ax.legend(frameon=True, edgecolor="none")  # the bound's line may run behind it
    return ax


def plot_gap(sweep: Sweep, ax: Axes | None = None) -> Axes:
    """The gap to the bound against V. A gap that noise hides is drawn as its upper limit."""
    ax = axes_or_new(ax)
    values = [p.V for p in sweep.points]
    hidden = [p for p in sweep.points if p.gap.low <= 0 < p.gap.half_width + p.gap.high]
    _curve(ax, sweep, values, [None if p in hidden else p.gap for p in sweep.points])
    handles = []
    if hidden:
        limits = [p.V for p in hidden], [max(p.gap.high, p.gap.half_width) for p in hidden]
        handles += ax.plot(*limits, "v", color=colour_of(sweep.policy), label="upper limit")
        _scale(ax, "y", limits[1] + [p.gap.mean for p in sweep.points if p not in hidden])
    if sweep.grow_store and ax.get_yscale() == "log" and min(values) > 0:
        height = max(p.gap.mean * p.V for p in sweep.points)
        handles += ax.plot(values, height / np.array(values), ":", color="grey", label="slope 1/V")
    ax.set(xlabel=plain(sweep.parameter), ylabel="gap to the bound, per slot")
    if handles:
        ax.legend(handles=handles)
    return ax


def plot_backlog(sweep: Sweep, ax: Axes | None = None) -> Axes:
    """The mean of the sum of Q + U against V."""
    ax = axes_or_new(ax)
    values = np.array([p.V for p in sweep.points])
    _curve(ax, sweep, values.tolist(), [p.backlog for p in sweep.points])
    if sweep.grow_store and ax.get_xscale() == ax.get_yscale() == "log":
        linear = 0.6 * values * sweep.points[-1].backlog.mean / values[-1]
        ax.legend(handles=ax.plot(values, linear, ":", color="grey", label="slope V"))
    ax.set(xlabel=plain(sweep.parameter), ylabel="backlog Q + U (messages)")
    return ax


def plot_tradeoff(sweep: Sweep, ax: Axes | None = None) -> Axes:
    """Cost against backlog, with V along the curve."""
    ax = axes_or_new(ax)
    _curve(ax, sweep, [p.backlog.mean for p in sweep.points], [p.cost for p in sweep.points])
    _bound_lines(ax, sweep)
    widths = np.nan_to_num([p.backlog.half_width for p in sweep.points])
    places = [(p.backlog.mean, p.cost.mean) for p in sweep.points]
    backlogs, costs = np.array(places).T
    ax.errorbar(backlogs, costs, xerr=widths, fmt="none", color=colour_of(sweep.policy), lw=0.8)
    ax.margins(0.12)
    ax.autoscale_view()
    on_axes = (ax.transScale + ax.transLimits).transform
    labelled: list[np.ndarray] = []
    for index in (0, -1) if sweep.grow_store else (sweep.points.index(sweep.best), 0, -1):
        spot = on_axes(places[index])
        if all(np.abs(spot - other).max() > 0.15 for other in labelled):
            labelled.append(spot)
            # Towards the middle at the top, and up and away from the curve lower down.
            rightwards = spot[0] < (0.5 if spot[1] > 0.75 else 0.2)
            ax.annotate(
                f"{plain(sweep.parameter)} = {sweep.points[index].V:g}",
                places[index],
                xytext=(18 if rightwards else -18, 0 if spot[1] > 0.75 else 30),
                textcoords="offset points",
                ha="left" if rightwards else "right",
                va="center",
                fontsize=8,
                arrowprops={"arrowstyle": "-", "color": "grey", "linewidth": 0.6},
            )
    ax.set(xlabel="backlog Q + U (messages)", ylabel="cost J per slot")
    return ax


@house_style()
def draw_sweep(sweep: Sweep, figure: Figure) -> None:
    """All four views."""
    plots = plot_cost, plot_gap, plot_backlog, plot_tradeoff
    titles = "Cost", "Gap", "Backlog", "Trade-off"
    for plot, title, ax in zip(plots, titles, figure.subplots(2, 2).flat, strict=True):
        plot(sweep, ax).set_title(title)
