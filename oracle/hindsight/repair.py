"""From a plan that may overdraw the store to a schedule that does not.

Classes are fitted one after another. Each follows the plan with the key that the earlier ones will
never need. A message that cannot be paid for waits, then falls back on AES, and failing that is
refused on arrival, which hindsight allows. Key left over then goes to refused messages.

On a network a slot's messages take routes in the plan's shares, or else any that can pay.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import inlined, kernel
from oracle.hindsight.problem import Plan, Problem, Schedule

OTP, AES, _EITHER = range(3)
_WANTED_SHARE = 0.01  # a route with less takes others' messages only when they are due


class _Store(NamedTuple):
    """By link, or by [link, slot]."""

    start_bits: FloatArray
    reserve_bits: FloatArray
    capacity_bits: FloatArray
    net_bits: FloatArray  # G(t) less what the classes fitted so far spend
    limited_bits: FloatArray  # the non-critical part of that spending
    planned_bits: FloatArray  # by [segment, link]: the plan's K(t) at its start


class _Class(NamedTuple):
    """A class's rules and routes. Its links are numbered by their place in `links`."""

    horizon: int
    limited: bool  # to max(0, K - R)
    has_aes: bool
    whole: bool
    links: IntArray
    first_hop: IntArray
    hop_link: IntArray
    bits: FloatArray  # [mode, link]
    edges: IntArray
    ranked: IntArray  # [mode, segment, place]: the routes, by falling share
    shares: FloatArray  # in the same order


class _Slot(NamedTuple):
    budget_bits: FloatArray  # what each link can still pay
    sent: FloatArray  # [mode, route]
    credit: FloatArray  # [mode, route]: what rounding to whole messages owes each route


def urgent_first(problem: Problem) -> list[int]:
    table = problem.table
    worth_per_bit = (table.drop_weight + problem.excess_cost) / table.cheapest_bits
    return [int(c) for c in np.lexsort((-worth_per_bit, table.horizon))]


def repair(
    problem: Problem, plan: Plan, order: Sequence[int], whole: bool
) -> tuple[Schedule, IntArray]:
    """With `whole` it obeys every rule of the simulator; without, the hindsight LP's.

    With `whole` it also gives rows of a slot, a route, and the messages sent by OTP and by AES.
    """
    net, capacity = problem.supply_bits.copy(), problem.capacity_bits
    gains = np.add.reduceat(net - problem.spending_bits(plan), plan.edges[:-1], axis=1).T.copy()
    levels = _plan_levels(gains, problem.start_bits, capacity[:, plan.edges[1:] - 1].T.copy())
    sizes = problem.start_bits, problem.network.reserve_bits.astype(float), capacity
    store = _Store(*sizes, net, np.zeros_like(net), levels)
    fitted, sends = Schedule(*np.zeros((3, *plan.refused.shape))), [np.zeros((0, 4), np.int64)]
    classes = {c: _class_of(problem, plan, c, whole) for c in order}

    def fit(c: int, own: _Class, admitted: FloatArray, sent: FloatArray, otp: FloatArray) -> None:
        rows = np.empty((whole * int(min(admitted.sum(), len(sent) * len(own.first_hop))), 4), int)
        fates = fitted.refused[c], fitted.otp[c], fitted.aes[c]
        sends.append(rows[: _fit(store, own, admitted, sent, otp, fates, rows)])
        sends[-1][:, 1] += plan.network.first_route[c]

    for c in order:
        refused, otp, sent = plan.refused[c], plan.otp[c], plan.otp[c] + plan.aes[c]
        if whole:
            lean = 1e-6 if problem.excess_cost[c] > 0 else 0.5  # never round up past a quota
            refused, sent = _rounded(refused, lean), _rounded(sent, 1 - lean)
            refused, otp = np.minimum(refused, problem.arrivals[c]), _rounded(otp, 0.5)
        if c == order[-1] or plan.repaired:
            levels[:] = np.inf  # no class needs key saved for it
        fitted.refused[c] = refused
        fit(c, classes[c], problem.arrivals[c] - refused, sent, otp)
    short = problem.excess(fitted, whole) > 0
    for c in order if whole else ():
        if fitted.refused[c].any() and (horizon := _rescue_slots(problem, c, short[c])):
            admitted = fitted.refused[c].copy()
            admitted[-horizon:] = 0  # with a shortened horizon these would be left waiting
            fitted.refused[c] -= admitted
            sent = np.append(0.0, admitted[:-1])
            fit(c, classes[c]._replace(horizon=horizon), admitted, sent, np.zeros_like(sent))
    return fitted, np.concatenate(sends)


