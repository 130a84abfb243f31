"""Schedulers side by side, and single runs over time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from analysis.figures.charts import log_axis, name_rows
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.style import (
    BOUND_COLOUR,
    SERIES_COLOURS,
    axes_or_new,
    colour_of,
    house_style,
    plain,
    shade_regimes,
)
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.simulation.comparison import Comparison

if TYPE_CHECKING:
    from oracle.hindsight.solve import HindsightBound

_MOST_POINTS = 720
_MOST_PRICES = 4


@house_style()
def plot_costs(
    comparison: Comparison,
    bound: float | Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each scheduler's mean cost with its 95% interval, and each run's cost as a tick.

    A scheduler that misses a quota on most runs is hollow, named so, and listed last.

    Parameters
    ----------
    comparison : Comparison
        What `lyapunov_qkd.compare` returned.
    bound : float or mapping of str to float, optional
        A hindsight bound in cost per slot: one mean for all, or the one that is valid for each
        label. The legend calls it a hindsight bound.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> from analysis import plot_costs
    >>> ax = plot_costs(lq.compare("tiny", ["priority", "dpp"], seeds=3))
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['dpp', 'priority']
    """
    ax = axes_or_new(ax)
    ranking = comparison.ranking()
    means = [comparison.estimate(label).mean for label in ranking]
    bounds = bound if isinstance(bound, Mapping) else {} if bound is None else {"": bound}
    lowest = min([*means, *bounds.values()])
    for row, label in enumerate(ranking):
        cost, colour = comparison.estimate(label), colour_of(label)
        runs = comparison.values(label)
        ax.plot(runs, np.full(len(runs), row + 0.28), "|", color=colour, alpha=0.4, ms=4)
        face = "white" if comparison.misses_quotas(label) else colour
        width = np.nan_to_num(cost.half_width)
        ax.errorbar(cost.mean, row, xerr=width, fmt="o", color=colour, mfc=face, ms=6)
    if isinstance(bound, Mapping):
        places = [(bound[label], row) for row, label in enumerate(ranking) if label in bound]
        name = "hindsight bound that is valid for it"
        ax.plot(*zip(*places, strict=True), "|", color=BOUND_COLOUR, ms=12, mew=1.5, label=name)
    elif bound is not None:
        ax.axvline(bound, color=BOUND_COLOUR, ls="--", lw=1, label="mean hindsight bound")
    if bounds:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    if lowest > 0 and max(means) > 6 * lowest:
        log_axis(ax, "x")
    name_rows(ax, [comparison.marked(label) for label in ranking])
    ax.set_xlabel("cost J per slot")
    return ax


def time_axis(ax: Axes, trace: Trace, link: int | None = None) -> float:
    """Label the axis and shade the regimes; returns a slot's length in the axis's unit."""
    duration_s = trace.slots * trace.scenario.slot_s
    unit, unit_s = (
        ("h", 3600) if duration_s > 14_400 else ("min", 60) if duration_s > 300 else ("s", 1)
    )
    ax.set(xlabel=f"time ({unit})", xlim=(0, duration_s / unit_s))
    regimes = trace.regimes if link is None else trace.regimes_of(link)
    shade_regimes(ax, regimes, trace.scenario.slot_s / unit_s)
    return trace.scenario.slot_s / unit_s


def _thinned(values: ArrayLike) -> tuple[FloatArray, FloatArray]:
    """Means over equal stretches, few enough to draw, with the middle slot of each."""
    series = np.asarray(values, dtype=np.float64)
    edges = np.linspace(0, len(series), min(len(series), _MOST_POINTS) + 1).astype(int)
    return (edges[:-1] + edges[1:]) / 2, np.add.reduceat(series, edges[:-1]) / np.diff(edges)


def _bit_unit(largest: float) -> tuple[str, float]:
    return ("Mbit", 1e6) if largest >= 2e6 else ("kbit", 1e3) if largest >= 2e3 else ("bit", 1.0)


def _chosen(trace: Trace, link: str | None) -> tuple[int | None, slice, str]:
    """The link's number, its columns, and what an axis's label adds; None stands for all."""
    if link is None:
        return None, slice(None), ", all links" * trace.scenario.is_network
    index = trace.scenario.network.index(link)
    return index, slice(index, index + 1), f", {plain(link)}"


