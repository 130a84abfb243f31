"""A lower bound on one run's cost plus its penalty, for every schedule, even one with hindsight.

Take any key prices p >= 0, constant within each step. With m the penalty on the store and b_c(t)
the least cost of a message, its share of the penalty included, the total is at least

    constant + sum A_c(t) [b_c(t) - y (1 - theta)] - sum p G - (p_0 - m_0) K(0)
             - K_max sum_k (p_k - p_(k-1) - m_k)^+
"""

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import kernel
from lyapunov_qkd.scenario.trace import Trace
from oracle.causal.penalty import Penalty, PenaltyRule


def relaxed_cost(rule: PenaltyRule, trace: Trace, penalty: Penalty) -> float:
    """Per slot, at the better of the penalty's own prices and those that fit this run."""
    choices = penalty.prices, fitted_prices(rule, trace, penalty)
    return max(cost_at(rule, trace, penalty, prices) for prices in choices)


def fitted_prices(rule: PenaltyRule, trace: Trace, penalty: Penalty) -> FloatArray:
    """The best prices for this run and penalty if no message could wait."""
    keys, edges = trace.scenario.keys, rule.steps.edges
    sendable = np.pad(trace.arrivals[:-1], ((1, 0), (0, 0)))  # from the slot after they arrive
    arrived = np.add.reduceat(sendable, edges[:-1], dtype=np.float64)
    return _fit(
        rule.uses.ranked_demand_bits(arrived),
        rule.uses.ranked_worth,
        np.add.reduceat(trace.supply_bits, edges[:-1], dtype=np.float64),
        np.ascontiguousarray(penalty.store),
        float(keys.start_bits),
        float(keys.capacity_bits),
    )


def cost_at(rule: PenaltyRule, trace: Trace, penalty: Penalty, prices: FloatArray) -> float:
    """The formula above, per slot."""
    keys, table, edges, modes = trace.scenario.keys, rule.table, rule.steps.edges, rule.modes
    total = penalty.constant - (prices[0] - penalty.store[0]) * keys.start_bits
    total -= prices @ np.add.reduceat(trace.supply_bits, edges[:-1], dtype=np.float64)
    total -= keys.capacity_bits * (np.diff(prices) - penalty.store[1:]).clip(min=0).sum()
    for c in range(len(table)):
        total += _message_costs(
            trace.arrivals[:, c],
            edges,
            (modes[c, :, :1] + modes[c, :, 1:] * prices).min(axis=0),
            penalty.queue[:, c].cumsum(),
            table.delay_weight[c],
            table.horizon[c],
            table.drop_weight[c],
            rule.multipliers[c] * (1 - table.quota[c]),
        )
    return float(total) / trace.slots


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
    capacity_bits: float,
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
