"""A network as a map, and each of its links over time."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from analysis.figures.charts import legend_above
from analysis.figures.runs import plot_store
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.style import SERIES_COLOURS, axes_or_new, house_style, plain
from lyapunov_qkd.display.tables import rounded
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.network import Network
from lyapunov_qkd.scenario.trace import Trace

MOST_PANELS = 12
_MOST_LABELS = 24
_COLUMNS = 3
_BOW = 0.22  # of a link's length, between links that run side by side


@house_style()
def plot_network(
    scenario: ScenarioLike,
    loads: Mapping[str, float] | None = None,
    prices: Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a network's nodes and links as a map, not to scale.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    loads : mapping of str to float, optional
        By link name, the key that is spent as a share of the supply. A higher load is drawn wider.
    prices : mapping of str to float, optional
        By link name, the key price in cost per bit. A higher one is drawn darker. Labels give it
        per kbit.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from analysis import plot_network
    >>> from oracle import fluid_bound
    >>> links = fluid_bound("vpp50-sites").links
    >>> loads = {name: link.key_use_bps / link.supply_bps for name, link in links.items()}
    >>> len(plot_network("vpp50-sites", loads).lines) == len(links)
    True
    """
    from matplotlib import colormaps

    ax, scenario = axes_or_new(ax), load_scenario(scenario)
    loads, prices = loads or {}, prices or {}
    network, dearest = scenario.network, max(prices.values(), default=0.0)
    places, small = _places(network), len(network) <= _MOST_LABELS
    for name, curve in zip(network.names, _curves(network, places), strict=True):
        load, price = loads.get(name, math.nan), prices.get(name)
        colour = colormaps["YlOrRd"](0.3 + 0.7 * price / dearest) if price else "#B5B5B5"
        width = 1 + (4 if small else 2) * min(1.0, np.nan_to_num(load))
        ax.plot(*curve.T, color=colour, lw=width, solid_capstyle="round", zorder=1)
        figures = [f"{load:.0%}"] * (not math.isnan(load))
        figures += [] if price is None else [f"{rounded(1000 * price, 2)}/kbit"]
        if small and figures:
            box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.9}
            x, y = curve[len(curve) // 2]
            ax.text(x, y, "\n".join(figures), ha="center", va="center", size=7.5, bbox=box)
    for node, (x, y) in places.items():
        colour = SERIES_COLOURS[0 if node == scenario.hub else 6]
        box = {"boxstyle": "round,pad=0.35", "fc": colour, "ec": "none"}
        size = 8.5 if small else 5
        ax.text(x, y, plain(node), ha="center", va="center", color="white", size=size, bbox=box)
    (left, bottom), (right, top) = ax.dataLim.get_points()
    height = max(top - bottom, (right - left) / 3)  # or a chain's slight bends would fill the page
    ax.set_ylim((top + bottom) / 2 - 0.58 * height, (top + bottom) / 2 + 0.58 * height)
    ax.margins(x=0.08)
    ax.set_axis_off()
    return ax


def _places(network: Network) -> dict[str, FloatArray]:
    """Distances follow the number of hops, and the longest extent runs across the page."""
    import networkx as nx

    graph: Any = nx.Graph(network.ends)
    hops = dict(nx.shortest_path_length(graph))
    apart = 1 + max(max(row.values()) for row in hops.values())  # for nodes that nothing joins
    distances = {a: {b: hops[a].get(b, apart) for b in graph} for a in graph}

    def stress(layout: Mapping[str, FloatArray]) -> float:
        pairs = [(a, b) for a in graph for b in graph if a < b]
        ratios = np.array([math.dist(layout[a], layout[b]) / distances[a][b] for a, b in pairs])
        return float(ratios.std() / ratios.mean())

    starts = [nx.circular_layout(graph), *(nx.random_layout(graph, seed=n) for n in range(4))]
    layout = min((nx.kamada_kawai_layout(graph, distances, start) for start in starts), key=stress)
    points = np.array(list(layout.values()))
    points = (points @ np.linalg.svd(points - points.mean(axis=0))[2].T).round(3)
    return dict(zip(layout, points, strict=True))


def _curves(network: Network, places: Mapping[str, FloatArray]) -> list[FloatArray]:
    side_by_side = defaultdict(list)
    for link, ends in enumerate(network.ends):
        side_by_side[frozenset(ends)].append(link)
    along, curves = np.linspace(0, 1, 21)[:, None], []
    for link, ends in enumerate(network.ends):
        (start, stop), group = (
            (places[node] for node in sorted(ends)),
            side_by_side[frozenset(ends)],
        )
        across = (stop - start)[::-1] * [1, -1] * _BOW * (group.index(link) - (len(group) - 1) / 2)
        curves.append(start + along * (stop - start) + 4 * along * (1 - along) * across)
    return curves


@house_style()
def draw_links(
    trace: Trace,
    store_bits: Mapping[str, ArrayLike],
    figure: Figure | None = None,
    links: Sequence[str] | None = None,
) -> Figure:
    """Draw a panel for each link, with its regimes and its store under each scheduler.

    Parameters
    ----------
    trace : Trace
        The run's arrivals and key.
    store_bits : mapping of str to array_like
        For each scheduler's label, the ``history.store_bits`` of its recorded run on this trace.
    figure : matplotlib.figure.Figure, optional
        An empty figure to fill. By default a new one in pyplot.
    links : sequence of str, optional
        The names of the links to show. By default the first twelve.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was filled.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> from analysis import draw_links
    >>> trace = lq.make_trace({"extends": "vpp50-sites", "duration_s": 60}, seed=0)
    >>> history = lq.simulate(trace, "priority", record=True).history
    >>> len(draw_links(trace, {"priority": history.store_bits}, links=["North-Hill"]).axes)
    1
    """
    names = links or trace.scenario.link_names[:MOST_PANELS]
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=links_size_in(len(names)), layout="constrained")
    columns = min(_COLUMNS, len(names))
    for place, name in enumerate(names):
        ax = figure.add_subplot(math.ceil(len(names) / columns), columns, place + 1)
        plot_store(trace, store_bits, ax, name)
        quantity = ax.get_ylabel().partition(",")[0]
        ax.set(title=plain(name), ylabel="" if place % columns else quantity, ylim=(0, None))
        if place < len(names) - columns:
            ax.set_xlabel("")
    legend_above(figure, columns=6)
    return figure


def links_size_in(panels: int) -> tuple[float, float]:
    return 7.2, 0.7 + 1.5 * math.ceil(panels / _COLUMNS)
