"""A lower bound on one run's cost plus its penalty, for every schedule, even one with hindsight.

Take any key prices p >= 0, constant within each step. With m the penalty on the store and b_c(t)
the least cost of a message, its share of the penalty included, the total is at least

    constant + sum A_c(t) [b_c(t) - y (1 - theta)] - sum p G - (p_0 - m_0) K(0)
             - K_max sum_k (p_k - p_(k-1) - m_k)^+
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.jit import kernel
from lyapunov_qkd.scenario.model import ClassTable
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.schedulers.store.uses import Uses
from oracle.causal.penalty import Penalty
from oracle.hindsight.prices import sending_costs

_PATIENCE = 0.25  # the share of a discard's cost that spreading a batch may spend on waiting


@dataclass(frozen=True, eq=False)
class RelaxedProblem:
    """One run of some `classes`, alone on their stores. Arrays of key are by [store, step]."""

    trace: Trace
    table: ClassTable  # with the multipliers y added to mu
    multipliers: FloatArray
    classes: BoolArray
    penalties: Sequence[Penalty]
    edges: IntArray
    supply_bits: FloatArray
    limit_bits: FloatArray  # the most that the store holds after the step
    start_bits: FloatArray
    holding: FloatArray  # m

    @classmethod
    def of(
        cls, trace: Trace, multipliers: FloatArray, classes: BoolArray, penalties: Sequence[Penalty]
    ) -> "RelaxedProblem":
        """`penalties` has one for each link."""
        table, network = trace.scenario.table, trace.scenario.network
        edges, supply_bits = penalties[0].rule.steps.edges, trace.link_supply_bits
        floor_bits = np.array([each.rule.steps.store.floor_bits for each in penalties])
        if not table.critical[classes].any():  # they spend only key that has been in the store
            supply_bits = np.minimum(supply_bits, network.capacity_bits - floor_bits)
        return cls(
            trace,
            replace(table, drop_weight=table.drop_weight + multipliers),
            multipliers,
            classes,
            penalties,
            edges,
            np.add.reduceat(supply_bits, edges[:-1], dtype=np.float64).T.copy(),
            np.maximum(0.0, trace.store_limit_bits()[edges[1:] - 1] - floor_bits).T.copy(),
            np.maximum(0.0, network.initial_bits - floor_bits),
            np.array([each.store for each in penalties]),
        )

    def least_cost(self, spread: bool = False) -> float:
        """Per slot, at the better of the penalty's own prices and those that fit this run."""
        own = np.array([each.prices for each in self.penalties])
        return max(self.cost_at(own), self.cost_at(self.fitted_prices(spread)))

    def fitted_prices(self, spread: bool) -> FloatArray:
        """The best prices if each message had to go at once, or with `spread` at a random age."""
        table, arrived = self.table, np.zeros((len(self.edges) - 1, len(self.table)))
        patience = _PATIENCE * table.drop_weight / table.delay_weight.clip(min=1e-100)
        for c in np.flatnonzero(self.classes):
            due = np.append(0.0, self.trace.arrivals[:-1, c])  # from the slot after they arrive
            if spread and (slots := int(min(table.horizon[c], patience[c], len(due)))) > 1:
                due = uniform_filter1d(due, slots, mode="constant", origin=(slots - 1) // 2)
            arrived[:, c] = np.add.reduceat(due, self.edges[:-1])
        uses = Uses.of(table)
        store = self.supply_bits[0], self.holding[0], self.start_bits[0], self.limit_bits[0]
        return _fit(uses.ranked_demand_bits(arrived), uses.ranked_worth, *store)[None]

    def cost_at(self, prices: FloatArray) -> float:
        """The formula above, per slot."""
        table, network = self.table, self.trace.scenario.network
        rises = np.diff(prices, prepend=0.0) - self.holding
        total = sum(each.constant for each in self.penalties) - rises[:, 0] @ self.start_bits
        total -= np.vdot(prices, self.supply_bits)
        total -= np.vdot(rises[:, 1:].clip(min=0), self.limit_bits[:, :-1])
        for c in np.flatnonzero(self.classes).tolist():
            total += _message_costs(
                self.trace.arrivals[:, c],
                self.edges,
                np.minimum(sending_costs(table, network, c, prices), table.drop_weight[c]),
                np.sum([each.queue[:, c] for each in self.penalties], axis=0).cumsum(),
                table.delay_weight[c],
                table.horizon[c],
                table.drop_weight[c],
                self.multipliers[c] * (1 - table.quota[c]),
            )
        return float(total) / self.trace.slots


@kernel
def _message_costs(
    arrivals: NDArray[np.int32],
    edges: IntArray,
    leaving: FloatArray,
    refunds: FloatArray,
    wait: float,
    horizon: int,
    refusing: float,
    allowance: float,
) -> float:
    """sum_t A(t) [b(t) - `allowance`] for one class.

    Leaving the queue in step k costs `leaving[k]`, and waiting from step j into step k earns
    `refunds[k] - refunds[j]`. Within a step the first slot is the best one to leave in, so the
    later steps within reach are held in a queue of rising cost.
    """
    last, total = len(arrivals) - 1, 0.0
    at_edge = wait * edges[:-1] - refunds + leaving
    later, head, tail, step, reached = np.empty(len(leaving), np.int64), 0, 0, 0, 0
    for t in range(last):
        if arrivals[t] == 0:
            continue
        while edges[step + 1] <= t + 1:
            step += 1
        while reached < len(leaving) and edges[reached] <= t + horizon:
            while tail > head and at_edge[later[tail - 1]] >= at_edge[reached]:
                tail -= 1
            later[tail], tail, reached = reached, tail + 1, reached + 1
        while head < tail and later[head] <= step:
            head += 1
        best = min(refusing, wait + leaving[step])
        if head < tail:
            best = min(best, at_edge[later[head]] - wait * t + refunds[step])
        if t + horizon > last:  # it can still be waiting when the run ends
            best = min(best, wait * (last - t) - refunds[-1] + refunds[step])
        total += arrivals[t] * (best - allowance)
    return float(total - arrivals[last] * allowance)


@kernel
def _fit(
    demand_bits: FloatArray,
    worth: FloatArray,
    supply_bits: FloatArray,
    penalty: FloatArray,
    start_bits: float,
    limit_bits: FloatArray,
) -> FloatArray:
    """Dynamic programming on the dual.

    With r = p less the penalties so far, the store after a step is a rising staircase in r, cut
    off at 0 and K_max. Going back, r changes only where the store is empty or full.
    """
    steps, shift = len(supply_bits), penalty.cumsum()
    size = steps * (len(worth) + 1)
    at, rise, first, stop = np.empty(size), np.empty(size), 0, 0
    empty_at, full_at = np.empty(steps), np.full(steps, np.inf)
    bottom = top = start_bits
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
        capacity_bits = limit_bits[step]
        while first < stop and top > capacity_bits:
            full_at[step] = at[stop - 1]
            if top - rise[stop - 1] < capacity_bits:
                rise[stop - 1], top = rise[stop - 1] - (top - capacity_bits), capacity_bits
            else:
                top, stop = top - rise[stop - 1], stop - 1
    prices, r = np.empty(steps), -np.inf
    for step in range(steps - 1, -1, -1):
        r = max(empty_at[step], min(r, full_at[step]))
        prices[step] = max(0.0, r + shift[step])
    return prices
