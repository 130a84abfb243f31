"""One run's hindsight problem as plain arrays, and a schedule for it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.errors import TooLargeError
from lyapunov_qkd.metrics import allowed_discards
from lyapunov_qkd.scenario.model import ClassTable
from lyapunov_qkd.trace import Trace
from oracle.solving.claims import without_costs

MAX_CELLS = 40_000_000


@dataclass(frozen=True, eq=False)
class Schedule:
    """Messages by [class, slot], whole or not: refused on arrival, and sent in each mode."""

    refused: FloatArray
    otp: FloatArray
    aes: FloatArray
    edges: IntArray | None = None  # for a plan: the only slots at which it heeds the store's limits


@dataclass(frozen=True, eq=False)
class Problem:
    """`excess_cost[c]` is paid for each discard past class c's quota; 0 where none applies."""

    trace: Trace
    table: ClassTable
    excess_cost: FloatArray

    def __post_init__(self) -> None:
        if self.trace.arrivals.size > MAX_CELLS:
            longest_s = MAX_CELLS // len(self.table) * self.trace.scenario.slot_s
            raise TooLargeError(
                f"the hindsight oracle takes at most {MAX_CELLS:,} slots times classes; "
                f"shorten duration_s to {longest_s:,.0f} s and use more seeds"
            )

    @classmethod
    def least_cost(cls, trace: Trace, quotas: bool) -> "Problem":
        table = trace.scenario.table
        table = replace(
            table, aes_bits=np.where(table.aes_bits < table.otp_bits, table.aes_bits, 0)
        )
        dearest = table.drop_weight + table.aes_penalty + table.delay_weight * table.horizon
        per_bit = float((dearest / table.cheapest_bits).max()) or 1.0
        if not quotas:
            return cls(trace, table, np.zeros(len(table)))
        return cls(trace, table, np.where(table.quota > 0, 100 * per_bit * table.otp_bits, 0.0))

    @classmethod
    def least_shortfall(cls, trace: Trace) -> "Problem":
        """Only the quotas matter, and the cost is the key, in bits, that they lack."""
        table = without_costs(trace.scenario.table)
        bits = np.minimum(table.cheapest_bits, table.otp_bits)
        table = replace(table, otp_bits=bits, aes_bits=np.zeros_like(bits))
        return cls(trace, table, np.where(table.quota > 0, bits, 0.0))

    @cached_property
    def arrivals(self) -> FloatArray:
        """A by [class, slot]."""
        return np.ascontiguousarray(self.trace.arrivals.T, dtype=np.float64)

    @cached_property
    def supply_bits(self) -> FloatArray:
        return self.trace.supply_bits.astype(np.float64)

    @cached_property
    def arrived(self) -> FloatArray:
        return np.asarray(self.arrivals.sum(axis=1))

    @property
    def start_bits(self) -> float:
        return float(self.trace.scenario.keys.start_bits)

    @cached_property
    def capacity_bits(self) -> float:
        """K_max, or less where the store can never fill, which keeps the numbers in scale."""
        never_full = 2 * (self.start_bits + float(self.supply_bits.sum())) + 1
        return min(float(self.trace.scenario.keys.capacity_bits), never_full)

    @property
    def allowance(self) -> FloatArray:
        """(1 - theta) times the arrivals."""
        return (1 - self.table.quota) * self.arrived

    def spending_bits(self, schedule: Schedule) -> FloatArray:
        return np.asarray(self.table.otp_bits @ schedule.otp + self.table.aes_bits @ schedule.aes)

    def total_cost(self, schedule: Schedule) -> float:
        """T J, without any cost of excess."""
        table, total = self.table, 0.0
        for c in range(len(table)):
            net = self.arrivals[c] - schedule.refused[c] - schedule.otp[c] - schedule.aes[c]
            total += table.delay_weight[c] * net[:-1].cumsum().sum()
            total += table.drop_weight[c] * schedule.refused[c].sum()
            total += table.aes_penalty[c] * schedule.aes[c].sum()
        return float(total)

    def excess(self, schedule: Schedule, whole: bool = False) -> FloatArray:
        """The discards past each quota that applies, less what rounding error explains."""
        allowed = self.allowance + 1e-9 * self.arrived
        if whole:
            pairs = zip(self.table.quota.tolist(), self.arrived.tolist(), strict=True)
            allowed = np.array([allowed_discards(quota, int(n)) for quota, n in pairs])
        over = (schedule.refused.sum(axis=1) - allowed).clip(min=0)
        return np.where(self.excess_cost > 0, over, 0.0)
