"""A slot's decisions: each use, worthiest first, may draw the store down to its floor."""

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.schedulers.budgets import pay_for
from lyapunov_qkd.schedulers.planner.chain import is_worth_a_wait
from lyapunov_qkd.schedulers.planner.review import wait_floor
from lyapunov_qkd.schedulers.planner.state import CHAIN, PlanState
from lyapunov_qkd.schedulers.store.bellman import not_inlined


@inlined
def _fitting(wanted: int, bits_each: int, room_bits: float) -> int:
    """How many to send. One may reach below the floor by under half, as prices are convex."""
    room_bits += 0.35 * bits_each
    return wanted if room_bits >= wanted * bits_each else int(max(0.0, room_bits) / bits_each)


@inlined
def dispatch(state: PlanState, slot: Slot) -> None:
    budget, noncritical = slot.budget_bits, slot.noncritical_budget_bits
    for position in range(len(state.use_order)):
        use = state.use_order[position]
        c, bits, upgrades = use >> 1, state.use_bits[use], use & 1
        waiting = slot.send_aes[c] if upgrades else slot.queue[c]
        if waiting == 0 or bits == 0:
            continue
        wanted = _fitting(waiting, bits, budget - state.use_floor[use])
        count, budget, noncritical = pay_for(slot, c, wanted, bits, budget, noncritical)
        if upgrades:
            slot.send_otp[c], slot.send_aes[c] = count, waiting - count
            if count < waiting:
                _hold_for_pad(state, slot, use, budget)
            continue
        state.delivered[c] += count
        if bits == slot.otp_bits[c]:
            slot.send_otp[c] = count
        else:
            slot.send_aes[c] = count
        if count < waiting:
            _give_up(state, slot, use, count)


@not_inlined
def _hold_for_pad(state: PlanState, slot: Slot, use: int, budget: int) -> None:
    """Keep back those AES messages for which the pad is worth waiting for."""
    c, room_bits = use >> 1, budget - wait_floor(state, slot, use)
    held = _fitting(slot.send_aes[c], state.use_bits[use], room_bits)
    held = min(held, max(0, slot.send_otp[c] + slot.send_aes[c] - slot.expiring(c)))
    slot.send_aes[c] -= held
    state.delivered[c] -= held


@not_inlined
def _give_up(state: PlanState, slot: Slot, use: int, sent: int) -> None:
    """Drop the unsent messages whose wait has cost as much as sending them would gain."""
    c, gain = use >> 1, state.use_worth[use] * state.use_bits[use]
    if slot.delay_weight[c] * slot.horizon[c] > max(0.0, gain):
        age = int(max(0.0, gain) / slot.delay_weight[c]) + 2
        slot.drop[c] = max(0, slot.aged_at_least(c, age) - sent)


@inlined
def turn_away(state: PlanState, slot: Slot) -> None:
    """Refuse what would wait in vain."""
    level = slot.store_bits + state.slot_bits
    for position in range(len(state.use_order)):
        use = state.use_order[position]
        if use & 1:
            continue
        c, bits = use >> 1, state.use_bits[use]
        level -= slot.queue[c] * bits
        arrivals = slot.arrivals[c]
        if arrivals == 0:
            continue
        state.arrived[c] += arrivals
        state.most_in_slot[c] = max(state.most_in_slot[c], arrivals)
        admitted = arrivals
        if level - arrivals * bits < state.use_floor[use]:
            admitted = _fitting(arrivals, bits, level - wait_floor(state, slot, use))
            while state.supply_kind <= CHAIN and admitted < arrivals:
                left_bits = level - state.slot_bits - (admitted + 1) * bits
                if not is_worth_a_wait(state, slot, use, left_bits):
                    break
                admitted += 1
            slot.refuse[c] = arrivals - admitted
        level -= admitted * bits
