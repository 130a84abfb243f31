"""The penalty that charges a schedule for using the future. Its mean is 0 for a causal one."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.scenario.trace import Trace, supply_streams
from lyapunov_qkd.schedulers.store.model import StoreModel, StoreSolution
from lyapunov_qkd.schedulers.store.phases import step_for
from lyapunov_qkd.schedulers.store.traffic import StepTraffic
from lyapunov_qkd.schedulers.store.uses import Uses
from lyapunov_qkd.simulation.history import History
from oracle.causal.supply import Supply, supply_of
from oracle.causal.values import ReferencePath, Values, follow_prices

_LEAST_STEPS, _MOST_STEPS = 200, 200_000
_MOST_CELLS = 400
_RUN_WORK = 600_000  # outcomes, over a run's steps
_LEAST_EVENTS = 30  # expected over all the runs, of an outcome that the penalty counts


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
    first_row: int  # of the value function, after the first step
    last_row: int  # and after the last
    unseen_cost: float  # per slot: what the model expects of outcomes too rare to be sampled

    def waived(self) -> "Penalty":
        return replace(self, store=0 * self.store, queue=0 * self.queue, constant=0.0)

    def paid_by(self, history: History) -> float:
        """The penalty of a recorded run, per slot."""
        starts, before = self.edges[1:-1], self.edges[1:-1] - 1
        older = history.queue[starts] - history.trace.arrivals[before] + history.refused[before]
        total = self.store @ history.store_bits[self.edges[:-1]] - (self.queue[1:] * older).sum()
        return float(self.constant + total) / history.trace.slots


@dataclass(frozen=True, eq=False)
class Steps:
    """A scenario's runs cut into steps at `edges`, with the outcomes of each and the store's model.

    Like the bound, the model lets any class spend any bit.
    """

    edges: IntArray
    supply: Supply
    traffic: StepTraffic
    model: StoreModel

    @classmethod
    def of(cls, scenario: Scenario) -> "Steps":
        step, rates = _step_slots(scenario), scenario.mean_arrivals
        edges = np.append(0, np.arange(scenario.slots, 0, -step)[::-1])
        supply = supply_of(scenario, edges, step)
        most = int(np.clip(_RUN_WORK / (len(edges) * supply.outcomes), 3, 27))
        model = StoreModel.of(scenario.with_stores(reserve_bits=0), supply.phases, scenario, rates)
        return cls(edges, supply, StepTraffic.of(scenario, rates, step, most), model)

    @property
    def work(self) -> int:
        """The outcomes weighed in one run."""
        return len(self.edges) * self.supply.outcomes * len(self.traffic.chances)


@dataclass(frozen=True, eq=False)
class PenaltyRule:
    """What gives each run of a scenario its penalty. `table` has the multipliers y added to mu."""

    table: ClassTable
    multipliers: FloatArray
    uses: Uses
    steps: Steps
    values: Values

    @classmethod
    def of(cls, steps: Steps, solution: StoreSolution) -> "PenaltyRule":
        table, multipliers = steps.model.table, solution.multipliers
        table = replace(table, drop_weight=table.drop_weight + multipliers)
        uses, load, edges = Uses.of(table), steps.traffic.load, steps.model.equation.edges
        # On even cells, with prices that change smoothly between the middles of the model's.
        cells = min(int(edges[-1]), _MOST_CELLS)
        cell_bits, rows = edges[-1] / cells, steps.supply.rows(solution)
        middles, wanted = (edges[:-1] + edges[1:]) / 2, (np.arange(cells) + 0.5) * cell_bits
        falls = -np.diff(rows) / np.diff(edges)
        prices = np.array([np.interp(wanted, middles, row) for row in falls])
        above = np.pad(prices[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
        values = Values(
            rows[:, -1:] + above * cell_bits,
            (prices[:, :, None] > uses.ranked_worth * (1 + 1e-7)).sum(axis=1) * cell_bits,
            cell_bits,
            uses.ranked_worth,
            uses.ranked_demand_bits(load),
            load @ (table.drop_weight - multipliers * (1 - table.quota)),
        )
        return cls(table, multipliers, uses, steps, values)

    @property
    def modes(self) -> FloatArray:
        """By [class, way of leaving a queue], the fixed cost and the bits: pad, AES, discard."""
        table, none = self.table, np.zeros(len(self.table))
        aes_cost = np.where(table.aes_bits > 0, table.aes_penalty, np.inf)
        ways = [(none, table.otp_bits), (aes_cost, table.aes_bits), (table.drop_weight, none)]
        return np.ascontiguousarray(np.array(ways, np.float64).transpose(2, 0, 1))

    def for_run(self, trace: Trace, seed: int, runs: float = math.inf) -> Penalty:
        """The penalty on one of `runs` runs.

        Its mean is zero only with every outcome, so it leaves out those that so many runs would
        hardly draw: a step with one has no penalty, and the others' chances are given that none
        comes. The first step, which may be short, has no penalty either.
        """
        edges, traffic, values = self.steps.edges, self.steps.traffic, self.values
        branches, least = self.steps.supply.path(trace, seed), _LEAST_EVENTS / runs / len(edges)
        chances = _without_rare(branches.chances, branches.frequency < least)
        traffic_chances = _without_rare(traffic.chances, traffic.chances < least)
        outcome = np.append(traffic.chances.argmax(), traffic.taken(trace, edges))
        path = ReferencePath(
            branches.successors,
            chances,
            branches.inflow_bits,
            branches.taken,
            traffic_chances,
            outcome,
        )
        start_bits = float(trace.scenario.keys.start_bits)
        prices, surprises = follow_prices(values, path, start_bits, self.modes)
        took = np.arange(len(outcome)), branches.taken
        surprises[chances[took] * traffic_chances[outcome] == 0] = surprises[0] = 0
        constant = -surprises[:, 1].sum() + prices @ self._windfall_bits(trace, seed)
        rows, rare = branches.successors[took], np.nonzero((chances == 0) & (branches.chances > 0))
        when_empty = values.cost_to_go[:, 0]
        harm = (when_empty[branches.successors[rare]] - when_empty[rows[rare[0]]]).clip(min=0)
        harm *= np.exp(-branches.frequency[rare] * runs * len(edges))  # that no run draws it
        return Penalty(
            edges,
            prices,
            store=surprises[:, 0],
            queue=surprises[:, 2:],
            constant=float(constant),
            first_row=rows[0],
            last_row=rows[-1],
            unseen_cost=float(branches.chances[rare] @ harm) / trace.slots,
        )

    def _windfall_bits(self, trace: Trace, seed: int) -> FloatArray:
        """The key that noise, swing and drift add to each step. The price does not depend on it."""
        supply, frame = trace.scenario.keys.supply, trace.scenario.frame
        if not isinstance(supply, Regimes):
            return np.zeros(len(self.steps.edges) - 1)
        streams = supply_streams(seed)
        extra = next(supply.unrounded_bits(frame, streams)) - supply.expected_bits(frame, streams)
        return np.asarray(np.add.reduceat(extra, self.steps.edges[:-1]))


def _without_rare(chances: FloatArray, rare: BoolArray) -> FloatArray:
    """The chances given that no rare outcome comes. The likeliest always stays."""
    kept = chances * (~rare | (chances == chances.max(axis=-1, keepdims=True)))
    return np.asarray(kept / kept.sum(axis=-1, keepdims=True))


def _step_slots(scenario: Scenario) -> int:
    demand_bits = float(scenario.mean_arrivals @ scenario.table.otp_bits)
    step = step_for(scenario.keys.capacity_bits, demand_bits, scenario.slots // _LEAST_STEPS, 60)
    return max(step, math.ceil(scenario.slots / _MOST_STEPS))


def most_slots(scenario: Scenario) -> int:
    """The longest run whose steps can be as short as its store asks for."""
    demand_bits = float(scenario.mean_arrivals @ scenario.table.otp_bits)
    return _MOST_STEPS * step_for(scenario.keys.capacity_bits, demand_bits, _MOST_STEPS, 60)
