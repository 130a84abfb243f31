"""Where a network is short of key, and which links it cannot do without.

These compare mean rates, so they are about the long run: a store can bridge a short outage.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.scenario.model import Scenario
from oracle.feasibility import Balance, Bottlenecks


@dataclass(frozen=True)
class LinkLoss:
    """The quotas once one link gives no more key. Flows take any route that is left.

    `otp` and `cheapest` are the tightest bottlenecks that are left.
    """

    link: str
    otp: Balance
    cheapest: Balance
    cut_off: tuple[str, ...]  # flows with a quota whose two nodes are no longer joined
    unrouted: tuple[str, ...]  # those whose nodes are joined, but not within `max_routes`
    starved: tuple[str, ...]  # all that then cross a bottleneck that is short, in any mode

    @property
    def breaks_quotas(self) -> bool:
        return not self.cheapest.holds

    def to_dict(self) -> dict[str, Any]:
        return {
            "link": self.link,
            "breaks_quotas": self.breaks_quotas,
            "cover": self.otp.cover,
            "cheapest_cover": self.cheapest.cover,
            "cut_off": self.cut_off,
            "unrouted": self.unrouted,
            "starved": self.starved,
        }


def link_losses(scenario: Scenario) -> Iterator[LinkLoss]:
    import networkx as nx

    network, asking = scenario.first_network, scenario.quota_applies
    otp, cheapest = (Bottlenecks(scenario, aes) for aes in (False, True))
    for lost in steps(range(len(network)), "Losing a link"):
        graph: Any = nx.Graph(ends for link, ends in enumerate(network.ends) if link != lost)
        graph.add_nodes_from(network.nodes)
        stranded = {
            flow.name: joined
            for flow, asks, routes in zip(scenario.classes, asking, network.by_class, strict=True)
            if asks and all(lost in route.links for route in routes)
            if not (joined := nx.has_path(graph, *scenario.ends_of(flow))) or network.closed
        }
        tightest = cheapest.tightest(lost)
        short = {name for b in ([] if tightest.holds else cheapest.short(lost)) for name in b.flows}
        yield LinkLoss(
            network.names[lost],
            otp.tightest(lost),
            tightest,
            cut_off=tuple(name for name, joined in stranded.items() if not joined),
            unrouted=tuple(name for name, joined in stranded.items() if joined),
            starved=tuple(flow.name for flow in scenario.classes if flow.name in short),
        )
