"""The key's part of a slot, link by link: budgets, payment along routes, and the key's age.

The loop comes here when there are several links. With one, the arrays by link are the very words
of the single store, which the loop updates directly.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.engine.rules import (
    LEGAL,
    NEGATIVE,
    OVER_BUDGET,
    OVER_NONCRITICAL,
    OVER_QUEUE,
    broken_count_rule,
)
from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.engine.state import Engine
from lyapunov_qkd.jit import inlined


@inlined
def open_links(engine: Engine, supply_bits: IntArray, row: int) -> None:
    """The start of step 2: each link's G(t) appears, and sets its two budgets."""
    for link in range(len(engine.link_store_bits)):
        stored, fresh = engine.link_store_bits[link], supply_bits[np.uint64(row), link]
        engine.link_fresh_bits[link] = fresh
        engine.link_budget_bits[link] = stored + fresh
        engine.link_noncritical_budget_bits[link] = max(0, stored - engine.link_reserve_bits[link])
        engine._link_spending_bits[link] = engine._link_noncritical_spending_bits[link] = 0


@inlined
def span(firsts: IntArray, index: int) -> tuple[np.uint64, np.uint64]:
    """The routes of a class or the hops of a route. Unsigned indices spare a test each."""
    return np.uint64(firsts[np.uint64(index)]), np.uint64(firsts[np.uint64(index + 1)])


@inlined
def affordable(slot: Slot, route: int, wanted: int, aes: bool) -> int:
    """How many of `wanted` messages the route's links can still pay for in this slot."""
    critical = slot.critical[np.uint64(slot.route_class[np.uint64(route)])]
    for hop in range(*span(slot.first_hop, route)):
        link = np.uint64(slot.hop_link[hop])
        bits = slot.hop_aes_bits[hop] if aes else slot.hop_otp_bits[hop]
        left = slot.link_budget_bits[link] - slot._link_spending_bits[link]
        spent = slot._link_noncritical_spending_bits[link]
        left = left if critical else min(left, slot.link_noncritical_budget_bits[link] - spent)
        if left < bits:
            return 0
        if wanted * bits > left:
            wanted = left // bits
    return wanted


@inlined
def charge(slot: Slot, route: int, otp: int, aes: int) -> int:
    """Charge every link of the route. Returns one that is then overdrawn, or -1."""
    critical, overdrawn = slot.critical[np.uint64(slot.route_class[np.uint64(route)])], -1
    for hop in range(*span(slot.first_hop, route)):
        link = np.uint64(slot.hop_link[hop])
        bits = otp * slot.hop_otp_bits[hop] + aes * slot.hop_aes_bits[hop]
        slot._link_spending_bits[link] += bits
        slot._link_noncritical_spending_bits[link] += 0 if critical else bits
        left = slot.link_budget_bits[link] - slot._link_spending_bits[link]
        spent = slot._link_noncritical_spending_bits[link]
        if min(left, slot.link_noncritical_budget_bits[link] - spent) < 0:
            overdrawn = slot.hop_link[hop]
    return overdrawn


@inlined
def _list_used_routes(engine: Engine) -> None:
    """Few routes are used in one slot. Vector instructions mark them, 64 routes to a word."""
    routes, used = len(engine.route_otp), np.uint64(0)
    for first in range(0, routes, 64):
        marks = np.uint64(0)
        for bit in range(np.uint64(min(64, routes - first))):
            route = np.uint64(first) + bit
            marks |= np.uint64(engine.route_otp[route] | engine.route_aes[route] != 0) << bit
        while marks:
            engine._route_list[used] = first + np.int64(trailing_zeros(marks))
            used += np.uint64(1)
            marks &= marks - np.uint64(1)
    engine._listed_routes = int(used)


