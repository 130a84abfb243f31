"""A lower bound on one run's cost plus its penalty, for every schedule, even one with hindsight.

Take any key prices p >= 0 by link, constant within each step. With m the penalty on a store and
b_c(t) the least cost of a message over all routes, its share of the penalty included, the total is
at least

    constant + sum A_c(t) [b_c(t) - y (1 - theta)]
             - sum over links of [sum p G + sum_k (most K at edge k) (p_k - p_(k-1) - m_k)^+]

Before and after the run, p is the *end price* at which the run is charged K(0) - K(T).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.jit import kernel
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.schedulers.scales import full_link_bits
from lyapunov_qkd.schedulers.shares import Shares
from lyapunov_qkd.schedulers.store.model import StoreModel, with_shared_quotas
from lyapunov_qkd.schedulers.store.traffic import StepTraffic
from lyapunov_qkd.schedulers.store.uses import Uses
from oracle.causal.penalty import Penalty, PenaltyRule, Store
from oracle.causal.supply import supply_of
from oracle.hindsight import interior
from oracle.hindsight.prices import sending_costs

Prices = Literal["at once", "spread", "model"]
_LEAST_STEPS, _MOST_STEPS = 200, 200_000
_MOST_OPTIONS = 400_000  # of a network's LP
_STEPS_TO_EMPTY, _NETWORK_STEPS_TO_EMPTY = 60, 5  # a full store
_RUN_WORK = 600_000  # outcomes, over a run's steps
_FIT_GAP = 1e-3
_PATIENCE = 0.25  # the share of a discard's cost that spreading a batch may spend on waiting


def step_slots(scenario: Scenario, floor_bits: IntArray | int = 0) -> int:
    """A step that is short beside the time that any store lasts."""
    network, room_bits = scenario.network, full_link_bits(scenario) - floor_bits
    demand_bits = scenario.mean_arrivals @ network.key_use()[network.first_route[:-1]]
    lasts = room_bits[demand_bits > 0] / demand_bits[demand_bits > 0]
    steps = _NETWORK_STEPS_TO_EMPTY if scenario.is_network else _STEPS_TO_EMPTY
    return int(max(1, (lasts / steps).min(initial=_MOST_STEPS)))


def most_steps(scenario: Scenario) -> int:
    options = 2 * (len(scenario.network.routes) + len(scenario.stores))
    return max(_LEAST_STEPS, _MOST_OPTIONS // options) if scenario.is_network else _MOST_STEPS


@dataclass(frozen=True, eq=False)
class Part:
    """Some `classes`, which have each link's key above `floor_bits` to themselves.

    Its runs are cut into steps at `edges`. A link that is never short of key has no rule.
    """

    classes: BoolArray
    floor_bits: IntArray
    edges: IntArray
    multipliers: FloatArray
    rules: Sequence[PenaltyRule]

    @classmethod
    def of(
        cls, scenario: Scenario, classes: BoolArray, floor_bits: IntArray, quotas: bool
    ) -> "Part":
        step = min(step_slots(scenario, floor_bits), scenario.slots // _LEAST_STEPS)
        step = max(step, math.ceil(scenario.slots / most_steps(scenario)))
        edges = np.append(0, np.arange(scenario.slots, 0, -step)[::-1])
        room_bits = scenario.network.capacity_bits - floor_bits
        rates = scenario.mean_arrivals * classes
        alone = scenario.with_stores(capacity_bits=room_bits, reserve_bits=0, initial_bits=0)
        shares, stores = Shares.of(alone, rates, [keys.supply for keys in alone.stores]), []
        for link, (keys, dependent) in enumerate(zip(alone.stores, shares.dependent, strict=True)):
            supply = supply_of(keys.supply, scenario.frame, edges, step)
            model = StoreModel.of(alone, supply.phases, scenario, rates, link, dependent)
            most = int(np.clip(_RUN_WORK / (len(edges) * supply.outcomes), 3, 27))
            traffic = StepTraffic.of(scenario, rates * dependent[:, ::2].any(axis=0), step, most)
            if model.can_be_short or not scenario.is_network:
                crossing = shares.crossing[link] * classes
                stores.append(Store(link, floor_bits[link], crossing, supply, traffic, model))
        models, least = [store.model for store in stores], shares.multipliers * quotas
        solved = with_shared_quotas(models, least) if quotas else [m.solved() for m in models]
        multipliers = classes * (solved[0].multipliers if solved else least)
        return cls(classes, floor_bits, edges, multipliers, [*map(PenaltyRule.of, stores, solved)])

    def repriced(self, share: float) -> "Part":
        prices = share * self.multipliers
        rules = [PenaltyRule.of(rule.store, rule.store.model.solved(prices)) for rule in self.rules]
        return replace(self, multipliers=prices, rules=rules)


class RelaxedProblem:
    """One run of a part, with these penalties. Arrays of key are by link, and step or edge."""

    def __init__(
        self, part: Part, trace: Trace, penalties: Sequence[Penalty], end_prices: FloatArray | float
    ) -> None:
        table, network, edges = trace.scenario.table, trace.scenario.network, part.edges
        self.part, self.trace, self.network = part, trace, network
        self.table = table.priced(part.multipliers)
        supply_bits = trace.link_supply_bits
        if not table.critical[part.classes].any():  # they spend only key that has been stored
            supply_bits = np.minimum(supply_bits, network.capacity_bits - part.floor_bits)
        self.supply_bits = np.add.reduceat(supply_bits, edges[:-1], dtype=np.float64).T.copy()
        most_bits = np.vstack([network.initial_bits, trace.store_limit_bits()[edges[1:] - 1]])
        self.most_bits = np.maximum(0.0, most_bits - part.floor_bits).T.copy()
        self.own_prices, self.holding = 0 * self.supply_bits, 0 * self.most_bits
        self.refunds, self.constant = np.zeros((len(table), len(edges) - 1)), 0.0
        for each in penalties:
            link = each.rule.store.link
            self.own_prices[link], self.holding[link, :-1] = each.prices, each.holding
            self.refunds += each.queue.T.cumsum(axis=1)
            self.constant += each.constant
        self.holding[:, 0], self.holding[:, -1] = end_prices, -end_prices

    def prices(self, kind: Prices) -> FloatArray:
        """The model's, or the best if each message had to go at once or at a random age."""
        if kind == "model":
            return np.asarray(self.own_prices)
        table, arrived = self.table, np.zeros(self.refunds.shape[::-1])
        patience = _PATIENCE * table.drop_weight / table.delay_weight.clip(min=1e-100)
        for c in np.flatnonzero(self.part.classes):
            due = np.append(0.0, self.trace.arrivals[:-1, c])  # from the slot after they arrive
            slots = int(min(table.horizon[c], patience[c], len(due)))
            if kind == "spread" and slots > 1:
                due = uniform_filter1d(due, slots, mode="constant", origin=(slots - 1) // 2)
            arrived[:, c] = np.add.reduceat(due, self.part.edges[:-1]).round(9)
        if len(self.network) > 1:
            return self._routed_prices(arrived)
        uses = Uses.of(table)
        store = self.supply_bits[0], self.holding[0], self.most_bits[0]
        return _fit(uses.ranked_demand_bits(arrived), uses.ranked_worth, *store)[None]

    def _routed_prices(self, arrived: FloatArray) -> FloatArray:
        """The LP's prices for messages by [step, class], each of which takes a route or is refused.

        Its rows are the links of each step in turn, and each path is a bundle of them.
        """
        table, network, links = self.table, self.network, len(self.network)
        paths, path = np.unique(network.key_use().toarray() > 0, axis=0, return_inverse=True)
        owner, rows = network.route_class, self.supply_bits.size
        ways = [(c, table.drop_weight[c], 0, -1) for c in range(len(table))]
        for c, route in zip(owner, path, strict=True):
            modes = (0, table.otp_bits[c]), (table.aes_penalty[c], table.aes_bits[c])
            ways += [(c, table.delay_weight[c] + nu, bits, route) for nu, bits in modes if bits]
        of, cost, bits, way = np.array(sorted(ways)).T
        step, option = np.nonzero(arrived[:, of.astype(np.int64)] > 0)
        row = np.where(way[option] < 0, interior.NO_ROW, rows + step * len(paths) + way[option])
        counts = np.bincount(of.astype(np.int64))[np.nonzero(arrived > 0)[1]]
        # Each bit of room at an edge is filled by the step before, or lost to the step after.
        room_bits = self.most_bits.T.ravel()
        edge = np.flatnonzero(room_bits)
        sides = np.column_stack([edge - links, edge])
        sides[(sides < 0) | (sides >= rows)] = interior.NO_ROW
        holding = np.outer(self.holding.T.ravel()[edge], [1, 0])
        part_rows = np.arange(0, rows, links)[:, None] + np.nonzero(paths)[1]
        program = interior.BandedLp(
            starts=np.concatenate([[0], counts, np.full(len(edge), 2)]).cumsum(),
            size=np.append(arrived[arrived > 0], room_bits[edge]),
            cost=np.append(cost[option], holding),
            row=np.append(row, sides).astype(np.int32),
            use=np.append(bits[option], np.ones(holding.size)),
            limit=self.supply_bits.T.ravel() + room_bits[:rows],
            first_part=np.append(0, np.tile(paths.sum(axis=1), len(arrived)).cumsum()),
            part_row=part_rows.ravel(),
            part_use=np.ones(part_rows.size),
        )
        worth, demand_bits = arrived.sum(axis=0) @ np.c_[table.drop_weight, table.otp_bits] + 1e-12
        guess = np.full(rows, worth / demand_bits)
        _, prices = interior.solve(program, guess, _FIT_GAP, 1e-6 * worth, math.inf)
        return prices.reshape(-1, links).T.copy()

    def cost_at(self, prices: FloatArray) -> float:
        """The formula above, per slot."""
        table, rises = self.table, np.diff(prices, prepend=0.0, append=0.0) - self.holding
        total = self.constant - np.vdot(prices, self.supply_bits)
        total -= np.vdot(rises.clip(min=0), self.most_bits)
        for c in np.flatnonzero(self.part.classes).tolist():
            allowance = self.part.multipliers[c] * (1 - table.quota[c])
            total += self.trace.arrivals[:, c] @ (self._least_costs(c, prices) - allowance)
        return float(total) / self.trace.slots

    def _least_costs(self, c: int, prices: FloatArray) -> FloatArray:
        """b_c(t). A message can leave its queue from slot t + 1, or be pending after the last."""
        table, slots, lengths = self.table, self.trace.slots, np.diff(self.part.edges)
        wait, discard = table.delay_weight[c], table.drop_weight[c]
        leaving = np.minimum(sending_costs(table, self.network, c, prices), discard)
        so_far = wait * np.arange(slots) - self.refunds[c].repeat(lengths)  # to wait from slot 0
        fates = np.append((so_far + leaving.repeat(lengths))[1:], so_far[-1])
        reach = min(table.horizon[c], slots)
        best = minimum_filter1d(fates, reach, mode="nearest", origin=-(reach // 2))
        return np.append(np.minimum(discard, best[:-1] - so_far[1:] + wait), 0.0)


@kernel
def _fit(
    demand_bits: FloatArray,
    worth: FloatArray,
    supply_bits: FloatArray,
    penalty: FloatArray,
    most_bits: FloatArray,
) -> FloatArray:
    """Dynamic programming on the dual.

    With r = p less the penalties so far, the store after a step is a rising staircase in r, cut
    off at 0 and K_max. Going back, r changes only where the store is empty or full.
    """
    steps, shift = len(supply_bits), penalty.cumsum()
    size = steps * (len(worth) + 1)
    at, rise, first, stop = np.empty(size), np.empty(size), 0, 0
    empty_at, full_at = np.empty(steps), np.full(steps, np.inf)
    bottom = top = most_bits[0]
    for step in range(steps):
        bottom, top = bottom + supply_bits[step], top + supply_bits[step]
        for use in range(len(worth)):
            if demand_bits[step, use] > 0:
                place, r = stop, worth[use] - shift[step]
                while place > first and at[place - 1] > r:
                    at[place], rise[place], place = at[place - 1], rise[place - 1], place - 1
                at[place], rise[place], stop = r, demand_bits[step, use], stop + 1
                bottom -= demand_bits[step, use]
        empty_at[step] = -shift[step]  # p >= 0: below that, key is spilled
        while first < stop and (bottom < 0 or at[first] <= -shift[step]):
            empty_at[step] = max(empty_at[step], at[first])
            if at[first] > -shift[step] and bottom + rise[first] > 0:
                rise[first], bottom = rise[first] + bottom, 0.0
            else:
                bottom, first = bottom + rise[first], first + 1
        if bottom > 0:  # a lower r in later steps leaves nothing for them
            place = stop
            while place > first:
                at[place], rise[place], place = at[place - 1], rise[place - 1], place - 1
            at[first], rise[first], stop, bottom = -shift[step], bottom, stop + 1, 0.0
        capacity_bits = most_bits[step + 1]
        while first < stop and top > capacity_bits:
            full_at[step] = at[stop - 1]
            if top - rise[stop - 1] < capacity_bits:
                rise[stop - 1], top = rise[stop - 1] - (top - capacity_bits), capacity_bits
            else:
                top, stop = top - rise[stop - 1], stop - 1
    prices, r = np.empty(steps), -shift[-1]
    for step in range(steps - 1, -1, -1):
        r = max(empty_at[step], min(r, full_at[step]))
        prices[step] = max(0.0, r + shift[step])
    return prices
