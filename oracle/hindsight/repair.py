"""From a plan that may overdraw the store to a schedule that does not.

Classes are fitted one after another. Each follows the plan with the key that the earlier ones will
never need. A message that cannot be paid for waits, then falls back on AES, and failing that is
refused on arrival, which hindsight allows. Key left over then goes to refused messages.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import kernel
from oracle.hindsight.problem import Problem, Schedule


class _Store(NamedTuple):
    start_bits: float
    capacity_bits: float
    reserve_bits: float
    net_bits: FloatArray  # G(t) less what the classes fitted so far spend
    limited_bits: FloatArray  # the non-critical part of that spending
    planned_bits: FloatArray  # the plan's K(t) at the edges of its segments; -1 elsewhere


class _Rules(NamedTuple):
    horizon: int
    otp_bits: float
    aes_bits: float
    limited: bool  # to max(0, K - R)
    whole: bool


def urgent_first(problem: Problem) -> list[int]:
    table = problem.table
    worth_per_bit = (table.drop_weight + problem.excess_cost) / table.cheapest_bits
    return [int(c) for c in np.lexsort((-worth_per_bit, table.horizon))]


def repair(problem: Problem, plan: Schedule, order: Sequence[int], whole: bool) -> Schedule:
    """With `whole` it obeys every rule of the simulator; without, the hindsight LP's."""
    table, reserve = problem.table, float(problem.trace.scenario.keys.reserve_bits)
    net, limited = problem.supply_bits.copy(), np.zeros(problem.trace.slots)
    levels = np.full(problem.trace.slots, -1.0)
    if plan.edges is not None:
        gains = np.add.reduceat(net - problem.spending_bits(plan), plan.edges[:-1])
        _plan_levels(gains, plan.edges, problem.start_bits, problem.capacity_bits, levels)
    store = _Store(problem.start_bits, problem.capacity_bits, reserve, net, limited, levels)
    fitted = Schedule(*np.zeros((3, *problem.arrivals.shape)))
    rules = [
        _Rules(int(tau), float(otp), float(aes), whole and not critical, whole)
        for tau, otp, aes, critical in zip(
            table.horizon, table.otp_bits, table.aes_bits, table.critical, strict=True
        )
    ]
    for c in order:
        refused, sent, otp = plan.refused[c], plan.otp[c] + plan.aes[c], plan.otp[c]
        if whole:
            lean = 1e-6 if problem.excess_cost[c] > 0 else 0.5  # never round up past a quota
            refused, sent = _rounded(refused, lean), _rounded(sent, 1 - lean)
            refused, otp = np.minimum(refused, problem.arrivals[c]), _rounded(otp, 0.5)
        if c == order[-1]:
            levels[:] = -1.0  # no class is left to save key for
        fitted.refused[c] = refused
        admitted = problem.arrivals[c] - refused
        _fit(store, rules[c], admitted, sent, otp, fitted.refused[c], fitted.otp[c], fitted.aes[c])
    if whole:
        for c in order:
            _rescue(problem, store, rules[c], fitted, c)
    return fitted


def _rescue(problem: Problem, store: _Store, rules: _Rules, fitted: Schedule, c: int) -> None:
    """Send refused messages with key that nothing else needs, where that pays or a quota asks."""
    table, horizon = problem.table, 1
    if problem.excess(fitted, whole=True)[c] > 0:
        horizon = rules.horizon
    elif (
        table.delay_weight[c] + (table.aes_penalty[c] if rules.aes_bits > 0 else 0.0)
        > table.drop_weight[c]
    ):
        return
    admitted = fitted.refused[c].copy()
    admitted[-horizon:] = 0  # with a shortened horizon these would be left waiting
    fitted.refused[c] -= admitted
    sent = np.append(0.0, admitted[:-1])
    outputs = fitted.refused[c], fitted.otp[c], fitted.aes[c]
    _fit(store, rules._replace(horizon=horizon), admitted, sent, np.zeros_like(sent), *outputs)