def _class_of(problem: Problem, plan: Plan, c: int, whole: bool) -> _Class:
    table, network, own = problem.table, plan.network, plan.network.routes_of(c)
    first_hop = network.first_hop[own.start : own.stop + 1]
    links, hop_link = np.unique(network.hop_link[first_hop[0] : first_hop[-1]], return_inverse=True)
    shares = np.array([plan.shares[k] for k in problem.commodities.of[c]])
    return _Class(
        horizon=int(table.horizon[c]),
        limited=whole and not table.critical[c],
        has_aes=bool(table.aes_bits[c]),
        whole=whole,
        links=links,
        first_hop=first_hop - first_hop[0],
        hop_link=hop_link,
        bits=np.array([network.link_bits(c, aes)[links] for aes in (False, True)]),
        edges=plan.edges,
        ranked=np.argsort(-shares, kind="stable"),
        shares=-np.sort(-shares),
    )


def _rescue_slots(problem: Problem, c: int, misses_quota: bool) -> int:
    """How long a refused message may wait for spare key: only as that pays or a quota asks."""
    table = problem.table
    if misses_quota:
        return int(table.horizon[c])
    cheapest = table.delay_weight[c] + table.aes_penalty[c] * (table.aes_bits[c] > 0)
    return int(cheapest <= table.drop_weight[c])


def _rounded(amounts: FloatArray, lean: float) -> FloatArray:
    return np.asarray(np.diff(np.floor(amounts.cumsum() + lean), prepend=0.0))


@kernel
def _plan_levels(gains: FloatArray, start_bits: FloatArray, limit_bits: FloatArray) -> FloatArray:
    levels = np.empty(gains.shape)
    for link, level in enumerate(start_bits):
        for b in range(len(gains)):
            levels[b, link] = level
            level = max(0.0, min(limit_bits[b, link], level + gains[b, link]))
    return levels


@kernel
def _needed_bits(store: _Store, links: IntArray) -> FloatArray:
    """The least K(t) of these links that pays for all that is already fitted."""
    needed = np.zeros((store.net_bits.shape[1] + 1, len(links)))
    for t in range(store.net_bits.shape[1] - 1, -1, -1):
        for n in range(len(links)):
            limited = store.limited_bits[links[n], t]
            floor = store.reserve_bits[links[n]] + limited if limited > 0 else 0.0
            needed[t, n] = max(floor, needed[t + 1, n] - store.net_bits[links[n], t])
    return needed


@kernel
def _fit(
    store: _Store,
    own: _Class,
    admitted: FloatArray,
    planned: FloatArray,
    planned_otp: FloatArray,
    fates: tuple[FloatArray, FloatArray, FloatArray],
    sends: IntArray,
) -> int:
    """Add one class to the stores' spending and to its `fates`. Returns the rows of `sends`."""
    net, limited, links, bits = store.net_bits, store.limited_bits, own.links, own.bits
    needed, level = _needed_bits(store, links), store.start_bits[links]
    spare = level.copy()  # without the key that the plan gives later classes in earlier segments
    by_route = 3, len(own.first_hop) - 1
    slot = _Slot(np.zeros(len(links)), np.zeros(by_route), np.zeros(by_route))
    queue = young = owed = owed_otp = 0.0
    cheapest, segment, rows = AES if own.has_aes else OTP, -1, 0
    for t in range(len(admitted)):
        if t == own.edges[segment + 1]:
            segment += 1
            for n in range(len(links)):
                meant = store.planned_bits[segment, links[n]] + own.whole * bits[OTP, n]
                spare[n] = min(level[n], meant)
        owed, owed_otp = owed + planned[t], owed_otp + planned_otp[t]
        oldest = admitted[t - own.horizon] if t >= own.horizon else 0.0
        young -= oldest
        due = max(0.0, min(oldest, queue - young))
        wanted = min(queue, max(owed, due))
        if wanted > 0:
            for n in range(len(links)):
                link = links[n]
                budget = level[n] + net[link, t] - needed[t + 1, n]
                saving = spare[n] + net[link, t] - needed[t + 1, n]
                budget = min(budget, max(saving, due * bits[cheapest, n]))
                if own.limited:
                    budget = min(budget, level[n] - store.reserve_bits[link] - limited[link, t])
                slot.budget_bits[n] = max(0.0, budget)
            otp, aes = _send(own, slot, segment, wanted, owed_otp, due)
            lost = max(0.0, due - otp - aes)
            if lost > 0:
                fates[0][t - own.horizon] += lost
            fates[1][t] += otp
            fates[2][t] += aes
            for r in range(len(own.first_hop) - 1):
                by_otp, by_aes = slot.sent[OTP, r], slot.sent[AES, r]
                if by_otp > 0 or by_aes > 0:
                    slot.sent[OTP, r] = slot.sent[AES, r] = 0.0
                    if own.whole:
                        # By element, since assigning a whole row takes seconds to compile.
                        sends[rows, 0], sends[rows, 1] = t, r
                        sends[rows, 2], sends[rows, 3] = int(by_otp), int(by_aes)
                        rows += 1
                    for hop in range(own.first_hop[r], own.first_hop[r + 1]):
                        n = own.hop_link[hop]
                        spent = by_otp * bits[OTP, n] + by_aes * bits[AES, n]
                        net[links[n], t] -= spent
                        limited[links[n], t] += spent * own.limited
            queue, owed = max(0.0, queue - otp - aes - lost), owed - otp - aes - lost
            owed_otp = min(owed_otp - otp, max(owed, 0.0) + own.whole)
        for n in range(len(links)):
            capacity, gain = store.capacity_bits[links[n], t], net[links[n], t]
            level[n], spare[n] = min(capacity, level[n] + gain), min(capacity, spare[n] + gain)
        queue, young = queue + admitted[t], young + admitted[t]
    return rows


