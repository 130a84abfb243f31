"""From a plan that may overdraw the store to a schedule that does not.

Classes are fitted one after another. Each follows the plan with the key that the earlier ones will
never need. A message that cannot be paid for waits, then falls back on AES, and failing that is
refused on arrival, which hindsight allows. Key left over then goes to refused messages.

On a network a class's messages are counted together, and `routing.py` gives each one its route.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import kernel
from oracle.hindsight.problem import Problem, Schedule
from oracle.hindsight.routing import AES, OTP, Routes, forgive, routes_of, send


class _Store(NamedTuple):
    """By link, or by [link, slot]."""

    start_bits: FloatArray
    reserve_bits: FloatArray
    capacity_bits: FloatArray
    net_bits: FloatArray  # G(t) less what the classes fitted so far spend
    limited_bits: FloatArray  # the non-critical part of that spending
    planned_bits: FloatArray  # the plan's K(t) at the edges of its segments; -1 elsewhere


class _Rules(NamedTuple):
    horizon: int
    limited: bool  # to max(0, K - R)
    guided: bool  # to routes, by the plan


class _ClassSchedule(NamedTuple):
    """One class's part of a schedule: refused by slot, and sent by [route, slot]."""

    refused: FloatArray
    otp: FloatArray
    aes: FloatArray


def urgent_first(problem: Problem) -> list[int]:
    table = problem.table
    worth_per_bit = (table.drop_weight + problem.excess_cost) / table.cheapest_bits
    return [int(c) for c in np.lexsort((-worth_per_bit, table.horizon))]


def repair(problem: Problem, plan: Schedule, order: Sequence[int], whole: bool) -> Schedule:
    """With `whole` it obeys every rule of the simulator; without, the hindsight LP's."""
    table, net = problem.table, problem.supply_bits.copy()
    levels = np.full_like(net, -1.0)
    if plan.edges is not None:
        gains = np.add.reduceat(net - problem.spending_bits(plan), plan.edges[:-1], axis=1)
        _plan_levels(gains, plan.edges, problem.start_bits, problem.capacity_bits, levels)
    sizes = problem.start_bits, problem.network.reserve_bits.astype(float), problem.capacity_bits
    store = _Store(*sizes, net, np.zeros_like(net), levels)
    fitted = Schedule(np.zeros(plan.refused.shape), *np.zeros((2, *plan.otp.shape)))
    routes = {c: routes_of(problem, c, whole) for c in order}
    rules = [
        _Rules(int(table.horizon[c]), whole and not table.critical[c], len(routes[c].now[0]) > 1)
        for c in range(len(table))
    ]
    for c in order:
        refused, otp = plan.refused[c], problem.of_class(plan.otp, c)
        sent = otp + problem.of_class(plan.aes, c)
        if whole:
            lean = 1e-6 if problem.excess_cost[c] > 0 else 0.5  # never round up past a quota
            refused, sent = _rounded(refused, lean), _rounded(sent, 1 - lean)
            refused, otp = np.minimum(refused, problem.arrivals[c]), _rounded(otp, 0.5)
        if c == order[-1]:
            levels[:] = -1.0  # no class is left to save key for
        fitted.refused[c] = refused
        admitted = problem.arrivals[c] - refused
        planned = _fates(problem, plan, c)
        _fit(store, rules[c], routes[c], admitted, sent, otp, planned, _fates(problem, fitted, c))
    if whole:
        for c in order:
            _rescue(problem, store, rules[c], routes_of(problem, c, whole), fitted, c)
    return fitted


def _fates(problem: Problem, schedule: Schedule, c: int) -> _ClassSchedule:
    """Views, so that writing to them changes the schedule."""
    own = problem.routes(c)
    return _ClassSchedule(schedule.refused[c], schedule.otp[own], schedule.aes[own])


def _rescue(
    problem: Problem, store: _Store, rules: _Rules, routes: Routes, fitted: Schedule, c: int
) -> None:
    """Send refused messages with key that nothing else needs, where that pays or a quota asks."""
    table, horizon = problem.table, 1
    if problem.excess(fitted, whole=True)[c] > 0:
        horizon = rules.horizon
    elif (
        table.delay_weight[c] + (table.aes_penalty[c] if table.aes_bits[c] > 0 else 0.0)
        > table.drop_weight[c]
    ):
        return
    admitted = fitted.refused[c].copy()
    admitted[-horizon:] = 0  # with a shortened horizon these would be left waiting
    fitted.refused[c] -= admitted
    sent = np.append(0.0, admitted[:-1])
    rules, fates = rules._replace(horizon=horizon, guided=False), _fates(problem, fitted, c)
    _fit(store, rules, routes, admitted, sent, np.zeros_like(sent), fates, fates)


