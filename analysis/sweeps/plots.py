"""A sweep's panels. Each takes one sweep or several, and draws on the `Axes` that it is given."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.figures.charts import legend_above, log_axis
from analysis.sweeps.results import WHOLE_RUNS, Sweep, SweepPoint
from lyapunov_qkd.arrays import BoolArray
from lyapunov_qkd.display.style import BOUND_COLOUR, axes_or_new, colour_of, house_style, plain
from lyapunov_qkd.estimates import Estimate

Sweeps = Sweep | Sequence[Sweep]
_WIDE_RANGE = 4  # from this ratio of largest to smallest, an axis is logarithmic
_GUIDE_COLOUR, _UNSETTLED_COLOUR = "#666666", "#999999"
_MARKERS = "osD^p<"  # so that schedulers can be told apart in black and white
_ROUNDING = 1e-9
_GAP = "gap to the bound, per slot"
_LABELS = {"backlog": "backlog Q + U (messages)", "deficit_bits": "key deficit Z (bits)"}


@house_style()
def plot_sweep_cost(sweeps: Sweeps, ax: Axes | None = None) -> Axes:
    """Plot the cost per slot against V, with the bound.

    A point is hollow if it misses a quota, and a cross if it has not settled.

    Parameters
    ----------
    sweeps : Sweep or sequence of Sweep
        What `sweep` returned, for one scheduler or for several.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from analysis import plot_sweep_cost, sweep
    >>> found = sweep({"extends": "tiny", "duration_s": 10}, V=[1, 4], seeds=2)
    >>> plot_sweep_cost(found).get_ylabel()
    'cost J per slot, whole runs'
    """
    ax, listed = axes_or_new(ax), _listed(sweeps)
    _curves(ax, listed, lambda point: point.V, lambda point: point.cost)
    _bound_lines(ax, listed)
    return _finish(ax, listed[0].parameter, _cost_label(listed))


@house_style()
def plot_sweep_gap(sweeps: Sweeps, ax: Axes | None = None) -> Axes:
    """Plot the gap to the bound against V.

    A growing store gets a guide of slope 1 / V, and the proof's B / V if there is one. A gap that
    noise hides is drawn as its upper limit.

    Parameters
    ----------
    sweeps : Sweep or sequence of Sweep
        What `sweep` returned, for one scheduler or for several.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from analysis import plot_sweep_gap, sweep
    >>> found = sweep({"extends": "tiny", "duration_s": 10}, V=[1, 4], seeds=2)
    >>> plot_sweep_gap(found).get_ylabel()
    'gap to the bound, per slot'
    """
    ax, listed = axes_or_new(ax), _listed(sweeps)
    _gaps(ax, listed, lambda point: point.V)
    first = listed[0]
    values = np.array([point.V for point in first.settled if point.V > 0])
    if first.B is not None and len(values) > 1:
        label = "B / V" if first.policy == "dpp" else "B / V of dpp"
        ax.plot(values, first.B / values, "--", color=_GUIDE_COLOUR, lw=1, label=label)
    products = [p.V * p.gap.mean for p in first.settled if p.V > 0 and p.gap.low > _ROUNDING]
    if first.grow_store and len(values) > 1 and products:
        guide, label = np.median(products) / 2 / values, f"slope 1 / {plain(first.parameter)}"
        ax.plot(values, guide, "-.", color=_GUIDE_COLOUR, lw=0.8, label=label)
    return _finish(ax, first.parameter, _GAP)


@house_style()
def plot_sweep_store(sweeps: Sweeps, ax: Axes | None = None) -> Axes:
    """Plot the gap against a growing store, with the limit that no scheduler can pass.

    That limit is `Sweep.converse`, where it has a constant. Each store's J* is shown if known.

    Parameters
    ----------
    sweeps : Sweep or sequence of Sweep
        What `sweep` returned, for one scheduler or for several.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from analysis import plot_sweep_store, sweep
    >>> plot_sweep_store(sweep("tiny-balanced", V=[1, 4], grow_store=True)).get_xlabel()
    'store K_max (bits)'
    """
    ax, listed = axes_or_new(ax), _listed(sweeps)
    _gaps(ax, listed, lambda point: point.capacity_bits)
    points = sorted((p for each in listed for p in each.settled), key=lambda p: p.capacity_bits)
    gaps = {p.capacity_bits: p.store_optimum - p.reference.cost for p in points if p.store_optimum}
    if gaps := {bits: gap for bits, gap in gaps.items() if gap > _ROUNDING}:
        ax.plot(list(gaps), list(gaps.values()), "+", color=BOUND_COLOUR, ms=7, label="exact J*")
    if (converse := listed[0].converse) and converse.constant and points:
        bits = np.geomspace(points[0].capacity_bits, points[-1].capacity_bits)
        label = "limit for any scheduler" + ("" if converse.margin_bits else ", at large stores")
        ax.plot(bits, converse.least_gap(bits), color=BOUND_COLOUR, lw=1, label=label)
    return _finish(ax, "store K_max (bits)", _GAP)


@house_style()
def plot_sweep_backlog(sweeps: Sweeps, ax: Axes | None = None) -> Axes:
    """Plot the mean of the sum of Q + U, in messages, against V.

    Parameters
    ----------
    sweeps : Sweep or sequence of Sweep
        What `sweep` returned, for one scheduler or for several.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from analysis import plot_sweep_backlog, sweep
    >>> found = sweep({"extends": "tiny", "duration_s": 10}, V=[1, 4], seeds=2)
    >>> plot_sweep_backlog(found).get_ylabel()
    'backlog Q + U (messages)'
    """
    return _growth(axes_or_new(ax), _listed(sweeps), "backlog")


@house_style()
def plot_sweep_deficit(sweeps: Sweeps, ax: Axes | None = None) -> Axes:
    """Plot the mean of the key deficit Z = K_max - K, in bits, against V.

    Parameters
    ----------
    sweeps : Sweep or sequence of Sweep
        What `sweep` returned, for one scheduler or for several.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from analysis import plot_sweep_deficit, sweep
    >>> found = sweep({"extends": "tiny", "duration_s": 10}, V=[1, 4], seeds=2)
    >>> plot_sweep_deficit(found).get_ylabel()
    'key deficit Z (bits)'
    """
    return _growth(axes_or_new(ax), _listed(sweeps), "deficit_bits")


@house_style()
def plot_sweep_tradeoff(sweeps: Sweeps, ax: Axes | None = None) -> Axes:
    """Plot the cost against the backlog, or against the key deficit if that is what grows with V.

    Parameters
    ----------
    sweeps : Sweep or sequence of Sweep
        What `sweep` returned, for one scheduler or for several.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from analysis import plot_sweep_tradeoff, sweep
    >>> found = sweep({"extends": "tiny", "duration_s": 10}, V=[1, 4], seeds=2)
    >>> plot_sweep_tradeoff(found).get_ylabel()
    'cost J per slot, whole runs'
    """
    ax, listed = axes_or_new(ax), _listed(sweeps)
    first = listed[0]
    quantity = "deficit_bits" if first.grow_store and not first.grows("backlog") else "backlog"
    _curves(ax, listed, lambda point: getattr(point, quantity).mean, lambda point: point.cost)
    _bound_lines(ax, listed)
    shown = [point for point in first.settled if np.isfinite(getattr(point, quantity).mean)]
    named = [*shown[:1], *shown[1:][-1:]] if first.grow_store or not shown else [first.best]
    for point, frame in zip((point for point in named if point in shown), "sD", strict=False):
        place = getattr(point, quantity).mean, point.cost.mean
        label = f"{plain(first.parameter)} = {point.V:g}"
        ax.plot(*place, frame, color=_GUIDE_COLOUR, mfc="none", markersize=9, label=label)
    return _finish(ax, _LABELS[quantity], _cost_label(listed))


@house_style()
def draw_sweep(sweep: Sweeps, figure: Figure) -> None:
    """Draw the cost, the gap, the backlog and the trade-off.

    If the store grows, the gap against the store and the key deficit take the place of the cost.

    Parameters
    ----------
    sweep : Sweep or sequence of Sweep
        What `sweep` returned, for one scheduler or for several.
    figure : matplotlib.figure.Figure
        An empty figure to fill.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from analysis import draw_sweep, sweep
    >>> found = sweep({"extends": "tiny", "duration_s": 10}, V=[1, 4], seeds=2)
    >>> figure = Figure(layout="constrained")
    >>> draw_sweep(found, figure)
    >>> [ax.get_title("left") for ax in figure.axes]
    ['Cost', 'Gap', 'Backlog', 'Trade-off']
    """
    panels = {
        "Cost": plot_sweep_cost,
        "Gap": plot_sweep_gap,
        "Gap against the store": plot_sweep_store,
        "Backlog": plot_sweep_backlog,
        "Key deficit": plot_sweep_deficit,
        "Trade-off": plot_sweep_tradeoff,
    }
    layout: Any = [["Cost", "Gap"], ["Backlog", "Trade-off"]]
    if _listed(sweep)[0].grow_store:
        below = ["Backlog"] * 2 + ["Key deficit"] * 2 + ["Trade-off"] * 2
        layout = [["Gap"] * 3 + ["Gap against the store"] * 3, below]
    for title, ax in figure.subplot_mosaic(layout).items():
        panels[title](sweep, ax).set_title(title)
    _one_legend(figure)


@house_style()
def draw_laws(own: Sweep, example: Sweep | None, figure: Figure) -> None:
    """A growing store's gap, beside its growing queue or beside an example of the 1/V law."""
    shown = example or own
    growing = plot_sweep_backlog if shown.grows("backlog") else plot_sweep_deficit
    second = (plot_sweep_store, "gap") if shown.converse_constant else (growing, "backlog")
    panels = [(shown, plot_sweep_gap, "gap"), (shown, *second)]
    draw_panels(panels + ([(own, plot_sweep_gap, "gap")] if example else []), figure)


