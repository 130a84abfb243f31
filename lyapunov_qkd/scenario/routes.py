"""Routes through trusted relays: a class's simple paths, fewest hops first."""

from collections.abc import Iterable
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

Ends = tuple[str, str]
FIRST_ROUTES = 8  # a scheduler's list starts with so many routes of each class


class Route(NamedTuple):
    """The links that a message crosses, by number, and the nodes that it passes."""

    links: tuple[int, ...]
    nodes: tuple[str, ...]

    def __str__(self) -> str:
        return " > ".join(self.nodes)


RoutesByClass = tuple[tuple[Route, ...], ...]


def in_order(routes: Iterable[Route]) -> tuple[Route, ...]:
    """Among routes of equal length, the one whose last-listed link is listed earlier leads."""
    return tuple(sorted(routes, key=lambda r: (len(r.links), sorted(r.links, reverse=True))))


def routes_between(links: tuple[Ends, ...], ends: Ends, most: int) -> tuple[Route, ...]:
    """The first so many, as `in_order` ranks them."""
    return _first_routes(links, ends, most | 1)[:most]  # one search then answers for 8 and for 9


@lru_cache(maxsize=4096)
def _first_routes(links: tuple[Ends, ...], ends: Ends, most: int) -> tuple[Route, ...]:
    if len(links) == 1:
        return (Route((0,), ends),) if set(ends) == set(links[0]) else ()
    import networkx as nx

    try:
        paths = list(islice(nx.shortest_simple_paths(_graph(links), *ends, "length"), most))
    except (nx.NetworkXNoPath, nx.NodeNotFound):
        return ()
    return tuple(Route(tuple(path[1::2]), tuple(path[::2])) for path in paths)


@lru_cache(maxsize=8)
def _graph(links: tuple[Ends, ...]) -> Any:
    """Each link is a vertex between its two nodes, so that links may run side by side.

    No two sets of links have the same total length, so the order of routes is ours alone and a
    certificate means the same under any version of networkx.
    """
    import networkx as nx

    graph: Any = nx.Graph()
    for index, ends in enumerate(links):
        for node in ends:
            graph.add_edge(node, index, length=2 ** len(links) + 2**index)
    return graph
