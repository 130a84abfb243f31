"""One class's messages of one slot: their modes and routes, within each link's budget.

A route earns *credit* for what the plan sends on it, and pays for what is really sent. A message
takes the route with the most, so each link's spending follows the plan even in whole messages.
"""

from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.jit import inlined
from oracle.hindsight.problem import Problem

OTP, AES, _EITHER = range(3)
_TRACE = 0.01  # less credit is what an interior point leaves on a route that it does not want


class Routes(NamedTuple):
    """A class's routes. Its links are numbered by their place in `links`."""

    links: IntArray
    first_hop: IntArray
    hop_link: IntArray
    bits: FloatArray  # [mode, link]
    has_aes: bool
    whole: bool
    budget_bits: FloatArray  # what each link can still pay in this slot
    credit: FloatArray  # [mode, route]
    now: FloatArray  # [mode, route]: this slot's messages
    tried: BoolArray


def routes_of(problem: Problem, c: int, whole: bool) -> Routes:
    network, own = problem.network, problem.routes(c)
    first_hop, count = network.first_hop[own.start : own.stop + 1], own.stop - own.start
    links = np.flatnonzero(problem.link_bits[c, OTP])
    return Routes(
        links,
        first_hop - first_hop[0],
        np.searchsorted(links, network.hop_link[first_hop[0] : first_hop[-1]]),
        np.ascontiguousarray(problem.link_bits[c][:, links]),
        bool(problem.table.aes_bits[c]),
        whole,
        np.zeros(len(links)),
        np.zeros((2, count)),
        np.zeros((3, count)),
        np.zeros(count, np.bool_),
    )


@inlined
def send(routes: Routes, wanted: float, wanted_otp: float, due: float) -> tuple[float, float]:
    """Messages by OTP and by AES: first those due or meant for AES, then as many OTP as fit."""
    now = routes.now
    for r in range(now.shape[1]):
        now[OTP, r] = now[AES, r] = now[_EITHER, r] = 0.0
    if not routes.has_aes:
        return _place(routes, OTP, wanted, due), 0.0
    wanted_otp = max(0.0, min(wanted_otp, wanted))
    meant_aes = wanted - wanted_otp
    otp, aes = 0.0, _place(routes, AES, meant_aes, min(due, meant_aes))
    urgent = max(0.0, due - meant_aes)  # meant for OTP, but AES will do
    if urgent > 0:
        aes += _place(routes, _EITHER, urgent, urgent)
        for r in range(now.shape[1]):
            upgraded = _pay(routes, r, now[_EITHER, r], 1.0, -1.0)
            now[OTP, r], now[AES, r] = upgraded, now[AES, r] + (now[_EITHER, r] - upgraded)
            otp, aes = otp + upgraded, aes - upgraded
    return otp + _place(routes, OTP, wanted_otp - urgent, 0.0), aes


@inlined
def forgive(routes: Routes, mode: int, owed: float) -> None:
    """Bring the credits back to what the class is owed, after losses or a change of mode."""
    credit, above, below = routes.credit, 0.0, 0.0
    for r in range(credit.shape[1]):
        above, below = above + max(credit[mode, r], 0.0), below + max(-credit[mode, r], 0.0)
    excess = above - below - owed
    side = above if excess > 0 else below
    if abs(excess) > routes.whole and side > 0:
        kept = max(0.0, 1 - (abs(excess) - routes.whole) / side)
        for r in range(credit.shape[1]):
            if credit[mode, r] * excess > 0:
                credit[mode, r] *= kept


@inlined
def _place(routes: Routes, way: int, count: float, due: float) -> float:
    """Send up to `count` on routes with credit, and failing that those `due` on any route."""
    if count <= 0:
        return 0.0
    choices, mode = len(routes.tried), AES if way == AES else OTP
    otp, aes = (1.0, 0.0) if way == OTP else (0.0, 1.0)
    if choices == 1:
        sent = _pay(routes, 0, count, otp, aes)
        routes.now[way, 0] += sent
        return sent
    credit, placed, unplanned = routes.credit, 0.0, count
    for r in range(choices):
        routes.tried[r] = False
        unplanned -= _share(routes, credit[mode, r])
    for turn in range(2 * choices):
        if turn < choices:
            r = _most_credit(routes, mode)
            offered = min(count - placed, _share(routes, credit[mode, r]) + max(0.0, unplanned))
            unplanned = 0.0
        else:
            r, offered = turn - choices, due - placed
        if offered > 0:
            sent = _pay(routes, r, offered, otp, aes)
            routes.now[way, r] += sent
            credit[mode, r] -= sent
            placed += sent
        if placed >= count:
            break
    return placed


@inlined
def _share(routes: Routes, credit: float) -> float:
    return max(0.0, float(np.ceil(credit - _TRACE)) if routes.whole else credit)


@inlined
def _most_credit(routes: Routes, mode: int) -> int:
    """Among the routes not yet tried, which it then joins."""
    best = -1
    for r in range(len(routes.tried)):
        if not routes.tried[r] and (best < 0 or routes.credit[mode, r] > routes.credit[mode, best]):
            best = r
    routes.tried[best] = True
    return best


@inlined
def _pay(routes: Routes, r: int, count: float, otp: float, aes: float) -> float:
    """For as many of `count` as fit. Each costs `otp` pads and `aes` AES keys on every link."""
    bits, budget = routes.bits, routes.budget_bits
    for hop in range(routes.first_hop[r], routes.first_hop[r + 1]):
        n = routes.hop_link[hop]
        each = otp * bits[OTP, n] + aes * bits[AES, n]
        if count * each > budget[n]:
            count = budget[n] // each if routes.whole else budget[n] / each
    for hop in range(routes.first_hop[r], routes.first_hop[r + 1]):
        n = routes.hop_link[hop]
        budget[n] = max(0.0, budget[n] - count * (otp * bits[OTP, n] + aes * bits[AES, n]))
    return count
