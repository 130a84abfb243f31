"""The quantity that is sized, as a line of whole positions on which higher is easier."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from lyapunov_qkd import limits
from lyapunov_qkd.arrays import BoolArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import whole_per_slot
from lyapunov_qkd.scenario.stochastic import Distribution, Markov, Pmf, Sequence
from lyapunov_qkd.scenario.supply import Constant, Regimes

Quantity = Literal["key-rate", "store", "terminals"]
UNITS = {"key-rate": "bit/s", "store": "bits", "terminals": "terminals"}
_REACH = 1024  # how far past the scenario's own scale a search goes
_CYCLE_SLOTS = 200


@dataclass(frozen=True)
class Axis:
    """A position is a size over `step`. Terminals have a step of -1: fewer are easier."""

    quantity: Quantity
    scenario: Scenario
    step: float
    hardest: int
    start: int
    easiest: int

    @classmethod
    def of(cls, quantity: Quantity, scenario: Scenario) -> "Axis":
        if quantity not in get_args(Quantity):
            raise InputError(f"cannot size {quantity!r}; {suggest(quantity, get_args(Quantity))}")
        demand_bits = float(scenario.mean_arrivals @ scenario.table.otp_bits)  # in a slot
        if quantity == "key-rate":
            least_bps = least_mean_bps(scenario)
            step = 10.0 ** (math.floor(math.log10(least_bps)) - 4)
            most = _REACH * max(demand_bits, scenario.mean_supply_bits) / scenario.slot_s
            most = min(most, limits.MAX_BITS / _REACH / scenario.duration_s)
            return cls(quantity, scenario, step, 0, round(least_bps / step), math.ceil(most / step))
        if quantity == "store":
            most = min(math.ceil(_REACH * demand_bits * scenario.slots), limits.MAX_BITS)
            return cls(
                quantity, scenario, 1, 0, min(max(1, scenario.keys.capacity_bits), most), most
            )
        if not any(c.arrivals.follows_terminals and c.quota > 0 for c in scenario.classes):
            raise InputError(
                "no traffic with a quota follows the number of terminals; give the arrivals per "
                "terminal, or size the key rate or the store"
            )
        cover = scenario.mean_supply_bits / scenario.slot_s / least_mean_bps(scenario)
        start = min(max(1, round(scenario.terminals * cover)), limits.MAX_TERMINALS)
        return cls(quantity, scenario, -1, -min(_REACH * start, limits.MAX_TERMINALS), -start, -1)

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
        keys, size = self.scenario.keys, self.size(position)
        if self.quantity == "terminals":
            return {"terminals": size}
        if self.quantity == "key-rate":
            return _with_mean_rate(self.scenario, size)
        changes = {"keys.capacity_bits": position}
        if keys.initial_bits:
            changes["keys.initial_bits"] = position * keys.initial_bits // keys.capacity_bits
        if keys.reserve_bits > position:
            changes["keys.reserve_bits"] = position
        return changes


def least_mean_bps(scenario: Scenario, with_aes: BoolArray | bool = True) -> float:
    """The key that the quotas need in the long run, by AES in those classes that may use it."""
    table = scenario.table
    bits = np.where(with_aes, table.cheapest_bits, table.otp_bits)
    return float(scenario.mean_arrivals * table.quota @ bits) / scenario.slot_s


def _with_mean_rate(scenario: Scenario, mean_bps: float) -> dict[str, Any]:
    """The supply keeps its shape and is scaled."""
    supply, frame = scenario.keys.supply, scenario.frame
    if isinstance(supply, Constant):
        return {"keys.supply.rate_bps": mean_bps}
    if isinstance(supply, Pmf | Sequence) and len(set(supply.values)) == 1:
        return {"keys.supply": {"kind": "constant", "rate_bps": mean_bps}}
    if isinstance(supply, Regimes):
        supply = supply.model_copy(update={"rate_bps": 1.0})
    if (mean_bits := supply.mean(frame)) == 0:
        raise InputError("the supply gives no key, so it cannot be scaled; give it a rate")
    factor = mean_bps * scenario.slot_s / mean_bits
    if isinstance(supply, Regimes):
        return {"keys.supply.rate_bps": float(f"{factor:.7g}")}
    if isinstance(supply, LogSupply):
        return {"keys.supply.scale": float(f"{factor * supply.scale:.7g}")}
    if isinstance(supply, Sequence):  # over several cycles, for a finer choice of whole bits
        values = np.tile(supply.values, max(1, _CYCLE_SLOTS // len(supply.values)))
        return {"keys.supply.values": whole_per_slot(values.cumsum() * factor).tolist()}
    if isinstance(supply, Markov):
        return {"keys.supply.states": [_scaled(state, factor) for state in supply.states]}
    return {"keys.supply": {"kind": "pmf"} | _scaled(supply, factor)}


def _scaled(distribution: Distribution, factor: float) -> dict[str, Any]:
    """A value that is no longer whole is shared between its neighbours, which keeps the mean."""
    probs: dict[int, float] = defaultdict(float)
    for value, prob in zip(distribution.values, distribution.probs, strict=True):
        whole, fraction = divmod(value * factor, 1)
        probs[int(whole)] += prob * (1 - fraction)
        probs[int(whole) + 1] += prob * fraction
    values = sorted(value for value, prob in probs.items() if prob > 0)
    return {"values": values, "probs": [min(1.0, probs[value]) for value in values]}
