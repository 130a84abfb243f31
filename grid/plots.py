"""Figures of a feeder, its fleet, the fleet's response, and the feeder through a run."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from grid.feeders.feeder import Feeder
from grid.feeders.ratings import UNRATED_PERCENT
from grid.fleet import KINDS, LOAD, STORAGE
from grid.placement.place import Placement
from grid.tracking.kernel import FULL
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
_PHASE_COLOURS = dict(zip(("", "A", "B", "C"), ("#333333", *SERIES_COLOURS), strict=False))
_MARKS = {"past a limit": _GREY, "past it for lack of key": "crimson"}
_MOST_BINS = 600
_LABEL_PLACES = ((-1.5, -2, "right", "top"), (1.5, -2, "left", "top"), (2, 1.5, "left", "bottom"))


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
    feeder, placement = (source.feeder, source) if isinstance(source, Placement) else (source, None)
    place = one_line_layout(feeder)
    _draw_branches(ax, feeder, place, placement.cluster_of_bus if placement else None)
    x, y = place.T
    ax.scatter(x, y, s=5, color="#333333", zorder=3, linewidths=0)
    ax.scatter(
        x[feeder.head], y[feeder.head], s=70, marker="*", color="black", zorder=4, label="head"
    )
    handles = ax.get_legend_handles_labels()[0]
    handles += _draw_fleet(ax, placement, place) if placement else []
    ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, frameon=False)
    ax.set_ylim(y.min() - 0.6, y.max() + 0.6)
    ax.set_axis_off()
    if len(place) <= _MOST_NAMED_BUSES:
        _label_buses(ax, feeder, range(len(place)), place, 7 if len(place) < 60 else 5.5)
    return ax


def _label_buses(
    ax: Axes, feeder: Feeder, buses: Iterable[int], points: Any, size: float, gap: float = 1
) -> None:
    """Each label takes the first place beside its point that no earlier one covers, if any."""
    ax.autoscale_view()
    taken: list[Any] = []
    for bus, point in zip(buses, points, strict=True):
        name = plain(feeder.bus_names[bus][:10])
        for dx, dy, ha, va in _LABEL_PLACES:
            where: dict[str, Any] = {"textcoords": "offset points", "ha": ha, "va": va}
            label = ax.annotate(name, point, (dx, dy), size=size, **where)
            if not (box := label.get_window_extent().padded(gap)).count_overlaps(taken):
                taken.append(box)
                break
            label.remove()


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
    for cluster in clusters if len(clusters) <= len(SERIES_COLOURS) else ():
        handles.append(
            Line2D([], [], color=_cluster_colour(cluster), label=f"cluster {cluster + 1}")
        )
    return handles


@house_style()
def plot_voltage_profile(source: Feeder | Placement, ax: Axes | None = None) -> Axes:
    """Draw each phase's voltage along a feeder, in per unit, against the impedance from its head.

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
    nodes = feeder.nodes
    points = np.column_stack([distance[nodes.bus], feeder.base.phase_voltage_pu])
    for phase in feeder.phases:
        own, colour = np.flatnonzero(nodes.phase == phase), _PHASE_COLOURS.get(phase, _GREY)
        at = dict(zip(nodes.bus[own], own, strict=True))
        branches = [points[[at[a], at[b]]] for a, b in feeder.graph.edges if a in at and b in at]
        ax.add_collection(LineCollection(branches, colors=colour, linewidths=0.8))
        label = f"phase {phase}" if phase else "no DERs"
        ax.plot(*points[own].T, ".", color=colour, markersize=3, label=label)
    if isinstance(source, Placement):
        hosting, limits = source.hosting, source.limits
        span = points[:, 0], hosting.min_voltage_pu, hosting.max_voltage_pu
        ax.vlines(*span, color=_GREY, lw=2, alpha=0.15, zorder=1, label="fleet's range")
        band = limits.spec.min_voltage_pu, limits.spec.max_voltage_pu
        for edge, name in zip(band, ("voltage band", None), strict=True):
            ax.axhline(edge, color="black", linestyle="--", linewidth=1, label=name)
        own = np.concatenate([limits.min_voltage_pu, limits.max_voltage_pu])
        if (widened := ~np.isin(own, band)).any():
            x = np.tile(points[:, 0], 2)[widened]
            ax.plot(x, own[widened], "_", color="black", label="widened limit")
    ax.set(xlabel="Impedance from the head (1 at the farthest load)", ylabel="Voltage (pu)")
    ax.set_xlim(-0.02, 1.03)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    # A bus is named once, on its lowest phase: first the extremes, then the ends of the laterals.
    order = np.argsort(points[:, 1], kind="stable")
    ends = [node for node in order if feeder.graph.degree[nodes.bus[node]] == 1]
    forks = [node for node in order if feeder.graph.degree[nodes.bus[node]] > 2]
    named: dict[int, int] = {}
    for node in (order[0], order[-1], *ends, *forks)[:_MOST_NAMED_BUSES]:
        named.setdefault(nodes.bus[node], node)
    _label_buses(ax, feeder, named, points[list(named.values())], 6.5, gap=6)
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


