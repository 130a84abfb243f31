"""The penalty that charges a schedule for using the future. Its mean is 0 for a causal one.

Each store has its own, which needs nothing of the other links.
"""

import math
from dataclasses import dataclass

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.scenario.trace import Trace, link_streams
from lyapunov_qkd.schedulers.store.model import StoreModel, StoreSolution
from lyapunov_qkd.schedulers.store.traffic import StepTraffic
from lyapunov_qkd.schedulers.store.uses import Uses
from lyapunov_qkd.simulation.history import History
from oracle.causal.supply import Supply
from oracle.causal.values import ReferencePath, Values, follow_prices

_MOST_CELLS = 400
_LEAST_EVENTS = 30  # expected over all the runs, of an outcome that the penalty counts


@dataclass(frozen=True, eq=False)
class Store:
    """The key of `link` above `floor_bits`: its model, and the outcomes of the supply's steps."""

    link: int
    floor_bits: int
    shares: FloatArray  # [class]: of the messages that usually draw on it
    supply: Supply
    traffic: StepTraffic
    model: StoreModel

    @property
    def outcomes(self) -> int:
        """How many are weighed in a step."""
        return self.supply.outcomes * len(self.traffic.chances)

    def level_bits(self, link_bits: IntArray) -> IntArray:
        """From levels whose last axis is the link."""
        return np.asarray(np.maximum(0, link_bits[..., self.link] - self.floor_bits))


@dataclass(frozen=True, eq=False)
class Penalty:
    """For one run: `constant` + sum over steps k of `holding[k]` K - sum_c `queue[k, c]` Q_c.

    K and Q are taken at the step's first slot, and Q leaves out the arrivals of the slot before.
    `prices` is the key price q whose surprises these are.
    """

    rule: "PenaltyRule"
    prices: FloatArray
    holding: FloatArray
    queue: FloatArray
    constant: float
    rows: IntArray  # of the value function, after each step
    unseen_cost: float  # per slot: what the model expects of outcomes too rare to be sampled

    def paid_by(self, history: History) -> float:
        """The penalty of a recorded run, per slot."""
        store, edges = self.rule.store, self.rule.store.supply.edges
        starts, before = edges[1:-1], edges[1:-1] - 1
        older = history.queue[starts] - history.trace.arrivals[before] + history.refused[before]
        total = self.holding @ store.level_bits(history.link_store_bits[edges[:-1]])
        return float(self.constant + total - (self.queue[1:] * older).sum()) / history.trace.slots

    def carried_over(self, first_bits: IntArray, last_bits: IntArray, pending: IntArray) -> float:
        """How far a run has raised the cost to go. Levels are by link."""
        store, values = self.rule.store, self.rule.values
        owed_bits = (store.shares * pending) @ store.model.table.cheapest_bits
        after = values.at(self.rows[-1], float(store.level_bits(last_bits) - owed_bits))
        return after - values.at(self.rows[0], float(store.level_bits(first_bits)))


@dataclass(frozen=True, eq=False)
class PenaltyRule:
    """What gives each run of a scenario the penalty on one store."""

    store: Store
    values: Values
    modes: FloatArray  # by [class, way of leaving a queue], the fixed cost and the bits

    @classmethod
    def of(cls, store: Store, solution: StoreSolution) -> "PenaltyRule":
        table, multipliers, equation = store.model.table, solution.multipliers, store.model.equation
        table = table.priced(multipliers)
        uses, load, edges = Uses.of(table), store.traffic.load, equation.edges
        # On even cells, with prices that change smoothly between the middles of the model's.
        cells = min(int(edges[-1]), _MOST_CELLS)
        cell_bits, rows = edges[-1] / cells, store.supply.rows(solution)
        middles, wanted = (edges[:-1] + edges[1:]) / 2, (np.arange(cells) + 0.5) * cell_bits
        falls = -np.diff(rows) / np.diff(edges)
        prices = np.array([np.interp(wanted, middles, row) for row in falls])
        above = np.pad(prices[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
        all_bits = uses.ranked_demand_bits(load)
        demand_bits = np.ascontiguousarray(all_bits * equation.dependent[:, None, uses.ranking])
        unsent_cost = load @ (table.drop_weight - multipliers * (1 - table.quota))
        dearer = [np.searchsorted(row, -uses.ranked_worth * (1 + 1e-7)) for row in np.sort(-prices)]
        values = Values(
            rows[:, -1:] + above * cell_bits,
            np.array(dearer) * cell_bits,
            cell_bits,
            uses.ranked_worth,
            equation.pace.repeat(len(rows) // len(equation.pace)),
            demand_bits,
            unsent_cost - (all_bits - demand_bits) @ uses.ranked_worth,
        )
        none, aes_cost = 0 * multipliers, np.where(table.aes_bits > 0, table.aes_penalty, np.inf)
        ways = [(none, table.otp_bits), (aes_cost, table.aes_bits), (table.drop_weight, none)]
        return cls(store, values, np.array(ways, np.float64).transpose(2, 0, 1).copy())

    def for_run(self, trace: Trace, runs: float = math.inf) -> Penalty:
        """The penalty on one of `runs` runs.

        Its mean is zero only with every outcome, so it leaves out those that so many runs would
        hardly draw: a step with one has no penalty, and the others' chances are given that none
        comes. The first step, which may be short, has no penalty either.
        """
        store, scenario, values = self.store, trace.scenario, self.values
        supply, traffic, keys = store.supply, store.traffic, scenario.stores[store.link]
        streams = link_streams(scenario, trace.seed or 0, store.link)
        drawn_bits = trace.link_supply_bits[:, store.link]
        if keys.cut_off_s is not None:  # the chances are those of the uncut supply
            drawn_bits = np.asarray(keys.supply.sample(scenario.frame, streams), np.int64)
        branches, steps = supply.path(streams, drawn_bits), runs * len(supply.edges)
        chances = _without_rare(branches.chances, branches.frequency * steps < _LEAST_EVENTS)
        traffic_chances = _without_rare(traffic.chances, traffic.chances * steps < _LEAST_EVENTS)
        outcome = np.append(traffic.chances.argmax(), traffic.taken(trace, supply.edges))
        path = ReferencePath(branches._replace(chances=chances), traffic_chances, outcome)
        start_bits = float(store.level_bits(scenario.network.initial_bits))
        prices, surprises = follow_prices(values, path, start_bits, self.modes)
        took = np.arange(len(outcome)), branches.taken
        surprises[chances[took] * traffic_chances[outcome] == 0] = surprises[0] = 0
        constant = -surprises[:, 1].sum() + prices @ supply.windfall_bits(streams)
        rows, rare = branches.successors[took], np.nonzero((chances == 0) & (branches.chances > 0))
        when_empty = values.cost_to_go[:, 0]
        harm = (when_empty[branches.successors[rare]] - when_empty[rows[rare[0]]]).clip(min=0)
        harm *= np.exp(-branches.frequency[rare] * steps)  # that no run draws it
        unseen_cost = float(branches.chances[rare] @ harm) / trace.slots
        queue = surprises[:, 2:] * store.shares
        return Penalty(self, prices, surprises[:, 0], queue, float(constant), rows, unseen_cost)


def _without_rare(chances: FloatArray, rare: BoolArray) -> FloatArray:
    """The chances given that no rare outcome comes. The likeliest always stays."""
    kept = chances * (~rare | (chances == chances.max(axis=-1, keepdims=True)))
    return np.asarray(kept / kept.sum(axis=-1, keepdims=True))