def _rounded(amounts: FloatArray, lean: float) -> FloatArray:
    return np.asarray(np.diff(np.floor(amounts.cumsum() + lean), prepend=0.0))


@kernel
def _plan_levels(
    gains: FloatArray,
    edges: IntArray,
    start_bits: FloatArray,
    capacity_bits: FloatArray,
    levels: FloatArray,
) -> None:
    for link, level in enumerate(start_bits):
        for b in range(len(edges) - 1):
            levels[link, edges[b]] = level
            level = max(0.0, min(capacity_bits[link, edges[b + 1] - 1], level + gains[link, b]))


@kernel
def _needed_bits(store: _Store, links: IntArray) -> FloatArray:
    """The least K(t) of these links that pays for all that is already fitted."""
    slots = store.net_bits.shape[1]
    needed = np.zeros((len(links), slots + 1))
    for n, link in enumerate(links):
        net, limited, least = store.net_bits[link], store.limited_bits[link], 0.0
        for t in range(slots - 1, -1, -1):
            floor = store.reserve_bits[link] + limited[t] if limited[t] > 0 else 0.0
            needed[n, t] = least = max(floor, least - net[t])
    return needed


@kernel
def _fit(
    store: _Store,
    rules: _Rules,
    routes: Routes,
    admitted: FloatArray,
    planned: FloatArray,
    planned_otp: FloatArray,
    plan: _ClassSchedule,
    fitted: _ClassSchedule,
) -> None:
    """Add one class to the stores' spending and to `fitted`."""
    net, limited, links, bits = store.net_bits, store.limited_bits, routes.links, routes.bits
    needed, level = _needed_bits(store, links), store.start_bits[links]
    own = level.copy()  # without the key that the plan gives later classes in earlier segments
    queue = young = owed = owed_otp = 0.0
    cheapest = AES if routes.has_aes else OTP
    for t in range(len(admitted)):
        for n in range(len(links)):
            meant = store.planned_bits[links[n], t]
            if meant >= 0:
                own[n] = min(level[n], meant + routes.whole * bits[OTP, n])
        owed, owed_otp = owed + planned[t], owed_otp + planned_otp[t]
        for r in range(len(plan.otp) if rules.guided else 0):
            routes.credit[OTP, r] += plan.otp[r, t]
            routes.credit[AES, r] += plan.aes[r, t]
        oldest = admitted[t - rules.horizon] if t >= rules.horizon else 0.0
        young -= oldest
        due = max(0.0, min(oldest, queue - young))
        wanted = min(queue, max(owed, due))
        if wanted > 0:
            for n in range(len(links)):
                link = links[n]
                budget = level[n] + net[link, t] - needed[n, t + 1]
                saving = own[n] + net[link, t] - needed[n, t + 1]
                budget = min(budget, max(saving, due * bits[cheapest, n]))
                if rules.limited:
                    budget = min(budget, level[n] - store.reserve_bits[link] - limited[link, t])
                routes.budget_bits[n] = max(0.0, budget)
            otp, aes = send(routes, wanted, owed_otp, due)
            lost = max(0.0, due - otp - aes)
            if lost > 0:
                fitted.refused[t - rules.horizon] += lost
            for r in range(len(fitted.otp)):
                by_otp, by_aes = routes.now[OTP, r], routes.now[AES, r]
                if by_otp > 0 or by_aes > 0:
                    fitted.otp[r, t] += by_otp
                    fitted.aes[r, t] += by_aes
                    for hop in range(routes.first_hop[r], routes.first_hop[r + 1]):
                        n = routes.hop_link[hop]
                        spent = by_otp * bits[OTP, n] + by_aes * bits[AES, n]
                        net[links[n], t] -= spent
                        limited[links[n], t] += spent * rules.limited
            queue, owed = max(0.0, queue - otp - aes - lost), owed - otp - aes - lost
            owed_otp = min(owed_otp - otp, max(owed, 0.0) + routes.whole)
            if rules.guided:
                forgive(routes, OTP, owed_otp)
                forgive(routes, AES, owed - owed_otp)
        for n in range(len(links)):
            capacity, gain = store.capacity_bits[links[n], t], net[links[n], t]
            level[n], own[n] = min(capacity, level[n] + gain), min(capacity, own[n] + gain)
        queue, young = queue + admitted[t], young + admitted[t]