@inlined
def _send(
    own: _Class, slot: _Slot, segment: int, wanted: float, wanted_otp: float, due: float
) -> tuple[float, float]:
    """Messages by OTP and by AES: first those due or meant for AES, then as many OTP as fit."""
    if not own.has_aes:
        return _place(own, slot, segment, OTP, wanted, due), 0.0
    wanted_otp, sent = max(0.0, min(wanted_otp, wanted)), slot.sent
    meant_aes = wanted - wanted_otp
    otp, aes = 0.0, _place(own, slot, segment, AES, meant_aes, min(due, meant_aes))
    urgent = max(0.0, due - meant_aes)  # meant for OTP, but AES will do
    if urgent > 0:
        aes += _place(own, slot, segment, _EITHER, urgent, urgent)
        for r in range(sent.shape[1]):
            either = sent[_EITHER, r]
            if either > 0:
                upgraded, sent[_EITHER, r] = _pay(own, slot, r, either, 1.0, -1.0), 0.0
                sent[OTP, r], sent[AES, r] = upgraded, sent[AES, r] + (either - upgraded)
                otp, aes = otp + upgraded, aes - upgraded
    return otp + _place(own, slot, segment, OTP, wanted_otp - urgent, 0.0), aes


@inlined
def _place(own: _Class, slot: _Slot, segment: int, way: int, count: float, due: float) -> float:
    """Send up to `count`: first each route its share, then whatever else each can pay for."""
    if count <= 0:
        return 0.0
    choices, mode = own.ranked.shape[2], AES if way == AES else OTP
    otp, aes = (1.0, 0.0) if way == OTP else (0.0, 1.0)
    if choices == 1:
        sent = _pay(own, slot, 0, count, otp, aes)
        slot.sent[way, 0] += sent
        return sent
    placed, credit, most = 0.0, slot.credit, 1.0 * own.whole
    for first in (True, False):
        for place in range(choices):
            r, share = own.ranked[mode, segment, place], own.shares[mode, segment, place]
            offered = (count if share > _WANTED_SHARE else due) - placed
            if share == 0 if first else offered <= 0:
                break
            owed = credit[mode, r] + first * count * share
            if first:
                offered = min(count - placed, np.floor(owed + 0.5) if own.whole else owed)
            sent = _pay(own, slot, r, offered, otp, aes) if offered > 0 else 0.0
            credit[mode, r] = min(most, max(-most, owed - sent))
            slot.sent[way, r] += sent
            placed += sent
    return placed


@inlined
def _pay(own: _Class, slot: _Slot, r: int, count: float, otp: float, aes: float) -> float:
    """For as many of `count` as fit. Each costs `otp` pads and `aes` AES keys on every link."""
    bits, budget = own.bits, slot.budget_bits
    for hop in range(own.first_hop[r], own.first_hop[r + 1]):
        n = own.hop_link[hop]
        each = otp * bits[OTP, n] + aes * bits[AES, n]
        if count * each > budget[n]:
            count = budget[n] // each if own.whole else budget[n] / each
    for hop in range(own.first_hop[r], own.first_hop[r + 1]):
        n = own.hop_link[hop]
        budget[n] = max(0.0, budget[n] - count * (otp * bits[OTP, n] + aes * bits[AES, n]))
    return count