@house_style()
def draw_panels(
    panels: Sequence[tuple[Sweep, Callable[[Sweeps, Axes], Axes], str]], figure: Figure
) -> None:
    """In one row. Each is a sweep, a function that plots it, and a word for what that shows."""
    for (result, plot, what), ax in zip(panels, figure.subplots(1, len(panels)), strict=True):
        plot(result, ax).set_title(plain(f"{result.scenario.name}: {what}"))
    _one_legend(figure)


def _one_legend(figure: Figure) -> None:
    """Above the panels, where it hides no line."""
    for legend in filter(None, [ax.get_legend() for ax in figure.axes]):
        legend.remove()
    legend_above(figure)


def _gaps(ax: Axes, sweeps: Sequence[Sweep], x: Callable[[SweepPoint], float]) -> None:
    _curves(ax, sweeps, x, _drawn_gap)
    for sweep in sweeps:
        if hidden := [p for p in sweep.settled if _is_hidden(p) and p.gap.half_width > 0]:
            limits = [max(point.gap.high, point.gap.half_width) for point in hidden]
            colour = colour_of(sweep.policy)
            ax.plot([x(p) for p in hidden], limits, "v", color=colour, label="upper limit")


def _listed(sweeps: Sweeps) -> list[Sweep]:
    return [sweeps] if isinstance(sweeps, Sweep) else list(sweeps)