def _rounded(amounts: FloatArray, lean: float) -> FloatArray:
    return np.asarray(np.diff(np.floor(amounts.cumsum() + lean), prepend=0.0))


@kernel
def _plan_levels(
    gains: FloatArray, edges: IntArray, level: float, capacity_bits: float, levels: FloatArray
) -> None:
    for b in range(len(gains)):
        levels[edges[b]] = level
        level = max(0.0, min(capacity_bits, level + gains[b]))


@kernel
def _fit(
    store: _Store,
    rules: _Rules,
    admitted: FloatArray,
    planned: FloatArray,
    planned_otp: FloatArray,
    refused: FloatArray,
    sent_otp: FloatArray,
    sent_aes: FloatArray,
) -> None:
    """Add one class to the store's spending and to the last three arrays."""
    slots, net, limited = len(admitted), store.net_bits, store.limited_bits
    needed = np.zeros(slots + 1)  # the least K(t) that pays for all that is already fitted
    for t in range(slots - 1, -1, -1):
        floor = store.reserve_bits + limited[t] if limited[t] > 0 else 0.0
        needed[t] = max(floor, needed[t + 1] - net[t])
    level, queue, young, owed, owed_otp = store.start_bits, 0.0, 0.0, 0.0, 0.0
    cheapest_bits = rules.aes_bits or rules.otp_bits
    own = level  # without the key that the plan gives later classes in earlier segments
    for t in range(slots):
        if store.planned_bits[t] >= 0:
            own = min(level, store.planned_bits[t] + rules.whole * rules.otp_bits)
        owed, owed_otp = owed + planned[t], owed_otp + planned_otp[t]
        oldest = admitted[t - rules.horizon] if t >= rules.horizon else 0.0
        young -= oldest
        due = max(0.0, min(oldest, queue - young))
        wanted = min(queue, max(owed, due))
        if wanted > 0:
            budget = level + net[t] - needed[t + 1]
            budget = min(budget, max(own + net[t] - needed[t + 1], due * cheapest_bits))
            if rules.limited:
                budget = min(budget, level - store.reserve_bits - limited[t])
            otp, aes = _affordable(rules, wanted, owed_otp, due, max(0.0, budget))
            lost, bits = max(0.0, due - otp - aes), otp * rules.otp_bits + aes * rules.aes_bits
            if lost > 0:
                refused[t - rules.horizon] += lost
            sent_otp[t] += otp
            sent_aes[t] += aes
            net[t] -= bits
            limited[t] += bits * rules.limited
            queue, owed = max(0.0, queue - otp - aes - lost), owed - otp - aes - lost
            owed_otp = min(owed_otp - otp, max(owed, 0.0) + rules.whole)
        level = min(store.capacity_bits, level + net[t])
        own = min(store.capacity_bits, own + net[t])
        queue, young = queue + admitted[t], young + admitted[t]


@kernel
def _affordable(
    rules: _Rules, wanted: float, wanted_otp: float, due: float, budget: float
) -> tuple[float, float]:
    """Messages by OTP and by AES: first those due or meant for AES, then as many OTP as fit."""

    def fitting(bits: float, each: float) -> float:
        return bits // each if rules.whole else bits / each

    if rules.aes_bits == 0:
        return min(wanted, fitting(budget, rules.otp_bits)), 0.0
    wanted_otp = max(0.0, min(wanted_otp, wanted))
    meant_aes = wanted - wanted_otp
    first = min(max(due, meant_aes), fitting(budget, rules.aes_bits))
    budget = max(0.0, budget - first * rules.aes_bits)
    saved = rules.otp_bits - rules.aes_bits
    upgraded = min(max(0.0, first - meant_aes), fitting(budget, saved))
    more = min(wanted - first, fitting(max(0.0, budget - upgraded * saved), rules.otp_bits))
    return upgraded + more, first - upgraded
