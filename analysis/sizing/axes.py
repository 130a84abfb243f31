"""The quantity that is sized, as a line of whole positions on which higher is easier.

On a network a rate or a store is the sum over the links that are sized, which keep their shares.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from analysis.sizing.links import chosen_links, demand_bps, path_of, rate_shares
from lyapunov_qkd import limits
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.components import KeyStore
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.stochastic import Distribution, Markov, Pmf, Sequence
from lyapunov_qkd.scenario.supply import Constant, Regimes, whole_per_slot
from oracle.feasibility import average_condition

Quantity = Literal["key-rate", "store", "terminals"]
UNITS = {"key-rate": "bit/s", "store": "bits", "terminals": "terminals"}
_REACH = 1024  # how far past the scenario's own scale a search goes
_CYCLE_SLOTS = 200


@dataclass(frozen=True)
class SizeAxis:
    """A position is a size over `step`. Terminals have a step of -1: fewer are easier."""

    quantity: Quantity
    scenario: Scenario
    step: float
    hardest: int
    start: int
    easiest: int
    links: tuple[int, ...] = (0,)  # those that are sized

    @classmethod
    def of(cls, quantity: Quantity, scenario: Scenario, link: str | None = None) -> "SizeAxis":
        if quantity not in get_args(Quantity):
            raise InputError(f"cannot size {quantity!r}; {suggest(quantity, get_args(Quantity))}")
        links = chosen_links(scenario, link)
        demand_bits = len(links) * float(scenario.mean_arrivals @ scenario.table.otp_bits)  # a slot
        least_bps, own = demand_bps(scenario), size_of(scenario, quantity, links)
        if quantity == "key-rate":
            step = 10.0 ** (math.floor(math.log10(least_bps)) - 4)
            most = _REACH * max(demand_bits / scenario.slot_s, own)
            most = min(most, limits.MAX_BITS / _REACH / scenario.duration_s)
            return cls(
                quantity, scenario, step, 0, round(least_bps / step), math.ceil(most / step), links
            )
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
        fewest, cover = fewest_terminals(scenario), average_condition(scenario).cheapest.cover
        start = min(max(fewest, round(scenario.terminals * cover)), limits.MAX_TERMINALS)
        most = min(_REACH * start, limits.MAX_TERMINALS)
        return cls(quantity, scenario, -1, -most, -start, -fewest, links)

    def eased(self, position: int, factor: float) -> int:
        """With `factor` times the key for the traffic; one position away at least."""
        moved = round(position / factor if self.step < 0 else position * factor)
        if factor != 1:
            moved = max(moved, position + 1) if factor > 1 else min(moved, position - 1)
        return max(self.hardest, min(moved, self.easiest))

    def size(self, position: int) -> float:
        return (
            round(position * self.step)
            if abs(self.step) >= 1
            else float(f"{position * self.step:.14g}")
        )

    def settings(self, position: int) -> dict[str, Any]:
        """The changes that give the scenario this size."""
        scenario, size = self.scenario, self.size(position)
        if self.quantity == "terminals":
            return {"terminals": size}
        if self.quantity == "key-rate":
            rates = zip(self.links, size * rate_shares(scenario, self.links), strict=True)
            parts = {n: _with_mean_rate(scenario, n, float(f"{bps:.14g}")) for n, bps in rates}
        else:
            total = int(size_of(scenario, "store", self.links))
            stores = {n: scenario.stores[n] for n in self.links}
            parts = {  # rounded up, so that no link has less than its share
                n: _with_capacity(keys, -(-position * keys.capacity_bits // total))
                if total
                else _with_capacity(keys, -(-position // len(stores)))
                for n, keys in stores.items()
            }
        return {
            f"{path_of(scenario, n)}.{name}": value
            for n, changes in parts.items()
            for name, value in changes.items()
        }


def size_of(scenario: Scenario, quantity: Quantity, links: tuple[int, ...]) -> float:
    """The scenario's own size, summed over these links."""
    if quantity == "key-rate":
        return float(f"{scenario.mean_link_bits[list(links)].sum() / scenario.slot_s:.14g}")
    if quantity == "store":
        return sum(scenario.stores[n].capacity_bits for n in links)
    return scenario.terminals


def fewest_terminals(scenario: Scenario) -> int:
    """Each site's cluster needs one."""
    return scenario.clusters if scenario.sites else 1


def _with_capacity(keys: KeyStore, bits: int) -> dict[str, Any]:
    changes = {"capacity_bits": bits}
    if keys.initial_bits:
        changes["initial_bits"] = bits * keys.initial_bits // keys.capacity_bits
    if keys.reserve_bits > bits:
        changes["reserve_bits"] = bits
    return changes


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