@house_style()
def plot_feeder_over_time(tracking: Tracking, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw a whole run against the time of day: voltage and loading by phase, and charge.

    Parameters
    ----------
    tracking : Tracking
        The response to draw. Dotted lines show the extremes with unbounded key.
    axes : three matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    sequence of matplotlib.axes.Axes
        The axes of voltage, loading and charge.

    Examples
    --------
    >>> from grid import plot_feeder_over_time, prepare_case
    >>> from lyapunov_qkd import simulate
    >>> case = prepare_case({"extends": "vpp50", "duration_s": 60})
    >>> axes = plot_feeder_over_time(case.track(simulate(case.scenario, "fifo", record=True)))
    """
    if axes is None:
        from matplotlib import pyplot  # only now, as a caller with axes needs no window

        axes = list(pyplot.subplots(3, sharex=True, figsize=(7, 6.5), layout="constrained")[1])
    voltage, loading, charge = axes
    clock_s = tracking.start_time_s + tracking.time_s[:: tracking.sample_every]
    starts = np.arange(0, len(clock_s), math.ceil(len(clock_s) / _MOST_BINS))
    minutes, state, ideal = clock_s[starts] / 60, tracking.actual.feeder, tracking.ideal.feeder
    for ax, name, extreme in (
        (voltage, "lowest_pu", np.minimum),
        (voltage, "highest_pu", np.maximum),
        (loading, "loading_percent", np.maximum),
    ):
        for phase, values in zip((*tracking.phases, "N"), getattr(state, name).T, strict=False):
            label = {"": "response", "N": "neutral"}.get(phase, f"phase {phase}")
            colour = _PHASE_COLOURS.get(phase, _GREY)
            ax.plot(minutes, extreme.reduceat(values, starts), color=colour, lw=0.8, label=label)
        unbounded = extreme.reduceat(extreme.reduce(getattr(ideal, name), axis=1), starts)
        ax.plot(minutes, unbounded, ":", color="black", lw=0.7, label="unbounded key")
    for ax, past, for_lack_of_key in (
        (voltage, state.voltage_past, state.shortage_voltage_past),
        (loading, state.overloaded, state.shortage_overloaded),
    ):
        along_foot = ax.get_xaxis_transform()
        for flags, (label, colour) in zip((past, for_lack_of_key), _MARKS.items(), strict=True):
            x = minutes[np.logical_or.reduceat(flags, starts)]
            ax.plot(x, 0 * x + 0.02, "|", color=colour, label=label, transform=along_foot)
    fleet, held = tracking.actual.fleet, 100 / FULL * tracking.actual.store_charge[starts]
    for kind, colour in (STORAGE, SERIES_COLOURS[4]), (LOAD, SERIES_COLOURS[5]):
        if (own := fleet.kind == kind).any():
            percent, label = held[:, own[fleet.energy_kwh > 0]], _KIND_LABELS[kind]
            mean = np.average(percent, axis=1, weights=fleet.energy_kwh[own])
            charge.fill_between(minutes, percent.min(1), percent.max(1), fc=colour, alpha=0.25)
            charge.plot(minutes, mean, color=colour, lw=1, label=f"{label}: mean and range")
    voltage.set_ylabel("Lowest and highest\nvoltage (pu)")
    loading.set_ylabel("Highest loading (%)")
    if state.loading_percent.max() < UNRATED_PERCENT:
        loading.set_ylim(-5, 100)
        loading.set_title("No branch has a rating that matters", y=0.45, loc="center")
    charge.set(xlabel="Time of day", ylabel="Charge (%)", ylim=(0, 100))
    for ax in axes:
        ax.margins(x=0, y=0.1)
        ax.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 1.2, 1.8, 3, 6], integer=True))
        ax.xaxis.set_major_formatter(lambda at, _: f"{at // 60 % 24:02.0f}:{at % 60:02.0f}")
    for ax, named in (voltage, loading), (charge, charge):
        handles, labels = named.get_legend_handles_labels()
        ax.legend(handles, labels, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return axes
