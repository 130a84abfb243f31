"""Figures of a feeder, its fleet, and the fleet's response."""

from collections.abc import Iterable, Mapping
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from grid.feeders.feeder import Feeder
from grid.fleet import KINDS
from grid.placement.place import Placement
from grid.tracking.results import Tracking
from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.display.style import (
    SERIES_COLOURS,
    axes_or_new,
    colour_of,
    house_style,
    plain,
    shade_regimes,
)
from lyapunov_qkd.scenario.supply import RegimeSpan

_MARKERS = ("s", "o", "v", "^")
_KIND_LABELS = ("storage", "PV", "flexible load", "wind")
_GREY = "#888888"
_MOST_NAMED_BUSES = 150
_MOST_POINTS = 6_000
_BELOW_LEFT: dict[str, Any] = {"textcoords": "offset points", "ha": "right", "va": "top"}


@house_style()
def plot_feeder(source: Feeder | Placement, ax: Axes | None = None) -> Axes:
    """Draw a feeder's one-line diagram, with its fleet if it has one.

    Colour shows the cluster, and a marker's area the rating at that bus.

    Parameters
    ----------
    source : Feeder or Placement
        A feeder alone, or a fleet on one.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from grid import load_feeder, plot_feeder
    >>> ax = plot_feeder(load_feeder("ieee33"))
    """
    ax = axes_or_new(ax)
    placement = source if isinstance(source, Placement) else None
    feeder = source.feeder if isinstance(source, Placement) else source
    place = one_line_layout(feeder)
    _draw_branches(ax, feeder, place, placement.cluster_of_bus if placement else None)
    x, y = place.T
    ax.scatter(x, y, s=5, color="#333333", zorder=3, linewidths=0)
    head = feeder.head
    ax.scatter(x[head], y[head], s=70, marker="*", color="black", zorder=4, label="head")
    if len(place) <= _MOST_NAMED_BUSES:
        size = 7 if len(place) < 60 else 5.5
        for name, (column, row) in zip(feeder.bus_names, place, strict=True):
            ax.annotate(plain(name[:10]), (column, row), (-1.5, -2), size=size, **_BELOW_LEFT)
    handles = ax.get_legend_handles_labels()[0]
    handles += _draw_fleet(ax, placement, place) if placement else []
    ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, frameon=False)
    ax.set_ylim(place[:, 1].min() - 0.6, place[:, 1].max() + 0.6)
    ax.set_axis_off()
    return ax


def one_line_layout(feeder: Feeder) -> IntArray:
    """Each bus's column and row. The longest path runs straight from the head, and each lateral
    takes the nearest free row on the emptier side."""
    tree = nx.bfs_tree(feeder.graph, feeder.head)
    reach: dict[int, int] = {}
    for bus in nx.dfs_postorder_nodes(tree, feeder.head):
        reach[bus] = 1 + max((reach[child] for child in tree[bus]), default=0)
    place = np.zeros((len(feeder.bus_names), 2), np.int64)
    rows_used = {side: np.zeros(reach[feeder.head], np.int64) for side in (1, -1)}
    laterals = [(feeder.head, 0, 0)]  # the first bus, its column, and its side if that is settled
    while laterals:
        bus, column, side = laterals.pop()
        span = slice(max(0, column - 1), column + reach[bus])
        row = 0
        if bus != feeder.head:
            side = side or min(rows_used, key=lambda option: rows_used[option][span].max())
            row = rows_used[side][span].max() + 1
            rows_used[side][span] = row
        # The farthest lateral is taken first, so that nearer ones pass outside it.
        for step in range(reach[bus]):
            place[bus] = column + step, side * row
            children = sorted(tree[bus], key=reach.__getitem__, reverse=True)
            laterals += [(child, column + step + 1, side) for child in children[1:]]
            bus = children[0] if children else bus
    return place


def map_height_in(feeder: Feeder) -> float:
    """A figure height at which the rows of `plot_feeder` do not crowd."""
    return min(10.0, max(2.8, 1.0 + 0.25 * float(np.ptp(one_line_layout(feeder)[:, 1]))))


def _cluster_colour(cluster: int) -> str:
    return SERIES_COLOURS[cluster % len(SERIES_COLOURS)]


def _draw_branches(ax: Axes, feeder: Feeder, place: IntArray, cluster: IntArray | None) -> None:
    tree = nx.bfs_tree(feeder.graph, feeder.head)
    paths, colours = [], []
    for start, end in tree.edges:
        paths.append(np.array([place[start], (place[start, 0], place[end, 1]), place[end]]))
        inside = cluster is not None and cluster[start] == cluster[end]
        colours.append(_cluster_colour(cluster[end]) if cluster is not None and inside else _GREY)
    ax.add_collection(LineCollection(paths, colors=colours, linewidths=1.2))
    loops = [place[[a, b]] for a, b in feeder.graph.edges if b not in tree[a] and a not in tree[b]]
    ax.add_collection(LineCollection(loops, colors=_GREY, linewidths=0.8, linestyles="dashed"))