def _cost_label(sweeps: Sequence[Sweep]) -> str:
    return "long-run cost J per slot" if sweeps[0].steady_state else "cost J per slot, whole runs"


def _is_hidden(point: SweepPoint) -> bool:
    return point.settled and point.gap.low <= _ROUNDING and point.gap.high >= -_ROUNDING


def _drawn_gap(point: SweepPoint) -> Estimate | None:
    """An unsettled run may lie under the bound, which would cost the axis its logarithmic scale."""
    under = not point.settled and point.method != WHOLE_RUNS and point.gap.mean <= 0
    return None if under or _is_hidden(point) else point.gap


def _curves(
    ax: Axes,
    sweeps: Sequence[Sweep],
    x: Callable[[SweepPoint], float],
    y: Callable[[SweepPoint], Estimate | None],
) -> None:
    """Points with their intervals: hollow where a quota is missed, and a cross if unsettled."""
    for index, sweep in enumerate(sweeps):
        colour, marker = colour_of(sweep.policy), _MARKERS[index % len(_MARKERS)]
        values = [y(point) or Estimate.exactly(np.nan) for point in sweep.points]
        across = np.array([x(point) for point in sweep.points])
        means = np.array([value.mean for value in values])
        drawn = np.isfinite(across) & np.isfinite(means)
        settled = drawn & [point.settled for point in sweep.points]
        met = np.array([sweep.keeps_quotas(point) for point in sweep.points])
        errors = np.nan_to_num([value.half_width for value in values])
        across, on_line = np.where(drawn, across, np.nan), np.where(settled, means, np.nan)
        ax.errorbar(across, on_line, errors, color=colour, elinewidth=0.8)
        ax.plot([], [], marker=marker, color=colour, label=plain(sweep.policy))
        kinds: list[tuple[BoolArray, dict[str, Any]]] = [
            (settled & met, {"marker": marker, "color": colour}),
            (settled & ~met, {"marker": marker, "color": colour, "mfc": "white"}),
            (drawn & ~settled, {"marker": "x", "color": _UNSETTLED_COLOUR}),
        ]
        labels = None, "misses a quota" if sweep.steady_state else "misses quotas"
        for (chosen, style), label in zip(kinds, (*labels, "not settled"), strict=True):
            if chosen.any():
                ax.plot(across[chosen], means[chosen], ls="", label=label, zorder=3, **style)


