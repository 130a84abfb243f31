"""A class's cheapest route at given key prices, which is a shortest path."""

from functools import lru_cache

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import kernel
from lyapunov_qkd.scenario.network import Network
from lyapunov_qkd.scenario.routes import Ends, Route

_HOP_TOLL = 1e-11  # of the dearest link: among routes of equal cost, the shortest leads


def key_costs(network: Network, c: int, aes: bool, prices: FloatArray) -> FloatArray:
    """What a message's key costs on its cheapest route, at prices by link or by [link, time]."""
    bits = network.link_bits(c, aes)
    if len(network) == 1:
        return np.asarray(bits[0] * prices[0])
    by_time = prices.reshape(len(bits), -1)
    changes = np.append(True, (by_time[:, 1:] != by_time[:, :-1]).any(axis=0))
    distinct = by_time[:, changes]
    if network.closed:
        routes = (list(route.links) for route in network.by_class[c])
        costs = np.min([bits[links] @ distinct[links] for links in routes], axis=0)
    else:
        costs, _ = _search(network, c, distinct.T * bits)
    return np.asarray(costs[changes.cumsum() - 1].reshape(prices.shape[1:]))


def cheapest_route(network: Network, c: int, aes: bool, prices: FloatArray) -> Route:
    """The route whose cost `key_costs` gives, at prices by link."""
    costs = network.link_bits(c, aes) * prices
    costs += _HOP_TOLL * (costs.max() or 1.0)
    if network.closed:
        return min(network.by_class[c], key=lambda route: costs[list(route.links)].sum())
    _, last_link = _search(network, c, costs[None])
    start, stop = network.class_ends(c)
    links, nodes, number = [], [stop], _numbered(network.ends)[0]
    while nodes[-1] != start:
        links.append(int(last_link[number[nodes[-1]]]))
        nodes += set(network.ends[links[-1]]) - {nodes[-1]}
    return Route(tuple(links[::-1]), tuple(nodes[::-1]))


def _search(network: Network, c: int, lengths: FloatArray) -> tuple[FloatArray, IntArray]:
    number, ends = _numbered(network.ends)
    start, stop = (number[node] for node in network.class_ends(c))
    return _bellman_ford(ends, start, stop, np.ascontiguousarray(lengths))


@lru_cache(maxsize=8)
def _numbered(links: tuple[Ends, ...]) -> tuple[dict[str, int], IntArray]:
    """Each node's number, and by link the numbers of its two nodes."""
    number: dict[str, int] = {}
    ends = [[number.setdefault(node, len(number)) for node in pair] for pair in links]
    return number, np.array(ends, np.int64)


@kernel
def _bellman_ford(
    ends: IntArray, start: int, stop: int, lengths: FloatArray
) -> tuple[FloatArray, IntArray]:
    """For lengths by [time, link]: the least by time, and the last time's link into each node."""
    costs, least = np.empty(len(lengths)), np.empty(ends.max() + 1)
    last_link = np.zeros(len(least), np.int64)
    for t in range(len(lengths)):
        least[:], least[start], changed = np.inf, 0.0, True
        while changed:
            changed = False
            for link in range(len(ends)):
                near, far = ends[link, 0], ends[link, 1]
                if least[far] < least[near]:
                    near, far = far, near
                reached = least[near] + lengths[t, link]
                if reached < least[far]:
                    least[far], last_link[far], changed = reached, link, True
        costs[t] = least[stop]
    return costs, last_link