def _draw_fleet(ax: Axes, placement: Placement, place: IntArray) -> list[Line2D]:
    fleet = placement.fleet
    first, _ = fleet.sites()
    rating_kw = fleet.by_site(fleet.rating_kw)
    bus, kind = fleet.bus[first], fleet.kind[first]
    position = np.arange(len(bus)) - np.searchsorted(bus, bus)  # sites are sorted by bus
    x = place[bus, 0] + 0.26 * (position - (np.bincount(bus)[bus] - 1) / 2)
    area = 40 * rating_kw / max(rating_kw.max() / 2, float(np.quantile(rating_kw, 0.9)))
    colours = np.array([_cluster_colour(cluster) for cluster in fleet.cluster[first]])
    handles = []
    for index, marker in enumerate(_MARKERS[: len(KINDS)]):
        if (these := kind == index).any():
            y = place[bus[these], 1] + 0.28
            ax.scatter(x[these], y, area[these], colours[these].tolist(), marker=marker, lw=0.4)
            label = _KIND_LABELS[index]
            handles.append(Line2D([], [], ls="", marker=marker, color=_GREY, label=label))
    clusters = np.unique(fleet.cluster).tolist()
    if len(clusters) <= len(SERIES_COLOURS):
        handles += [
            Line2D([], [], color=_cluster_colour(c), label=f"cluster {c + 1}") for c in clusters
        ]
    return handles


@house_style()
def plot_voltage_profile(source: Feeder | Placement, ax: Axes | None = None) -> Axes:
    """Draw the voltages along a feeder, in per unit, against the impedance from its head.

    Parameters
    ----------
    source : Feeder or Placement
        A feeder gives the base case. A placement adds the limits, and the range of voltages that
        the fleet can cause.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from grid import load_feeder, plot_voltage_profile
    >>> ax = plot_voltage_profile(load_feeder("ieee33"))
    """
    ax = axes_or_new(ax)
    feeder = source.feeder if isinstance(source, Placement) else source
    distance = feeder.distance_pu()
    distance = distance / (distance[feeder.load_kw != 0].max(initial=0) or distance.max() or 1)
    points = np.column_stack([distance, feeder.base.voltage_pu])
    branches = [points[[start, end]] for start, end in feeder.graph.edges]
    ax.add_collection(LineCollection(branches, colors="#333333", linewidths=0.8))
    ax.plot(*points.T, ".", color="#333333", markersize=3, label="no DERs")
    if isinstance(source, Placement):
        hosting, limits = source.hosting, source.limits
        span = distance, hosting.min_voltage_pu, hosting.max_voltage_pu
        ax.vlines(*span, color=SERIES_COLOURS[1], lw=2, alpha=0.6, zorder=1, label="fleet's range")
        band = limits.spec.min_voltage_pu, limits.spec.max_voltage_pu
        for edge, label in zip(band, ("voltage band", None), strict=True):
            ax.axhline(edge, color=SERIES_COLOURS[3], linestyle="--", linewidth=1, label=label)
        own = np.concatenate([limits.min_voltage_pu, limits.max_voltage_pu])
        if (widened := ~np.isin(own, band)).any():
            x = np.tile(distance, 2)[widened]
            ax.plot(x, own[widened], "_", color=SERIES_COLOURS[3], label="widened limit")
    ax.set(xlabel="Impedance from the head (1 at the farthest load)", ylabel="Voltage (pu)")
    ax.set_xlim(-0.02, 1.03)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    return ax


@house_style()
def plot_tracking(
    trackings: Tracking | Mapping[str, Tracking],
    slots: range | None = None,
    regimes: Iterable[RegimeSpan] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw the power reference and the fleet's responses, in kW, against time.

    Parameters
    ----------
    trackings : Tracking or dict of str to Tracking
        One response, or several on the same trace by label.
    slots : range, optional
        The slots to show. By default all that were tracked.
    regimes : iterable of RegimeSpan, optional
        The supply's regimes, such as `Trace.regimes`, to shade behind the curves.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from grid import plot_tracking, prepare_case
    >>> from lyapunov_qkd import simulate
    >>> case = prepare_case({"extends": "vpp50", "duration_s": 60})
    >>> ax = plot_tracking(case.track(simulate(case.scenario, "priority", record=True)))
    """
    ax = axes_or_new(ax)
    labelled = {"response": trackings} if isinstance(trackings, Tracking) else trackings
    first = next(iter(labelled.values()))
    window, slots = first.window, slots or first.window
    start, stop = max(slots.start, window.start), min(slots.stop, window.stop)
    part = slice(start - window.start, stop - window.start, max(1, (stop - start) // _MOST_POINTS))
    time_s, reference_kw = first.time_s[part], first.reference_kw[part]
    shade_regimes(ax, regimes, first.slot_s)
    band = reference_kw - first.tolerance_kw, reference_kw + first.tolerance_kw
    ax.fill_between(time_s, *band, color="black", alpha=0.13, linewidth=0, label="reference ± ε")
    for label, tracking in labelled.items():
        if label != "ideal":
            power_kw = tracking.actual.power_kw[part]
            ax.plot(time_s, power_kw, color=colour_of(label), linewidth=1.1, label=plain(label))
    ideal_kw = first.ideal.power_kw[part]
    ax.plot(time_s, ideal_kw, color="black", linewidth=0.6, label="unbounded key")
    ax.set(xlabel="Time (s)", ylabel="Import below schedule (kW)")
    ax.set_xlim(start * first.slot_s, stop * first.slot_s)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False)
    return ax
