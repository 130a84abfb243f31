"""The model of the store takes traffic as a fluid that cannot wait. This puts both right.

A *lump* is the key that a class's busiest slots take beyond its mean. The lumps of worthier uses
are owed a stock at the bottom of a store, and room at its top. A message that can wait is priced at
the level that the store will reach, which gives it *credit* below its floor.
"""

import math

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.schedulers.planner.state import BURST_SLOTS, PlanState
from lyapunov_qkd.schedulers.store.bellman import not_inlined

OVERDRAFT = 0.35  # of a message, which may reach below its floor by under half: prices are convex
_MOST_ROOM = 0.12  # of the store
_ROUTED_SLOTS = 32  # of its supply: the least room on a link of a network
_TIE_SLOTS = 100  # a price that is within this much discount of a worth ties with it
_JUST_ABOVE = 1 + 1e-6
_LEAST_CHANCE = 1e-5  # of a branch that a wait looks at


@inlined
def demand_bits(state: PlanState, link: int, phase: int, use: int) -> float:
    share = state.dependent[link, state.pace[link, phase], use]
    return float(share * state.rates[use >> 1] * state.use_bits[use])


@inlined
def _is_steady(state: PlanState, c: int) -> bool:
    return bool(state.burst_size[c] <= state.rates[c] * BURST_SLOTS)


@inlined
def outcome_bits(state: PlanState, link: int, phase: int, outcome: int) -> float:
    """The key a slot, in a step that ends in the phase with this outcome."""
    pace = state.pace[link, phase]
    bits = state.inflow_bits[link, phase, outcome] * state.inflow_scale[link, pace]
    return float(bits / state.step_slots[link, pace])


@not_inlined
def mean_bits(state: PlanState, link: int, phase: int) -> float:
    bits = 0.0
    for outcome in range(state.inflow_bits.shape[2]):
        chance = state.inflow_chances[link, phase, outcome]
        bits += chance * outcome_bits(state, link, phase, outcome)
    return bits


@not_inlined
def keep_stock(state: PlanState, link: int, phase: int) -> None:
    """Raise the price of the bits that a lump would need before the supply could replace them."""
    edges, prices = state.edges[link], state.entry_prices[link, phase]
    step = state.step_slots[link, state.pace[link, phase]]
    spare_bits = mean_bits(state, link, phase)
    for use in state.use_order:  # the critical traffic that the supply covers goes on in a lump
        bits = demand_bits(state, link, phase, use)
        spare_bits -= bits if state.is_critical[use >> 1] and bits <= spare_bits else 0.0
    sure_bits = spare_bits if state.inflow_chances[link, phase, 0] * _JUST_ABOVE >= 1 else 0.0
    clocked_bits = random_squares = 0.0  # random lumps seldom come together
    for use in state.use_order:
        c, worth = use >> 1, state.use_worth[use]
        lump = state.burst_size[c] + (0.0 if state.is_critical[c] else state.rates[c])  # no G(t)
        lump_bits = lump * state.use_bits[use] - sure_bits * state.grace_slots[c]
        lump_bits *= state.crossing[link, c]
        if lump_bits > 0 and not use & 1:  # a message that lacks its upgrade is not lost
            clocked_bits += lump_bits if state.is_clocked[c] else 0.0
            random_squares += 0.0 if state.is_clocked[c] else lump_bits**2
            stock_bits = clocked_bits + math.sqrt(random_squares)
            exposed_slots = min(step, stock_bits / spare_bits) if spare_bits > 0 else step
            chance = min(0.5, exposed_slots * state.rates[c] / lump)
            for cell in range(len(prices)):
                if edges[cell] + edges[cell + 1] > 2 * stock_bits:
                    break
                prices[cell] += chance * max(0.0, worth - prices[cell])


@not_inlined
def leave_room(state: PlanState, link: int) -> None:
    """Key that comes between lumps would overflow a full store, so the top of it is cheap.

    A batch needs no room for the key that the marginal use takes meanwhile. On a network, where
    other links' prices decide which messages come, there is always some room.
    """
    phase, spare_bits, marginal, room_bits = state.phase[link], state.slot_bits[link], 0.0, 0.0
    for use in state.use_order:
        if spare_bits >= 0 < state.use_worth[use]:
            spare_bits -= demand_bits(state, link, phase, use)
            marginal = state.use_worth[use] if spare_bits < 0 else 0.0
    for use in state.use_order:
        c = use >> 1
        flow_bits = state.crossing[link, c] * state.rates[c] * state.use_bits[use]
        if state.is_clocked[c] and state.use_worth[use] >= marginal and flow_bits > 0:
            flow_bits += 0.0 if _is_steady(state, c) else min(0.0, spare_bits)
            room_bits += max(0.0, flow_bits) * state.burst_size[c] / state.rates[c]
    full_bits, routed_bits = state.full_bits[link, phase], _ROUTED_SLOTS * state.slot_bits[link]
    routed_bits = min(routed_bits, full_bits / 4) if len(state.phase) > 1 else 0.0
    state.room_bits[link] = max(min(room_bits, _MOST_ROOM * full_bits), routed_bits)
    state.marginal_worth[link] = marginal


