"""Where a network is short of key, and which links it cannot do without.

These compare mean rates, so they are about the long run: a store can bridge a short outage.
"""

from dataclasses import dataclass
from typing import Any

from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import Constant
from oracle.feasibility import Balance, average_condition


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


def bottlenecks(scenario: Scenario, cheapest: bool) -> tuple[Balance, ...]:
    """Each set of links that is short of key, from the tightest; none if the quotas fit.

    The flows of one bottleneck are set aside to find the next.
    """
    found = list[Balance]()
    while True:
        condition = average_condition(scenario)
        if (balance := condition.cheapest if cheapest else condition.otp).holds:
            return tuple(found)
        found.append(balance)
        quotas = [0 if flow.name in balance.flows else flow.quota for flow in scenario.classes]
        scenario = scenario.with_quotas(quotas)


def link_losses(scenario: Scenario) -> tuple[LinkLoss, ...]:
    return tuple(_loss_of(scenario, n) for n in steps(range(len(scenario.stores)), "Losing a link"))


def _loss_of(scenario: Scenario, lost: int) -> LinkLoss:
    import networkx as nx

    network, links = scenario.first_network, list(scenario.stores)
    graph: Any = nx.Graph(ends for link, ends in enumerate(network.ends) if link != lost)
    graph.add_nodes_from(network.nodes)
    asking = scenario.quota_applies
    stranded = {
        flow.name: joined
        for flow, asks, routes in zip(scenario.classes, asking, network.by_class, strict=True)
        if asks and all(lost in route.links for route in routes)
        if not (joined := nx.has_path(graph, *scenario.ends_of(flow))) or network.closed
    }
    links[lost] = links[lost].model_copy(update={"supply": Constant(rate_bps=0)})
    weakened = scenario.model_copy(update={"links": tuple(links)})
    condition = average_condition(weakened)
    short = () if condition.cheapest.holds else bottlenecks(weakened, cheapest=True)
    return LinkLoss(
        network.names[lost],
        condition.otp,
        condition.cheapest,
        cut_off=tuple(name for name, joined in stranded.items() if not joined),
        unrouted=tuple(name for name, joined in stranded.items() if joined),
        starved=tuple(c.name for c in scenario.classes if any(c.name in b.flows for b in short)),
    )
