"""One run's hindsight problem as plain arrays, and a schedule for it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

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
    """Messages by [class, slot], whole or not: refused on arrival, and sent in each mode."""

    refused: FloatArray
    otp: FloatArray
    aes: FloatArray


@dataclass(frozen=True, eq=False)
class Plan(Schedule):
    """A schedule that heeds the store's limits only at `edges`."""

    edges: IntArray
    network: Network  # with the routes that it may take
    shares: list[FloatArray]  # for each commodity, by [segment, route]
    repaired: bool = False  # so that it heeds them in every slot


class Commodities(NamedTuple):
    """Key between two nodes. Messages share one if they load all links in the same proportions."""

    of: IntArray  # by [class, mode]
    bits: FloatArray  # by [class, mode]: how much of it a message takes
    examples: list[tuple[int, bool]]  # for each, a class and whether the mode is AES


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
        if len(self.table) * self.trace.slots > MAX_CELLS:
            longest_s = MAX_CELLS // len(self.table) * self.trace.scenario.slot_s
            raise TooLargeError(
                f"the hindsight oracle takes at most {MAX_CELLS:,} slots times classes; "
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
        least = tuple((min(aes or otp, otp), 0) for otp, aes in network.message_bits)
        network = replace(network, message_bits=least).with_routes(network.by_class)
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
    def commodities(self) -> Commodities:
        shape, numbers = (len(self.table), 2), dict[object, int]()
        examples: list[tuple[int, bool]] = []
        of, bits = np.zeros(shape, np.int64), np.zeros(shape)
        for c, mode in np.ndindex(shape):
            aes = bool(mode and self.table.aes_bits[c])
            bits[c, mode] = self.network.link_bits(c, aes).max()
            alike = self.network.commodity(c, aes)
            if alike not in numbers:
                numbers[alike] = len(examples)
                examples.append((c, aes))
            of[c, mode] = numbers[alike]
        return Commodities(of, bits, examples)

    def loads(self, network: Network, commodity: int) -> FloatArray:
        """By [route, link], what one bit of a commodity spends."""
        c, aes = self.commodities.examples[commodity]
        loads, bits = np.zeros((len(network.by_class[c]), len(network))), network.link_bits(c, aes)
        for by_link, route in zip(loads, network.by_class[c], strict=True):
            by_link[list(route.links)] = bits[list(route.links)] / bits.max()
        return loads

    @property
    def allowance(self) -> FloatArray:
        """(1 - theta) times the arrivals."""
        return (1 - self.table.quota) * self.arrived

    def spending_bits(self, plan: Plan) -> FloatArray:
        (of, bits, _), spent = self.commodities, np.zeros_like(self.supply_bits)
        for k, shares in enumerate(plan.shares):
            sent = sum(bits[c, m] * (plan.otp, plan.aes)[m][c] for c, m in np.argwhere(of == k))
            loads = shares @ self.loads(plan.network, k)
            for link in np.flatnonzero(loads.any(axis=0)):
                spent[link] += sent * loads[:, link].repeat(np.diff(plan.edges))
        return spent

    def total_cost(self, schedule: Schedule) -> float:
        """T J, without any cost of excess."""
        table, total = self.table, 0.0
        for c in range(len(table)):
            otp, aes = schedule.otp[c], schedule.aes[c]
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
