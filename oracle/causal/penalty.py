"""The penalty that charges a schedule for using the future. Its mean is 0 for a causal one."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.scenario.trace import Trace, supply_streams
from lyapunov_qkd.schedulers.store.uses import Uses
from lyapunov_qkd.simulation.history import History
from oracle.causal.supply import Supply, least_step_slots, supply_of
from oracle.causal.traffic import StepTraffic
from oracle.causal.values import ReferencePath, Values, fill_values, follow_prices

_STEPS_PER_STORE = 60  # in this many steps the demand would empty a full store
_LEAST_STEPS, _MOST_STEPS = 200, 40_000
_MOST_CELLS, _LEAST_CELLS = 400, 32
_RUN_WORK, _VALUE_WORK = 600_000, 30_000_000  # outcomes, over a run's steps and over V's cells


@dataclass(frozen=True, eq=False)
class Penalty:
    """For one run: `constant` + sum over steps k of `store[k]` K - sum_c `queue[k, c]` Q_c.

    K and Q are taken at the step's first slot, `edges[k]`, and Q leaves out the arrivals of the
    slot before. `prices` is the key price q whose surprises these are.
    """

    edges: IntArray
    prices: FloatArray
    store: FloatArray
    queue: FloatArray
    constant: float

    def waived(self) -> "Penalty":
        return replace(self, store=0 * self.store, queue=0 * self.queue, constant=0.0)

    def paid_by(self, history: History) -> float:
        """The penalty of a recorded run, per slot."""
        starts, before = self.edges[1:-1], self.edges[1:-1] - 1
        older = history.queue[starts] - history.trace.arrivals[before] + history.refused[before]
        total = self.store @ history.store_bits[self.edges[:-1]] - (self.queue[1:] * older).sum()
        return float(self.constant + total) / history.trace.slots


@dataclass(frozen=True, eq=False)
class PenaltyRule:
    """What gives each run of a scenario its penalty. `table` has the multipliers y added to mu."""

    table: ClassTable
    multipliers: FloatArray
    uses: Uses
    edges: IntArray
    supply: Supply
    traffic: StepTraffic
    values: Values

    @classmethod
    def of(cls, scenario: Scenario, multipliers: FloatArray) -> "PenaltyRule":
        table = replace(scenario.table, drop_weight=scenario.table.drop_weight + multipliers)
        step, capacity = _step_slots(scenario), scenario.keys.capacity_bits
        edges = np.append(0, np.arange(scenario.slots, 0, -step)[::-1])
        supply, uses = supply_of(scenario, edges, step), Uses.of(table)
        nodes = supply.nodes
        most = _RUN_WORK / (len(edges) * nodes.chances.shape[1])
        traffic = StepTraffic.of(scenario, step, int(np.clip(most, 3, 27)))
        affordable = _VALUE_WORK // (np.count_nonzero(nodes.chances) * len(traffic.chances))
        # A store that cannot fill needs no cells up there.
        reach = scenario.keys.start_bits + float(nodes.inflow_bits.max()) * len(edges)
        top = max(1.0, min(capacity, reach))
        cells = min(int(top), int(np.clip(affordable, _LEAST_CELLS, _MOST_CELLS)))
        demand_bits, worth = uses.ranked_demand_bits(traffic.load), uses.ranked_worth
        # V leaves out a usual step's cost, so that it hardly depends on a node's rounded clock.
        usual_bits = traffic.chances @ demand_bits
        earlier_bits = usual_bits.cumsum() - usual_bits
        spent = (nodes.chances[0] @ nodes.inflow_bits[0] - earlier_bits).clip(0, usual_bits)
        unsent = traffic.load @ (table.drop_weight - multipliers * (1 - table.quota))
        values = Values(
            np.zeros((len(nodes.chances) + 1, cells + 1)),
            np.zeros((len(nodes.chances) + 1, len(worth))),
            top / cells,
            worth,
            demand_bits,
            unsent - traffic.chances @ unsent + spent @ worth,
        )
        fill_values(values, nodes.successors, nodes.chances, nodes.inflow_bits, traffic.chances)
        return cls(table, multipliers, uses, edges, supply, traffic, values)

    @property
    def work(self) -> int:
        """The outcomes weighed in one run."""
        branches = np.count_nonzero(self.supply.nodes.chances) / len(self.supply.nodes.chances)
        return math.ceil(len(self.edges) * branches * len(self.traffic.chances))

    @property
    def modes(self) -> FloatArray:
        """By [class, way of leaving a queue], the fixed cost and the bits: pad, AES, discard."""
        table, none = self.table, np.zeros(len(self.table))
        aes_cost = np.where(table.aes_bits > 0, table.aes_penalty, np.inf)
        ways = [(none, table.otp_bits), (aes_cost, table.aes_bits), (table.drop_weight, none)]
        return np.ascontiguousarray(np.array(ways, np.float64).transpose(2, 0, 1))

    def for_run(self, trace: Trace, seed: int) -> Penalty:
        branches, branch = self.supply.path(trace, seed)
        outcome = np.append(self.traffic.chances.argmax(), self.traffic.taken(trace, self.edges))
        chances = np.tile(self.traffic.chances, (len(outcome), 1))
        chances[0] = np.arange(chances.shape[1]) == outcome[0]
        path = ReferencePath(
            branches.successors, branches.chances, branches.inflow_bits, branch, chances, outcome
        )
        start_bits = float(trace.scenario.keys.start_bits)
        prices, surprises = follow_prices(self.values, path, start_bits, self.modes)
        constant = -surprises[:, 1].sum() + prices @ self._windfall_bits(trace, seed)
        return Penalty(self.edges, prices, surprises[:, 0], surprises[:, 2:], float(constant))

    def _windfall_bits(self, trace: Trace, seed: int) -> FloatArray:
        """The key that noise, swing and drift add to each step. The price does not depend on it."""
        supply, frame = trace.scenario.keys.supply, trace.scenario.frame
        if not isinstance(supply, Regimes):
            return np.zeros(len(self.edges) - 1)
        streams = supply_streams(seed)
        extra = next(supply.unrounded_bits(frame, streams)) - supply.expected_bits(frame, streams)
        return np.asarray(np.add.reduceat(extra, self.edges[:-1]))


def _step_slots(scenario: Scenario) -> int:
    demand_bits = max(float(scenario.mean_arrivals @ scenario.table.otp_bits), 1e-9)
    wanted = scenario.keys.capacity_bits / demand_bits / _STEPS_PER_STORE
    wanted = min(wanted, scenario.slots / _LEAST_STEPS)
    least = max(least_step_slots(scenario), scenario.slots / _MOST_STEPS)
    return max(int(wanted), math.ceil(least))