@not_inlined
def price_at(state: PlanState, link: int, phase: int, level_bits: float) -> float:
    """The top has one room for the uses above the marginal one, and then one in which the price
    falls to 0."""
    low, high, free_bits = 0, state.prices.shape[2] - 1, state.ceiling_bits[link] - level_bits
    while low < high:
        middle = (low + high + 1) >> 1
        low, high = (middle, high) if state.edges[link, middle] < level_bits else (low, middle - 1)
    if free_bits >= 2 * state.room_bits[link]:
        return float(state.prices[link, phase, low])
    share = min(_JUST_ABOVE, free_bits / state.room_bits[link]) if free_bits > 0 else 0.0
    return float(min(state.prices[link, phase, low], share * state.marginal_worth[link]))


@not_inlined
def level_for(state: PlanState, link: int, worth: float) -> float:
    """The least level above which the model holds a bit to be worth no more than `worth`."""
    phase, low, high = state.phase[link], 0, state.prices.shape[2]
    if state.keeps_on_a_tie[link, state.pace[link, phase]]:
        worth *= 1 - _TIE_SLOTS / state.horizon_slots[link]
    while low < high:
        middle = (low + high) >> 1
        is_dearer = state.prices[link, phase, middle] > worth
        low, high = (middle + 1, high) if is_dearer else (low, middle)
    return float(state.edges[link, low])


@inlined
def floor_of(state: PlanState, link: int, worth: float, level_bits: float) -> float:
    """`level_bits` is the model's, from `level_for`."""
    room_bits, marginal = state.room_bits[link], state.marginal_worth[link]
    room_bits *= worth / marginal if 0 <= worth <= marginal * _JUST_ABOVE > 0 else 2.0
    return math.inf if worth < 0 else float(min(level_bits, state.ceiling_bits[link] - room_bits))


@not_inlined
def find_credit(state: PlanState, slot: Slot, link: int, use: int) -> None:
    """How far below its floor a message may leave the store and be worth a wait, by bisection."""
    worth, least = state.use_worth[use], max(1.0, state.use_bits[use] / 16)
    floor = floor_of(state, link, worth, level_for(state, link, worth))
    credit_bits, stride, growing = 0.0, least, True
    while stride >= least and worth >= 0:
        pays = _is_worth_a_wait(state, slot, link, use, floor - credit_bits - stride)
        credit_bits, growing = credit_bits + pays * stride, growing and pays
        stride = 2 * stride if growing else stride / 2
    state.credit_bits[link, state.phase[link], use] = credit_bits


@not_inlined
def _is_worth_a_wait(state: PlanState, slot: Slot, link: int, use: int, left_bits: float) -> bool:
    """Whether some wait gains more than it costs, from the key and the phase that it may bring."""
    c, bits, now, owed_bits = use >> 1, state.use_bits[use], state.phase[link], 0.0
    for worthier in state.use_order:
        if worthier == use:
            break
        owed_bits += demand_bits(state, link, now, worthier)
    # The worth of sending has the first slot's wait taken off already.
    gain = state.use_worth[use] * bits + (0.0 if use & 1 else slot.delay_weight[c])
    chances, step = state.chances[link, now], state.step_slots[link, state.pace[link, now]]
    usual, reserve_bits = 0, slot.link_reserve_bits[link]
    for branch in range(len(chances)):
        usual = branch if chances[branch] > chances[usual] else usual
    wait, is_steady = slot.horizon[c], _is_steady(state, c)
    while wait:
        # Its own next messages want the same key, unless they come in batches far apart.
        later_bits = demand_bits(state, link, now, use) * (wait - 1) * is_steady
        kept_bits = left_bits - owed_bits * (wait - 1)
        steps, gained = min(wait / step, 1 / (1 - chances[usual] + 1e-12)), 0.0
        for branch in range(len(chances)):
            phase = state.successors[link, now, branch]
            chance, slots, priced = chances[branch] * steps, (wait + 1) / 2, phase  # half-way
            if branch == usual:
                chance, slots, priced = 1 - (1 - chances[usual]) * steps, wait, now
            for outcome in range(state.inflow_bits.shape[2] if chance > _LEAST_CHANCE else 0):
                fresh_bits = outcome_bits(state, link, phase, outcome)
                level_bits = kept_bits + fresh_bits * slots
                barred_bits = (fresh_bits + reserve_bits) * (not state.is_critical[c])
                price = price_at(state, link, priced, level_bits - later_bits + OVERDRAFT * bits)
                if level_bits >= barred_bits - 1e-6 and price <= state.use_worth[use]:
                    weight = chance * state.inflow_chances[link, phase, outcome]
                    gained += weight * (gain - bits * price)
        if gained > slot.delay_weight[c] * wait:
            return True
        wait //= 2
    return False
