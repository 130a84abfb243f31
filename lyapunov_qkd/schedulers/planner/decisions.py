"""A slot's decisions: each use, worthiest first, takes its cheapest route down to the floors."""

import math

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.engine.links import span
from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.schedulers.planner.lumps import (
    OVERDRAFT,
    find_credit,
    floor_of,
    level_for,
    price_at,
)
from lyapunov_qkd.schedulers.planner.state import PlanState
from lyapunov_qkd.schedulers.store.bellman import not_inlined


@inlined
def _hop_bits(state: PlanState, slot: Slot, use: int, hop: int) -> int:
    if not slot.is_network:
        return int(state.use_bits[use])
    if use & 1:
        return int(slot.hop_otp_bits[hop] - slot.hop_aes_bits[hop])
    return int(slot.hop_aes_bits[hop] if state.use_bits[use + 1] else slot.hop_otp_bits[hop])


@inlined
def price_of(state: PlanState, slot: Slot, use: int, route: int, by_link: FloatArray) -> float:
    price = 0.0
    for hop in range(*span(slot.first_hop, route)):
        price += by_link[np.uint64(slot.hop_link[hop])] * _hop_bits(state, slot, use, hop)
    return price


@not_inlined
def cheapest_route(state: PlanState, slot: Slot, use: int, is_first: bool) -> int:
    """The cheapest with the tolls, of those not yet named since `is_first`; or else -1."""
    best, least = -1, math.inf
    for route in range(slot.first_route[use >> 1], slot.first_route[(use >> 1) + 1]):
        if is_first:
            state.route_price[route] = price_of(state, slot, use, route, state.tolled_price)
        if state.route_price[route] < least:
            best, least = route, state.route_price[route]
    state.route_price[best] = math.inf
    return best


@inlined
def _take(state: PlanState, slot: Slot, use: int, route: int, wanted: int, waits: bool) -> int:
    """How many of `wanted` fit on the route, now or after a wait. Their key is taken."""
    critical, first, stop, surplus = state.is_critical[use >> 1], 0, 1, 0.0
    if slot.is_network:
        first, stop = slot.first_hop[route], slot.first_hop[route + 1]
        surplus = state.use_worth[use] * state.use_bits[use] - price_of(
            state, slot, use, route, state.link_price
        )
    for hop in range(first, stop):
        link, bits, worth = 0, _hop_bits(state, slot, use, hop), state.use_worth[use]
        if slot.is_network:  # a bit here is worth what the other hops leave
            link = slot.hop_link[hop]
            worth = (state.link_price[link] + surplus / max(1, bits)) * (1 + 1e-12)
        if slot.is_network or math.isnan(state.use_floor[use]):
            state.use_floor[use] = level_for(state, link, worth)
        above_bits = state.left_bits[link] - floor_of(state, link, worth, state.use_floor[use])
        room_bits = min(above_bits + OVERDRAFT * bits, state.left_bits[link])
        if not (waits or critical):
            room_bits = min(room_bits, state.noncritical_bits[link])
        if waits and room_bits < wanted * bits:
            if math.isnan(state.credit_bits[link, state.phase[link], use]):
                find_credit(state, slot, link, use)
            room_bits = max(room_bits, above_bits + state.credit_bits[link, state.phase[link], use])
        if room_bits < wanted * bits and bits:
            wanted = int(max(0.0, room_bits)) // bits
    for hop in range(first, stop if wanted else first):
        link = slot.hop_link[hop] if slot.is_network else 0
        state.left_bits[link] -= wanted * _hop_bits(state, slot, use, hop)
        state.noncritical_bits[link] -= 0 if critical else wanted * _hop_bits(state, slot, use, hop)
        if slot.is_network:
            _set_price(state, link, waits)
    return wanted


@inlined
def _set_price(state: PlanState, link: int, waits: bool) -> None:
    level_bits = state.left_bits[link] + waits * state.slot_bits[link]
    state.link_price[link] = price_at(state, link, state.phase[link], level_bits)
    empty_share = max(0.0, 1 - level_bits / state.edges[link, -1])
    state.tolled_price[link] = state.link_price[link] + state.toll * empty_share**2


@inlined
def _route(state: PlanState, slot: Slot, use: int, wanted: int, waits: bool) -> int:
    """The same on the class's routes, cheapest first. Unless they wait, the messages are sent."""
    taken, route = 0, cheapest_route(state, slot, use, True) if slot.is_network else use >> 1
    while route >= 0:
        count = _take(state, slot, use, route, wanted - taken, waits)
        taken += count
        if not waits:
            (slot.route_aes if state.use_bits[use + 1] else slot.route_otp)[route] = count
        tries_more = slot.is_network and taken < wanted
        route = cheapest_route(state, slot, use, False) if tries_more else -1
    return taken


@inlined
def dispatch(state: PlanState, slot: Slot) -> None:
    for link in range(len(state.left_bits) if slot.is_network else 1):
        full_bits, state.left_bits[link] = slot.link_full_bits[link], slot.link_budget_bits[link]
        state.noncritical_bits[link] = slot.link_noncritical_budget_bits[link]
        expiring_bits = max(0, state.last_full_bits[link] - full_bits)
        state.ceiling_bits[link] = min(state.edges[link, -1], full_bits - expiring_bits)
        state.last_full_bits[link] = full_bits
        if slot.is_network:
            _set_price(state, link, False)
    for use in state.use_order:
        c = use >> 1
        if slot.queue[c] == 0 or state.use_bits[use] == 0:
            continue
        if use & 1:
            _upgrade(state, slot, use)
            continue
        state.sent[c] = _route(state, slot, use, slot.queue[c], False)
        state.delivered[c] += state.sent[c]
        if state.sent[c] < slot.queue[c]:
            _give_up(state, slot, use)


@inlined
def _upgrade(state: PlanState, slot: Slot, use: int) -> None:
    """Give the pad where it pays, and keep back the messages that do better to wait for it."""
    c = use >> 1
    for route in range(slot.first_route[c], slot.first_route[c + 1]):
        if slot.route_aes[route]:
            slot.route_otp[route] = _take(state, slot, use, route, slot.route_aes[route], False)
            slot.route_aes[route] -= slot.route_otp[route]
        if slot.route_aes[route]:
            patient = min(slot.route_aes[route], max(0, state.sent[c] - slot.expiring(c)))
            held = _take(state, slot, use, route, patient, True)
            slot.route_aes[route] -= held
            state.sent[c] -= held
            state.delivered[c] -= held


@not_inlined
def _give_up(state: PlanState, slot: Slot, use: int) -> None:
    """Drop the unsent messages whose wait has cost as much as sending them would gain."""
    c, gain = use >> 1, state.use_worth[use] * state.use_bits[use]
    if slot.delay_weight[c] * slot.horizon[c] > max(0.0, gain):
        age = int(max(0.0, gain) / slot.delay_weight[c]) + 2
        slot.drop[c] = max(0, slot.aged_at_least(c, age) - state.sent[c])


@inlined
def turn_away(state: PlanState, slot: Slot) -> None:
    """Refuse what would wait in vain, once the messages of more worth have their key."""
    for link in range(len(state.left_bits) if slot.is_network else 1):
        state.left_bits[link] = slot.link_store_bits[link]
        if slot.is_network:
            _set_price(state, link, True)
    for use in state.use_order:
        c = use >> 1
        wanted = slot.queue[c] + slot.arrivals[c]
        if wanted and not use & 1:
            state.arrived[c] += slot.arrivals[c]
            slot.refuse[c] = min(slot.arrivals[c], wanted - _route(state, slot, use, wanted, True))