@inlined
def check_routes(engine: Engine) -> int:
    """Charge the decision afresh, since the scheduler's own sums cannot be trusted.

    A legal decision is left by route, with each class's sums in `send_otp` and `send_aes`.
    """
    by_class = 0
    for c in range(len(engine.queue)):
        by_class |= engine.send_otp[c] | engine.send_aes[c] | engine.drop[c]
    for c in range(len(engine.queue) if by_class else 0):  # what names no route takes the first
        engine.culprit, first = c, engine.first_route[c]
        if engine.route_otp[first] | engine.route_aes[first] < 0:
            return NEGATIVE
        broken = broken_count_rule(engine, c)
        if broken:
            return broken
        engine.route_otp[first] += engine.send_otp[c]
        engine.route_aes[first] += engine.send_aes[c]
        engine.send_otp[c] = engine.send_aes[c] = 0
    for link in range(len(engine._link_spending_bits)):
        engine._link_spending_bits[link] = engine._link_noncritical_spending_bits[link] = 0
    _list_used_routes(engine)
    for position in range(engine._listed_routes):
        route = np.uint64(engine._route_list[position])
        owner = engine.route_class[route]
        otp, aes = engine.route_otp[route], engine.route_aes[route]
        engine.culprit, row = owner, np.uint64(owner)
        if otp | aes < 0:
            return NEGATIVE
        if max(otp, aes) > engine.queue[row]:
            return OVER_QUEUE
        engine.send_otp[row] += otp
        engine.send_aes[row] += aes
        broken = broken_count_rule(engine, owner)
        if broken:
            return broken
        link = charge(engine, engine._route_list[position], otp, aes)
        if link >= 0:
            engine.culprit_link = link
            over = engine._link_spending_bits[link] > engine.link_budget_bits[link]
            return OVER_BUDGET if over else OVER_NONCRITICAL
    return LEGAL


@inlined
def count_routes(engine: Engine) -> None:
    """Note what each route carried, and clear it for the next slot."""
    for position in range(engine._listed_routes):
        route = np.uint64(engine._route_list[position])
        otp, aes = engine.route_otp[route], engine.route_aes[route]
        engine.total_route_sent[route] += otp + aes
        engine.route_otp[route] = engine.route_aes[route] = 0
        if engine.recording:
            engine.route_history[0, engine.t, route] = otp
            engine.route_history[1, engine.t, route] = aes


@inlined
def has_paid_route(engine: Engine, c: int) -> bool:
    """Whether some route could still have paid for one more pad."""
    route = engine.first_route[c]
    while route < engine.first_route[c + 1] and not affordable(engine, route, 1, False):
        route += 1
    return bool(route < engine.first_route[c + 1])


@inlined
def age_key(engine: Engine) -> None:
    """Key is spent oldest first, so K(t+1) is at most the key of the last N slots."""
    for link in range(len(engine.link_store_bits)):
        start, size = engine._made_start[link], engine._made_size[link]
        if size == 0:
            continue
        cell, fresh = start + (engine.t + 1) % size, engine.link_fresh_bits[link]
        engine._young_bits[link] += fresh - engine._made_bits[cell]
        engine._made_bits[cell] = fresh
        limit = min(engine.link_capacity_bits[link], engine._young_bits[link])
        engine.link_limit_bits[link] = limit
        filling = engine.t + 1 < size  # no key has expired yet
        engine.link_full_bits[link] = max(limit, engine._steady_full_bits[link] if filling else 0)


@inlined
def update_stores(engine: Engine) -> None:
    """Step 5 on every link. The members of the single store hold the sums."""
    all_bits = 0
    for link in range(len(engine.link_store_bits)):
        stored, spent = engine.link_store_bits[link], engine._link_spending_bits[link]
        kept = engine.link_budget_bits[link] - spent
        left = min(kept, engine.link_limit_bits[link])
        engine.link_store_bits[link] = left
        all_bits += left
        engine.total_link_store_bits[link] += stored
        engine.total_link_deficit_bits[link] += engine.link_capacity_bits[link] - stored
        engine.total_link_generated_bits[link] += engine.link_fresh_bits[link]
        engine.total_link_spent_bits[link] += spent
        engine.total_link_overflow_bits[link] += kept - left
    engine.store_bits = all_bits