@house_style()
def plot_supply(trace: Trace, ax: Axes | None = None, link: str | None = None) -> Axes:
    """Plot the key rate over a run, against the mean rate that all messages would take on the pad.

    Parameters
    ----------
    trace : Trace
        The run's arrivals and key.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.
    link : str, optional
        On a network, the link to show. By default the sum over all. Messages count on their first
        routes.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> from analysis import plot_supply
    >>> plot_supply(lq.make_trace("vpp50", seed=0)).get_ylabel()
    'key rate (kbit/s)'
    """
    ax, scenario, (index, columns, which) = axes_or_new(ax), trace.scenario, _chosen(trace, link)
    network, (slots, bits) = scenario.network, _thinned(trace.link_supply_bits[:, columns].sum(1))
    unit, size = _bit_unit(bits.max() / scenario.slot_s)
    demand_bits = trace.arrivals.mean(axis=0) @ network.key_use()[network.first_route[:-1]]
    scale, times = scenario.slot_s * size, slots * time_axis(ax, trace, index)
    ax.plot(times, bits / scale, color="#332288", lw=1, label="supply")
    demand = demand_bits[columns].sum() / scale
    label = "all on OTP" + ",\nfirst routes" * scenario.is_network
    ax.axhline(demand, color=BOUND_COLOUR, ls=":", lw=1, label=label)
    ax.set(ylabel=f"key rate ({unit}/s){which}", ylim=(0, None))
    return ax


@house_style()
def plot_store(
    trace: Trace,
    store_bits: Mapping[str, ArrayLike],
    ax: Axes | None = None,
    link: str | None = None,
) -> Axes:
    """Plot the stored key K(t) over a run, under each scheduler.

    Parameters
    ----------
    trace : Trace
        The run's arrivals and key.
    store_bits : mapping of str to array_like
        For each scheduler's label, the ``history.store_bits`` of its recorded run on this trace.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.
    link : str, optional
        On a network, the link to show. By default the sum over all.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> from analysis import plot_store
    >>> trace = lq.make_trace("vpp50", seed=0)
    >>> history = lq.simulate(trace, "dpp", record=True).history
    >>> plot_store(trace, {"dpp": history.store_bits}).get_ylabel()
    'stored key (Mbit)'
    """
    ax, (index, columns, which) = axes_or_new(ax), _chosen(trace, link)
    capacities = trace.scenario.network.capacity_bits
    per_slot = time_axis(ax, trace, index)
    unit, size = _bit_unit(capacities[columns].sum() if link is None else capacities.max())
    for label, series in store_bits.items():
        by_link = np.asarray(series).reshape(np.shape(series)[0], -1)
        slots, bits = _thinned(by_link[:, columns].sum(axis=1))
        ax.plot(slots * per_slot, bits / size, color=colour_of(label), lw=1, label=plain(label))
    ax.set(ylabel=f"stored key ({unit}){which}")
    return ax


@house_style()
def plot_key_price(trace: Trace, bound: "HindsightBound", ax: Axes | None = None) -> Axes:
    """Plot what more key would have been worth at each time, from the hindsight bound's prices.

    On a network there is a line for each of the four links with the highest mean prices.

    Parameters
    ----------
    trace : Trace
        The run's arrivals and key.
    bound : HindsightBound
        What `oracle.hindsight_bound` returned for this trace.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> from analysis import plot_key_price
    >>> from oracle import hindsight_bound
    >>> trace = lq.make_trace({"extends": "tiny", "duration_s": 60}, seed=0)
    >>> plot_key_price(trace, hindsight_bound(trace)).get_ylabel()
    'key price (cost per kbit)'
    """
    ax = axes_or_new(ax)
    per_slot, names = time_axis(ax, trace), trace.scenario.link_names
    if bound.key_price_per_bit is not None:
        prices = bound.key_price_per_bit[: trace.slots].reshape(-1, len(names))
        dearest = np.argsort(-prices.mean(axis=0), kind="stable")[:_MOST_PRICES]
        for link, colour in zip(dearest, SERIES_COLOURS, strict=False):
            slots, price = _thinned(prices[:, link])
            colour, label = (colour, names[link]) if len(names) > 1 else (BOUND_COLOUR, "hindsight")
            ax.plot(slots * per_slot, 1000 * price, color=colour, lw=1, label=plain(label))
    if len(names) > 1 and ax.lines:
        title = "dearest links" if len(names) > _MOST_PRICES else None
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), title=title, title_fontsize=8)
    ax.set(ylabel="key price (cost per kbit)", ylim=(0, 1.1 * ax.get_ylim()[1]))
    return ax
