"""The penalty that charges a schedule for using the future. Its mean is 0 for a causal one."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace, link_streams
from lyapunov_qkd.schedulers.store.model import StoreModel, StoreSolution
from lyapunov_qkd.schedulers.store.phases import step_for
from lyapunov_qkd.schedulers.store.traffic import StepTraffic
from lyapunov_qkd.schedulers.store.uses import Uses
from lyapunov_qkd.simulation.history import History
from oracle.causal.supply import Supply, supply_of
from oracle.causal.values import ReferencePath, Values, follow_prices

MOST_STEPS = 200_000
_MOST_CELLS = 400
_RUN_WORK = 600_000  # outcomes, over a run's steps
_LEAST_EVENTS = 30  # expected over all the runs, of an outcome that the penalty counts


class Store(NamedTuple):
    """The key of `link` above `floor_bits`, and the share of each class that draws on it."""

    link: int
    floor_bits: int
    shares: FloatArray

    def level_bits(self, link_bits: IntArray) -> IntArray:
        """From levels whose last axis is the link."""
        return np.asarray(np.maximum(0, link_bits[..., self.link] - self.floor_bits))


@dataclass(frozen=True, eq=False)
class Penalty:
    """For one run: `constant` + sum over steps k of `store[k]` K - sum_c `queue[k, c]` Q_c.

    K and Q are taken at the step's first slot, and Q leaves out the arrivals of the slot before.
    `prices` is the key price q whose surprises these are.
    """

    rule: "PenaltyRule"
    prices: FloatArray
    store: FloatArray
    queue: FloatArray
    constant: float
    rows: IntArray  # of the value function, after each step
    unseen_cost: float  # per slot: what the model expects of outcomes too rare to be sampled

    def scaled(self, share: float) -> "Penalty":
        store, queue, constant = share * self.store, share * self.queue, share * self.constant
        return replace(self, store=store, queue=queue, constant=constant)

    def paid_by(self, history: History) -> float:
        """The penalty of a recorded run, per slot."""
        edges, store = self.rule.steps.edges, self.rule.steps.store
        starts, before = edges[1:-1], edges[1:-1] - 1
        older = history.queue[starts] - history.trace.arrivals[before] + history.refused[before]
        total = self.store @ store.level_bits(history.link_store_bits[edges[:-1]])
        return float(self.constant + total - (self.queue[1:] * older).sum()) / history.trace.slots

    def carried_over(self, first_bits: IntArray, last_bits: IntArray, pending: IntArray) -> float:
        """How far a run has raised the cost to go, per slot. Levels are by link."""
        store, values = self.rule.steps.store, self.rule.values
        owed_bits = (store.shares * pending) @ self.rule.steps.model.table.cheapest_bits
        after = values.at(self.rows[-1], float(store.level_bits(last_bits) - owed_bits))
        before = values.at(self.rows[0], float(store.level_bits(first_bits)))
        return (after - before) / int(self.rule.steps.edges[-1])


@dataclass(frozen=True, eq=False)
class Steps:
    """A scenario's runs cut into steps at `edges`, with their outcomes and one store's model."""

    store: Store
    edges: IntArray
    supply: Supply
    traffic: StepTraffic
    model: StoreModel

    @classmethod
    def of(cls, scenario: Scenario, store: Store, step: int) -> "Steps":
        keys, rates = scenario.stores[store.link], scenario.mean_arrivals * store.shares
        edges = np.append(0, np.arange(scenario.slots, 0, -step)[::-1])
        supply = supply_of(keys.supply, scenario.frame, edges, step)
        most = int(np.clip(_RUN_WORK / (len(edges) * supply.outcomes), 3, 27))
        capacity_bits = keys.capacity_bits - store.floor_bits
        alone = scenario.with_stores(capacity_bits=capacity_bits, reserve_bits=0, initial_bits=0)
        model = StoreModel.of(alone, supply.phases, scenario, rates)
        return cls(store, edges, supply, StepTraffic.of(scenario, rates, step, most), model)

    @property
    def work(self) -> int:
        """The outcomes weighed in one run."""
        return len(self.edges) * self.supply.outcomes * len(self.traffic.chances)


@dataclass(frozen=True, eq=False)
class PenaltyRule:
    """What gives each run of a scenario the penalty on one store."""

    steps: Steps
    values: Values
    modes: FloatArray  # by [class, way of leaving a queue], the fixed cost and the bits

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
        none, aes_cost = 0 * multipliers, np.where(table.aes_bits > 0, table.aes_penalty, np.inf)
        ways = [(none, table.otp_bits), (aes_cost, table.aes_bits), (table.drop_weight, none)]
        return cls(steps, values, np.array(ways, np.float64).transpose(2, 0, 1).copy())

    def for_run(self, trace: Trace, runs: float = math.inf) -> Penalty:
        """The penalty on one of `runs` runs.

        Its mean is zero only with every outcome, so it leaves out those that so many runs would
        hardly draw: a step with one has no penalty, and the others' chances are given that none
        comes. The first step, which may be short, has no penalty either.
        """
        edges, traffic, values = self.steps.edges, self.steps.traffic, self.values
        store, supply = self.steps.store, self.steps.supply
        streams = link_streams(trace.scenario, trace.seed or 0, store.link)
        keys, drawn_bits = trace.scenario.stores[store.link], trace.link_supply_bits[:, store.link]
        if keys.cut_off_s is not None:  # the chances are those of the uncut supply
            drawn_bits = np.asarray(keys.supply.sample(trace.scenario.frame, streams), np.int64)
        branches, least = supply.path(streams, drawn_bits), _LEAST_EVENTS / runs / len(edges)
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
        start_bits = float(store.level_bits(trace.scenario.network.initial_bits))
        prices, surprises = follow_prices(values, path, start_bits, self.modes)
        took = np.arange(len(outcome)), branches.taken
        surprises[chances[took] * traffic_chances[outcome] == 0] = surprises[0] = 0
        constant = -surprises[:, 1].sum() + prices @ supply.windfall_bits(streams)
        rows, rare = branches.successors[took], np.nonzero((chances == 0) & (branches.chances > 0))
        when_empty = values.cost_to_go[:, 0]
        harm = (when_empty[branches.successors[rare]] - when_empty[rows[rare[0]]]).clip(min=0)
        harm *= np.exp(-branches.frequency[rare] * runs * len(edges))  # that no run draws it
        unseen_cost = float(branches.chances[rare] @ harm) / trace.slots
        queue = surprises[:, 2:] * store.shares
        return Penalty(self, prices, surprises[:, 0], queue, float(constant), rows, unseen_cost)


def _without_rare(chances: FloatArray, rare: BoolArray) -> FloatArray:
    """The chances given that no rare outcome comes. The likeliest always stays."""
    kept = chances * (~rare | (chances == chances.max(axis=-1, keepdims=True)))
    return np.asarray(kept / kept.sum(axis=-1, keepdims=True))


def step_slots(scenario: Scenario, floor_bits: IntArray | int = 0) -> int:
    """A step that is short beside the time that the stores last."""
    demand_bits = float(scenario.mean_arrivals @ scenario.table.otp_bits)
    room_bits = int((scenario.network.capacity_bits - floor_bits).sum())
    return step_for(room_bits, demand_bits, MOST_STEPS, 60)