def _growth(ax: Axes, sweeps: Sequence[Sweep], quantity: str) -> Axes:
    _curves(ax, sweeps, lambda point: point.V, lambda point: getattr(point, quantity))
    first = sweeps[0]
    if first.grow_store and first.grows(quantity):
        top = first.settled[-1]
        values = np.array([point.V for point in first.settled if point.V >= top.V / 64])
        linear = 0.5 * getattr(top, quantity).mean * values / top.V
        ax.plot(values, linear, ":", color=_GUIDE_COLOUR, label="in proportion to V")
    if any(np.isinf(getattr(p, quantity).mean) for sweep in sweeps for p in sweep.settled):
        ax.plot([], [], " ", label="left out: grows without end")
    return _finish(ax, first.parameter, _LABELS[quantity])


def _bound_lines(ax: Axes, sweeps: Sequence[Sweep]) -> None:
    main = sweeps[0].reference
    others = {point.reference.name: point.reference for sweep in sweeps for point in sweep.settled}
    for reference in (others | {main.name: main}).values():
        style = "--" if reference is main else ":"
        ax.axhline(reference.cost, color=BOUND_COLOUR, ls=style, lw=1, label=reference.name)


def _finish(ax: Axes, x_label: str, y_label: str) -> Axes:
    """Scales that suit what was drawn, the labels, and a legend that names each thing once."""
    data = [line.get_xydata() for line in ax.lines if line.get_transform() is ax.transData]
    places = np.vstack([np.empty((0, 2)), *(np.asarray(part) for part in data)])
    for which, values in zip("xy", places.T, strict=True):
        values = values[np.isfinite(values)]
        if len(values) and values.min() > 0 and values.max() >= _WIDE_RANGE * values.min():
            log_axis(ax, which)
    ax.set(xlabel=plain(x_label), ylabel=y_label)
    handles, labels = ax.get_legend_handles_labels()
    if named := dict(zip(labels, handles, strict=True)):
        ax.legend(named.values(), named, frameon=True, edgecolor="#BBBBBB", framealpha=0.85)
    return ax
