"""The quantity that is sized, as a line of whole positions on which higher is easier.

On a network a rate or a store is the sum over the links that are sized, which keep their shares.
"""

import math
import warnings
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from lyapunov_qkd import limits
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import InputError, InputWarning, SolverError
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.stochastic import Distribution, Markov, Pmf, Sequence
from lyapunov_qkd.scenario.supply import Constant, Regimes, whole_per_slot
from lyapunov_qkd.simulation.threads import alone
from oracle.feasibility import average_condition

Quantity = Literal["key-rate", "store", "terminals"]
UNITS = {"key-rate": "bit/s", "store": "bits", "terminals": "terminals"}
_REACH = 1024  # how far past the scenario's own scale a search goes
_CYCLE_SLOTS = 200
_MOST_BOTTLENECKS = 200


@dataclass(frozen=True)
class SizeAxis:
    """A position is a size over `step`. Terminals have a step of -1: fewer are easier."""

    quantity: Quantity
    scenario: Scenario
    step: float
    hardest: int
    start: int  # where the mean supply just covers the quotas, or else the scenario's own store
    easiest: int
    links: tuple[int, ...] = (0,)  # those that are sized

    @classmethod
    def of(cls, quantity: Quantity, scenario: Scenario, link: str | None = None) -> "SizeAxis":
        if quantity not in get_args(Quantity):
            raise InputError(f"cannot size {quantity!r}; {suggest(quantity, get_args(Quantity))}")
        links = chosen_links(scenario, link)
        demand_bits = len(links) * float(scenario.mean_arrivals @ scenario.table.otp_bits)  # a slot
        least_bps, own = _demand_bps(scenario), size_of(scenario, quantity, links)
        if quantity == "key-rate":
            step = 10.0 ** (math.floor(math.log10(least_bps)) - 4)
            most = _REACH * max(demand_bits / scenario.slot_s, own)
            most = min(most, limits.MAX_BITS / _REACH / scenario.duration_s)
            start = round(min(max(least_bps, least_mean_bps(scenario, links)), most) / step)
            return cls(quantity, scenario, step, 0, start, math.ceil(most / step), links)
        if quantity == "store":
            most = min(math.ceil(_REACH * demand_bits * scenario.slots), limits.MAX_BITS)
            return cls(quantity, scenario, 1, 0, min(max(1, int(own)), most), most, links)
        if link is not None:
            raise InputError("terminals belong to no link; name one for the key rate or the store")
        if not any(c.arrivals.follows_terminals and c.quota > 0 for c in scenario.classes):
            raise InputError(
                "no traffic with a quota follows the number of terminals; give the arrivals per "
                "terminal, or size the key rate or the store"
            )
        fewest = scenario.clusters if scenario.sites else 1  # each site's cluster needs one
        covered = round(scenario.terminals * average_condition(scenario).cheapest.cover)
        start = min(max(fewest, covered), limits.MAX_TERMINALS)
        most = min(_REACH * start, limits.MAX_TERMINALS)
        return cls(quantity, scenario, -1, -most, -start, -fewest, links)

    def eased(self, position: int, factor: float) -> int:
        """With `factor` times the key for the traffic; one position away at least."""
        moved = round(position / factor if self.step < 0 else position * factor)
        moved = max(moved, position + 1) if factor > 1 else min(moved, position - 1)
        return max(self.hardest, min(moved, self.easiest))

    def size(self, position: int) -> float:
        size = position * self.step
        return round(size) if abs(self.step) >= 1 else float(f"{size:.14g}")

    def settings(self, position: int) -> dict[str, Any]:
        """The changes that give the scenario this size."""
        scenario, size, changes = self.scenario, self.size(position), dict[str, Any]()
        if self.quantity == "terminals":
            return {"terminals": size}
        if self.quantity == "key-rate":
            for n, bps in zip(self.links, size * _rate_shares(scenario, self.links), strict=True):
                supply = _with_mean_rate(scenario, n, float(f"{bps:.14g}"))
                changes |= {f"{scenario.link_paths[n]}.{key}": new for key, new in supply.items()}
            return changes
        total = int(size_of(scenario, "store", self.links))
        for n in self.links:
            keys, path = scenario.stores[n], scenario.link_paths[n]
            part, whole = (keys.capacity_bits, total) if total else (1, len(self.links))
            changes[f"{path}.capacity_bits"] = bits = -(-position * part // whole)  # rounded up
            if keys.initial_bits:
                changes[f"{path}.initial_bits"] = bits * keys.initial_bits // keys.capacity_bits
            if keys.reserve_bits > bits:
                changes[f"{path}.reserve_bits"] = bits
        return changes


def changed(scenario: Scenario, settings: dict[str, Any]) -> Scenario:
    """`override` without its warnings, which are said once and not at every size."""
    with alone(), warnings.catch_warnings(action="ignore", category=InputWarning):
        return scenario.override(settings)


def chosen_links(scenario: Scenario, name: str | None) -> tuple[int, ...]:
    """The named link, or all."""
    network = scenario.first_network
    return tuple(range(len(network))) if name is None else (network.index(name),)


def size_of(scenario: Scenario, quantity: Quantity, links: tuple[int, ...]) -> float:
    """The scenario's own size, summed over these links."""
    if quantity == "key-rate":
        return float(f"{scenario.mean_link_bits[list(links)].sum() / scenario.slot_s:.14g}")
    if quantity == "store":
        return sum(scenario.stores[n].capacity_bits for n in links)
    return scenario.terminals


def least_mean_bps(scenario: Scenario, links: tuple[int, ...]) -> float:
    """The least mean rate of these links together at which the quotas can be routed.

    It is infinite if the other links are a bottleneck by themselves. Each step raises the rate
    until the tightest bottleneck is relieved, so it never passes the least.
    """
    if not scenario.is_network:
        return _demand_bps(scenario)
    shares, rate_bps, stores = _rate_shares(scenario, links), 0.0, list(scenario.stores)
    for _ in range(_MOST_BOTTLENECKS):
        for n, bps in zip(links, rate_bps * shares, strict=True):
            stores[n] = stores[n].model_copy(update={"supply": Constant(rate_bps=bps)})
        balance = average_condition(scenario.model_copy(update={"links": tuple(stores)})).cheapest
        if balance.cover >= 1 - 1e-9:
            return rate_bps
        relief = float(shares @ [balance.links.get(scenario.link_names[n], 0.0) for n in links])
        if relief == 0:
            return math.inf
        rate_bps -= balance.margin_bps / relief
    raise SolverError(f"the least mean key rate of {scenario.name} did not settle")


def _demand_bps(scenario: Scenario) -> float:
    """The key that the quotas need in the cheapest modes, if each message crosses one link."""
    table = scenario.table
    return float(scenario.mean_arrivals * table.quota @ table.cheapest_bits) / scenario.slot_s


def _rate_shares(scenario: Scenario, links: tuple[int, ...]) -> FloatArray:
    """Each link's share of their mean rate; equal shares if they give no key."""
    means = scenario.mean_link_bits[list(links)]
    return means / means.sum() if means.any() else np.full(len(links), 1 / len(links))


def _with_mean_rate(scenario: Scenario, link: int, mean_bps: float) -> dict[str, Any]:
    """The supply keeps its shape and is scaled."""
    supply, frame = scenario.stores[link].supply, scenario.frame
    if isinstance(supply, Constant):
        return {"supply.rate_bps": mean_bps}
    if isinstance(supply, Pmf | Sequence) and len(set(supply.values)) == 1:
        return {"supply": {"kind": "constant", "rate_bps": mean_bps}}
    if isinstance(supply, Regimes):
        supply = supply.model_copy(update={"rate_bps": 1.0})
    if (mean_bits := supply.mean(frame)) == 0:
        if scenario.is_network and mean_bps == 0:  # any factor leaves this link as it is
            return {}
        owner = f" of {scenario.link_names[link]}" if scenario.is_network else ""
        raise InputError(f"the supply{owner} gives no key, so it cannot be scaled; give it a rate")
    factor = mean_bps * scenario.slot_s / mean_bits
    if isinstance(supply, Regimes):
        return {"supply.rate_bps": float(f"{factor:.7g}")}
    if isinstance(supply, LogSupply):
        return {"supply.scale": float(f"{factor * supply.scale:.7g}")}
    if isinstance(supply, Sequence):  # over several cycles, for a finer choice of whole bits
        values = np.tile(supply.values, max(1, _CYCLE_SLOTS // len(supply.values)))
        return {"supply.values": whole_per_slot(values.cumsum() * factor).tolist()}
    if isinstance(supply, Markov):
        return {"supply.states": [_scaled(state, factor) for state in supply.states]}
    return {"supply": {"kind": "pmf"} | _scaled(supply, factor)}


def _scaled(distribution: Distribution, factor: float) -> dict[str, Any]:
    """A value that is no longer whole is shared between its neighbours, which keeps the mean."""
    probs: dict[int, float] = defaultdict(float)
    for value, prob in zip(distribution.values, distribution.probs, strict=True):
        whole, fraction = divmod(value * factor, 1)
        probs[int(whole)] += prob * (1 - fraction)
        probs[int(whole) + 1] += prob * fraction
    values = sorted(value for value, prob in probs.items() if prob > 0)
    return {"values": values, "probs": [min(1.0, probs[value]) for value in values]}
