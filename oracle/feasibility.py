"""The paper's average supply condition, mean G >= sum_c k_c theta_c mean A_c.

It is necessary for meeting the quotas in the long run. With a finite store it is not sufficient.

On a network, give each link a weight w >= 0. A message then takes at least the weighted key of its
lightest route, so the weighted supply must cover the weighted demand. The quotas can be routed if
and only if that holds for every w (the theorem of Iri, and of Onaga and Kakusho). The condition is
reported for the w that leaves the least cover, which is often 1 on a cut and 0 elsewhere.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from lyapunov_qkd.scenario.flows import Flows, concurrent_flow
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import Regimes


@dataclass(frozen=True)
class Balance:
    """A mean key supply against the key that the quotas need.

    Attributes
    ----------
    supply_bps, demand_bps : float
        The two sides, in bit/s. On a network both are weighted sums over the bottleneck's links.
    links : mapping of str to float
        On a network, the weight of each link of the bottleneck. The greatest is 1.
    flows : mapping of str to float
        On a network, the weighted demand in bit/s of each class that has no way round the
        bottleneck.

    See Also
    --------
    average_condition
    """

    supply_bps: float
    demand_bps: float
    links: Mapping[str, float] = field(default_factory=dict, kw_only=True, hash=False)
    flows: Mapping[str, float] = field(default_factory=dict, kw_only=True, hash=False)

    @property
    def margin_bps(self) -> float:
        """Supply less demand; exactly 0 where they differ by rounding alone."""
        equal = math.isclose(self.supply_bps, self.demand_bps, rel_tol=1e-12)
        return 0.0 if equal else self.supply_bps - self.demand_bps

    @property
    def holds(self) -> bool:
        """Whether the supply covers the demand."""
        return self.margin_bps >= 0

    @property
    def cover(self) -> float:
        """Supply over demand: the most by which traffic, quotas or key costs may be scaled."""
        return self.supply_bps / self.demand_bps if self.demand_bps else math.inf


@dataclass(frozen=True)
class RegimeBalance:
    """The condition within one regime. A store can bridge a regime that fails it."""

    time_share: float
    otp: Balance
    cheapest: Balance
    bridged_s: float  # how long a full store covers the deficit at OTP cost


@dataclass(frozen=True)
class AverageCondition:
    """Whether the mean key supply covers the quotas.

    Attributes
    ----------
    otp : Balance
        The condition with every message on the one-time pad.
    cheapest : Balance
        The same with each class in its cheapest mode. If this fails, no scheduler meets the quotas
        in the long run.
    full_demand_bps : float
        The key rate that all messages would take on the one-time pad, in bit/s. On a network each
        message counts once, however long its route.
    class_demand_bps : mapping of str to float
        The same for each class's quota alone: k theta mean A, in bit/s.
    regimes : mapping
        For each regime of the supply: its `time_share`, its own `otp` and `cheapest`, and
        `bridged_s`, the seconds for which a full store covers its deficit on the pad, before its
        key is spent or expires. It is empty on a network, whose links have regimes of their own.
    remedies : tuple of str
        If `otp` fails, changes of which each alone restores the condition.
    caveats : tuple of str
        It says so if `max_routes` restricts the problem.

    See Also
    --------
    average_condition
    """

    otp: Balance
    cheapest: Balance
    full_demand_bps: float
    class_demand_bps: Mapping[str, float]
    regimes: Mapping[str, RegimeBalance]
    remedies: tuple[str, ...]
    caveats: tuple[str, ...] = ()


def average_condition(scenario: ScenarioLike) -> AverageCondition:
    """Test the paper's average supply condition, ``mean G >= sum_c k theta mean A``.

    It is necessary for meeting the quotas in the long run. With a finite store it is not
    sufficient. On a network it asks whether the quotas' mean traffic can be routed within every
    link's mean supply.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.

    Returns
    -------
    AverageCondition
        Supply and demand in bit/s, with remedies if the condition fails.

    Examples
    --------
    >>> from oracle import average_condition
    >>> otp = average_condition("tiny").otp
    >>> otp.holds, round(otp.supply_bps, 2), round(otp.demand_bps, 2)
    (True, 23.0, 10.45)
    """
    scenario = load_scenario(scenario)
    table, per_s = scenario.table, scenario.mean_arrivals / scenario.slot_s
    by_class = per_s * table.quota * table.otp_bits
    regimes = {}
    if scenario.is_network:
        otp, cheapest = (Bottlenecks(scenario, aes).tightest() for aes in (False, True))
    else:
        demands_bps = float(by_class.sum()), float(per_s * table.quota @ table.cheapest_bits)
        supply_bps = scenario.mean_supply_bits / scenario.slot_s
        otp, cheapest = (Balance(supply_bps, demand) for demand in demands_bps)
        regimes = _regimes(scenario, demands_bps)
    return AverageCondition(
        otp=otp,
        cheapest=cheapest,
        full_demand_bps=float(per_s @ table.otp_bits),
        class_demand_bps=dict(zip(table.names, by_class.tolist(), strict=True)),
        regimes=regimes,
        remedies=() if otp.holds else _remedies(scenario, otp, cheapest),
        caveats=tuple(scenario.route_caveats),
    )


def _regimes(scenario: Scenario, demands_bps: tuple[float, float]) -> dict[str, RegimeBalance]:
    regimes, keys = {}, scenario.keys
    usable_bits: float = keys.capacity_bits
    if scenario.has_lifetime:  # stored key that the quotas do not spend within its lifetime expires
        lifetime_s = scenario.lifetime_of(keys) * scenario.slot_s
        usable_bits = min(usable_bits, lifetime_s * demands_bps[0])
    if isinstance(keys.supply, Regimes):
        for regime, share in keys.supply.time_shares(scenario.frame).items():
            if share > 0:
                dear, cheap = (Balance(keys.supply.rate_in(regime), d) for d in demands_bps)
                bridged_s = math.inf if dear.holds else usable_bits / -dear.margin_bps
                regimes[str(regime)] = RegimeBalance(share, dear, cheap, bridged_s)
    return regimes


class Bottlenecks:
    """A network's bottlenecks, on the pad or in the `cheapest` modes, and with any link `lost`.

    The weights are the prices of the maximum concurrent flow. Each solution starts from the last.
    """

    def __init__(self, scenario: Scenario, cheapest: bool) -> None:
        self.network, self.table, self.cheapest = scenario.first_network, scenario.table, cheapest
        self.supply_bps = scenario.mean_link_bits / scenario.slot_s
        self.needed_per_s = self.table.quota * scenario.mean_arrivals / scenario.slot_s
        self._kept_flows = lru_cache(64)(self._flows)

    def _flows(self, aside: frozenset[str]) -> Flows | None:
        if not (needed := self.needed_per_s * [n not in aside for n in self.table.names]).any():
            return None
        return concurrent_flow(self.network, needed, self.supply_bps, self.cheapest)

    def tightest(self, lost: int | None = None, aside: frozenset[str] = frozenset()) -> Balance:
        """Without the flows that are set `aside`."""
        supply_bps = self.supply_bps * [link != lost for link in range(len(self.network))]
        if (flows := self._kept_flows(aside)) is None:
            return Balance(float(supply_bps.sum()), 0.0)
        prices, classes = flows.solve(supply_bps), [c for c, _ in flows.ways]
        weights = prices / prices.max()
        weights[np.isclose(weights, 1, rtol=1e-12, atol=0)] = 1.0
        needs = self.needed_per_s[classes] * flows.least_key_costs(weights)
        return Balance(
            float(weights @ supply_bps),
            float(needs.sum()),
            links={self.network.names[n]: float(weights[n]) for n in np.flatnonzero(weights)},
            flows={self.table.names[classes[n]]: float(needs[n]) for n in np.flatnonzero(needs)},
        )

    def short(self, lost: int | None = None) -> tuple[Balance, ...]:
        """Each that is short of key, from the tightest. Its flows are set aside for the next."""
        found, aside = list[Balance](), frozenset[str]()
        while not (balance := self.tightest(lost, aside)).holds:
            found.append(balance)
            aside = aside.union(balance.flows)
        return tuple(found)


def _remedies(scenario: Scenario, otp: Balance, cheapest: Balance) -> tuple[str, ...]:
    """Figures are rounded to the safe side, so that following one does restore the condition."""
    table, short_bps = scenario.table, -otp.margin_bps
    per_s, remedies = scenario.mean_arrivals / scenario.slot_s, []
    if not scenario.is_network:
        remedies.append(f"raise the mean supply to {math.ceil(otp.demand_bps * 100) / 100:,} bit/s")
    elif otp.cover > 0:
        factor = math.ceil(1000 / otp.cover) / 1000
        remedies.append(f"raise the mean supply of every link by a factor of {factor:,}")
    else:
        remedies.append(f"find key for {', '.join(otp.flows)}: every route has a link without any")
    if cheapest.holds:  # a mixture of the two routings then loads no link past its supply
        cheap_bps = cheapest.demand_bps * (otp.supply_bps / (cheapest.supply_bps or 1.0))
        share = short_bps / (otp.demand_bps - cheap_bps)
        remedies.append(
            f"send {math.ceil(share * 1000) / 10:g}% of the messages that allow it with AES"
        )
    if otp.cover > 0.001:
        remedies.append(
            f"cut all traffic, or all quotas, to {math.floor(otp.cover * 1000) / 10:g}%"
        )
    if scenario.is_network:  # relieving this bottleneck alone may only uncover the next
        return tuple(remedies)
    for c in np.flatnonzero(per_s * table.quota * table.otp_bits >= short_bps):
        quota = table.quota[c] - short_bps / (per_s[c] * table.otp_bits[c])
        remedies.append(
            f"lower the quota of {table.names[c]} from {table.quota[c]:g} "
            f"to {max(0, math.floor(quota * 1000)) / 1000:g}"
        )
    return tuple(remedies)
