"""One run's hindsight problem as plain arrays, and a schedule for it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.errors import TooLargeError
from lyapunov_qkd.scenario.model import ClassTable
from lyapunov_qkd.scenario.network import Network
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.simulation.metrics import allowed_discards
from oracle.solving.claims import without_costs

MAX_CELLS = 40_000_000


@dataclass(frozen=True, eq=False)
class Schedule:
    """Messages, whole or not: refused on arrival by [class, slot], and sent by [route, slot]."""

    refused: FloatArray
    otp: FloatArray
    aes: FloatArray
    edges: IntArray | None = None  # for a plan: the only slots at which it heeds the store's limits


@dataclass(frozen=True, eq=False)
class Problem:
    """`excess_cost[c]` is paid for each discard past class c's quota; 0 where none applies.

    Arrays of key are by link, or by [link, slot], for one link too.
    """

    trace: Trace
    table: ClassTable
    network: Network
    excess_cost: FloatArray

    def __post_init__(self) -> None:
        if (routes := len(self.network.routes)) * self.trace.slots > MAX_CELLS:
            longest_s = MAX_CELLS // routes * self.trace.scenario.slot_s
            each = "routes" if routes > len(self.table) else "classes"
            raise TooLargeError(
                f"the hindsight oracle takes at most {MAX_CELLS:,} slots times {each}; "
                f"shorten duration_s to {longest_s:,.0f} s and use more seeds"
            )

    @classmethod
    def least_cost(cls, trace: Trace, quotas: bool) -> "Problem":
        table, network = trace.scenario.table, trace.scenario.network
        table = replace(
            table, aes_bits=np.where(table.aes_bits < table.otp_bits, table.aes_bits, 0)
        )
        dearest = table.drop_weight + table.aes_penalty + table.delay_weight * table.horizon
        per_bit = float((dearest / table.cheapest_bits).max()) or 1.0
        excess_cost = np.where(quotas & (table.quota > 0), 100 * per_bit * table.otp_bits, 0.0)
        return cls(trace, table, network, excess_cost)

    @classmethod
    def least_shortfall(cls, trace: Trace) -> "Problem":
        """Only the quotas matter, and the cost is the key, in bits, that they lack."""
        table = without_costs(trace.scenario.table)
        bits = np.minimum(table.cheapest_bits, table.otp_bits)
        table = replace(table, otp_bits=bits, aes_bits=np.zeros_like(bits))
        network = trace.scenario.network
        otp, aes = network.hop_otp_bits, network.hop_aes_bits
        network = replace(network, hop_otp_bits=np.where(aes > 0, np.minimum(aes, otp), otp))
        return cls(trace, table, network, np.where(table.quota > 0, bits, 0.0))

    @cached_property
    def arrivals(self) -> FloatArray:
        """A by [class, slot]."""
        return np.ascontiguousarray(self.trace.arrivals.T, dtype=np.float64)

    @cached_property
    def supply_bits(self) -> FloatArray:
        return np.ascontiguousarray(self.trace.link_supply_bits.T, dtype=np.float64)

    @cached_property
    def arrived(self) -> FloatArray:
        return np.asarray(self.arrivals.sum(axis=1))

    @cached_property
    def start_bits(self) -> FloatArray:
        return self.network.initial_bits.astype(np.float64)

    @cached_property
    def never_full_bits(self) -> FloatArray:
        """A size at which a store cannot fill."""
        return np.asarray(2 * (self.start_bits + self.supply_bits.sum(axis=1)) + 1)

    @cached_property
    def capacity_bits(self) -> FloatArray:
        """The most that K(t+1) can be; less where that is never reached, to keep it in scale."""
        limits = np.minimum(self.trace.store_limit_bits(), self.never_full_bits)
        return np.ascontiguousarray(limits.T)

    @cached_property
    def link_bits(self) -> FloatArray:
        """[class, mode, link]: what a message spends on a link; 0 if none of its routes use it."""
        network = self.network
        bits = np.zeros((len(self.table), 2, len(network)))
        owner = network.route_class[network.hop_route]
        bits[owner, 0, network.hop_link] = network.hop_otp_bits
        bits[owner, 1, network.hop_link] = network.hop_aes_bits * (self.table.aes_bits[owner] > 0)
        return bits

    @property
    def has_choice_of_routes(self) -> bool:
        return len(self.network.routes) > len(self.table)

    def routes(self, c: int) -> slice:
        return slice(self.network.first_route[c], self.network.first_route[c + 1])

    def of_class(self, sent: FloatArray, c: int) -> FloatArray:
        """Class c's messages by slot, from all messages by route and slot."""
        own = sent[self.routes(c)]
        return np.asarray(own[0] if len(own) == 1 else own.sum(axis=0))

    @property
    def allowance(self) -> FloatArray:
        """(1 - theta) times the arrivals."""
        return (1 - self.table.quota) * self.arrived

    def spending_bits(self, schedule: Schedule) -> FloatArray:
        otp, aes = self.key_use
        return np.asarray(otp @ schedule.otp + aes @ schedule.aes)

    @cached_property
    def key_use(self) -> list[Any]:
        """For each mode, by [link, route]: the bits that one message spends."""
        uses = (self.network.key_use(aes) for aes in (False, True))
        return [use.T if len(self.network) > 1 else use.toarray().T * 1.0 for use in uses]

    def total_cost(self, schedule: Schedule) -> float:
        """T J, without any cost of excess."""
        table, total = self.table, 0.0
        for c in range(len(table)):
            otp, aes = self.of_class(schedule.otp, c), self.of_class(schedule.aes, c)
            net = self.arrivals[c] - schedule.refused[c] - otp - aes
            total += table.delay_weight[c] * net[:-1].cumsum().sum()
            total += table.drop_weight[c] * schedule.refused[c].sum()
            total += table.aes_penalty[c] * aes.sum()
        return float(total)

    def excess(self, schedule: Schedule, whole: bool = False) -> FloatArray:
        """The discards past each quota that applies, less what rounding error explains."""
        if not self.excess_cost.any():
            return np.zeros(len(self.table))
        allowed = self.allowance + 1e-9 * self.arrived
        if whole:
            pairs = zip(self.table.quota.tolist(), self.arrived.tolist(), strict=True)
            allowed = np.array([allowed_discards(quota, int(n)) for quota, n in pairs])
        over = (schedule.refused.sum(axis=1) - allowed).clip(min=0)
        return np.where(self.excess_cost > 0, over, 0.0)
