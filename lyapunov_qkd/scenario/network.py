"""A scenario's links and routes as arrays. One link is the smallest network.

Routes are numbered class by class, and hops route by route:

    for r in range(first_route[c], first_route[c + 1]):      # the routes of class c
        for h in range(first_hop[r], first_hop[r + 1]):      # the hops of route r
            hop_link[h], hop_otp_bits[h], hop_aes_bits[h]    # what one message spends, and where
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray, read_only
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.routes import Ends, Route, RoutesByClass, in_order

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ONE_LINK_NAME = "link"
ONE_LINK_ENDS = "control centre", "terminals"


@dataclass(frozen=True, eq=False)
class Routing:
    """Every class's listed routes, and what a message spends on each hop."""

    key_size_bits: tuple[int, ...]  # by link
    message_bits: tuple[tuple[int, int], ...]  # by class: with the pad and with AES, not rounded
    by_class: RoutesByClass
    routes: tuple[Route, ...]
    route_class: IntArray
    first_route: IntArray
    first_hop: IntArray
    hop_route: IntArray
    hop_link: IntArray
    hop_otp_bits: IntArray  # rounded up to the link's whole keys
    hop_aes_bits: IntArray  # 0 where the class has no AES mode


@dataclass(frozen=True, eq=False)
class Network(Routing):
    """The links and the routes over them. These arrays are by link."""

    names: tuple[str, ...]
    ends: tuple[Ends, ...]
    capacity_bits: IntArray
    initial_bits: IntArray
    reserve_bits: IntArray
    lifetime_slots: IntArray  # N; 0 where key keeps for ever
    closed: bool  # whether messages have no routes but the listed ones

    def __len__(self) -> int:
        return len(self.names)

    @property
    def nodes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node for ends in self.ends for node in ends))

    def index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"no link is named {name!r}; choose from {', '.join(self.names)}")
        return self.names.index(name)

    def routes_of(self, c: int) -> range:
        return range(self.first_route[c], self.first_route[c + 1])

    def route_name(self, route: int) -> str:
        """Its links in order, as in `Hub-North + North-South`."""
        return " + ".join(self.names[link] for link in self.routes[route].links)

    def class_ends(self, c: int) -> Ends:
        nodes = self.by_class[c][0].nodes
        return nodes[0], nodes[-1]

    def link_bits(self, c: int, aes: bool) -> FloatArray:
        """By link, the bits that a message of class c spends if it crosses the link."""
        return _whole_bits(self.message_bits[c][int(aes)], self.key_size_bits)

    def commodity(self, c: int, aes: bool) -> object:
        """The same for messages that join the same nodes and load all links in proportion."""
        bits = self.link_bits(c, aes)
        return self.class_ends(c), (bits / bits.max()).tobytes()

    def with_routes(self, by_class: RoutesByClass) -> "Network":
        return replace(self, **vars(routing(self.key_size_bits, self.message_bits, by_class)))

    def with_more(self, routes: Iterable[tuple[int, Route]]) -> "Network":
        """Each route joins the list of its class, and of all others between the same two nodes."""
        ends = [self.class_ends(c) for c in range(len(self.by_class))]
        found = dict(zip(ends, map(set, self.by_class), strict=True))
        for c, route in routes:
            found[ends[c]].add(route)
        ranked = {pair: in_order(own) for pair, own in found.items()}
        return self.with_routes(tuple(ranked[pair] for pair in ends))

    def key_use(self, aes: bool = False) -> "csr_array":
        """[route, link]: the bits that one message spends with the pad, or with AES."""
        from scipy.sparse import csr_array

        bits = self.hop_aes_bits if aes else self.hop_otp_bits
        return csr_array((bits, (self.hop_route, self.hop_link)), (len(self.routes), len(self)))


def whole_keys(bits: Any, key_size_bits: Any) -> Any:
    """A key cost, rounded up to a multiple of the key size."""
    return -(-bits // key_size_bits) * key_size_bits


@lru_cache(maxsize=256)
def _whole_bits(bits: int, key_sizes: tuple[int, ...]) -> FloatArray:
    return read_only(np.array([whole_keys(bits, size) for size in key_sizes], np.float64))


@lru_cache(maxsize=32)
def routing(
    key_sizes: tuple[int, ...], bits: tuple[tuple[int, int], ...], by_class: RoutesByClass
) -> Routing:
    routes = tuple(route for found in by_class for route in found)
    counts, hops = [len(own) for own in by_class], [len(route.links) for route in routes]
    first_route, first_hop = (np.cumsum([0, *sizes], dtype=np.int64) for sizes in (counts, hops))
    route_class, hop_route = (np.arange(len(sizes)).repeat(sizes) for sizes in (counts, hops))
    hop_link = np.array([link for route in routes for link in route.links], np.int64)
    costs = np.array(bits, np.int64)[route_class[hop_route]]
    otp_bits, aes_bits = whole_keys(costs.T, np.array(key_sizes, np.int64)[hop_link])
    arrays = route_class, first_route, first_hop, hop_route, hop_link, otp_bits, aes_bits
    fixed = (read_only(np.ascontiguousarray(array)) for array in arrays)
    return Routing(key_sizes, bits, by_class, routes, *fixed)
