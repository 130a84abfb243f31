"""The key's part of a slot, link by link: budgets, payment along routes, and the key's age.

The loop comes here when there are several links. With one, the arrays by link are the very words
of the single store, which the loop updates directly.
"""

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
    for link in range(engine.links):
        stored, fresh = engine.link_store_bits[link], supply_bits[row, link]
        engine.link_fresh_bits[link] = fresh
        engine.link_budget_bits[link] = stored + fresh
        engine.link_noncritical_budget_bits[link] = max(0, stored - engine.link_reserve_bits[link])
        engine._link_spending_bits[link] = engine._link_noncritical_spending_bits[link] = 0


@inlined
def affordable(slot: Slot, route: int, wanted: int, aes: bool) -> int:
    """How many of `wanted` messages the route's links can still pay for in this slot."""
    critical = slot.critical[slot.route_class[route]]
    for hop in range(slot.first_hop[route], slot.first_hop[route + 1]):
        link = slot.hop_link[hop]
        bits = slot.hop_aes_bits[hop] if aes else slot.hop_otp_bits[hop]
        left = slot.link_budget_bits[link] - slot._link_spending_bits[link]
        if not critical:
            spent = slot._link_noncritical_spending_bits[link]
            left = min(left, slot.link_noncritical_budget_bits[link] - spent)
        if wanted * bits > left:
            wanted = left // bits if left >= bits else 0
    return wanted


@inlined
def charge(slot: Slot, route: int, otp: int, aes: int) -> int:
    """Charge every link of the route. Returns one that is then overdrawn, or -1."""
    critical, overdrawn = slot.critical[slot.route_class[route]], -1
    for hop in range(slot.first_hop[route], slot.first_hop[route + 1]):
        link = slot.hop_link[hop]
        bits = otp * slot.hop_otp_bits[hop] + aes * slot.hop_aes_bits[hop]
        slot._link_spending_bits[link] += bits
        if not critical:
            slot._link_noncritical_spending_bits[link] += bits
        if (
            slot._link_spending_bits[link] > slot.link_budget_bits[link]
            or slot._link_noncritical_spending_bits[link] > slot.link_noncritical_budget_bits[link]
        ):
            overdrawn = link
    return overdrawn


@inlined
def check_routes(engine: Engine) -> int:
    """Charge the decision afresh, since the scheduler's own sums cannot be trusted."""
    for link in range(engine.links):
        engine._link_spending_bits[link] = engine._link_noncritical_spending_bits[link] = 0
    for c in range(len(engine.queue)):
        engine.culprit, first = c, engine.first_route[c]
        otp = aes = 0
        for route in range(first - 1, engine.first_route[c + 1]):
            by_class = route < first  # what names no route takes the first
            more_otp = engine.send_otp[c] if by_class else engine.route_otp[route]
            more_aes = engine.send_aes[c] if by_class else engine.route_aes[route]
            if more_otp | more_aes == 0:
                continue
            if more_otp | more_aes < 0:
                return NEGATIVE
            if max(more_otp, more_aes) > engine.queue[c]:
                return OVER_QUEUE
            otp, aes = otp + more_otp, aes + more_aes
            broken = broken_count_rule(engine, c, otp, aes, 0)
            if broken:
                return broken
            link = charge(engine, max(route, first), more_otp, more_aes)
            if link >= 0:
                engine.culprit_link = link
                over = engine._link_spending_bits[link] > engine.link_budget_bits[link]
                return OVER_BUDGET if over else OVER_NONCRITICAL
        broken = broken_count_rule(engine, c, otp, aes, engine.drop[c])
        if broken:
            return broken
    return LEGAL


@inlined
def gather_routes(engine: Engine, c: int) -> None:
    """Note what class c sent on each route, and leave the sums in `send_otp` and `send_aes`."""
    first = engine.first_route[c]
    engine.route_otp[first] += engine.send_otp[c]
    engine.route_aes[first] += engine.send_aes[c]
    all_otp = all_aes = 0
    for route in range(first, engine.first_route[c + 1]):
        otp, aes = engine.route_otp[route], engine.route_aes[route]
        if otp | aes:
            all_otp, all_aes = all_otp + otp, all_aes + aes
            engine.total_route_sent[route] += otp + aes
            engine.route_otp[route] = engine.route_aes[route] = 0
            if engine.recording:
                engine.route_history[0, engine.t, route] = otp
                engine.route_history[1, engine.t, route] = aes
    engine.send_otp[c], engine.send_aes[c] = all_otp, all_aes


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
    for link in range(engine.links):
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
    engine.store_bits = 0
    for link in range(engine.links):
        stored, spent = engine.link_store_bits[link], engine._link_spending_bits[link]
        kept = engine.link_budget_bits[link] - spent
        left = min(kept, engine.link_limit_bits[link])
        engine.link_store_bits[link] = left
        engine.store_bits += left
        engine.total_link_store_bits[link] += stored
        engine.total_link_deficit_bits[link] += engine.link_capacity_bits[link] - stored
        engine.total_link_generated_bits[link] += engine.link_fresh_bits[link]
        engine.total_link_spent_bits[link] += spent
        engine.total_link_overflow_bits[link] += kept - left
