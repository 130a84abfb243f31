"""Planning during a run: the store's equation, solved again for the quotas' prices of the day."""

import math

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.schedulers.planner.state import BURST_SLOTS, PlanState
from lyapunov_qkd.schedulers.ranking import rank_descending
from lyapunov_qkd.schedulers.store.bellman import back_up, not_inlined
from lyapunov_qkd.schedulers.store.uses import set_uses

_FULL_SWEEP_EVERY = 16
_TIE_SLOTS = 100  # a price that is within this much discount of a worth ties with it


@not_inlined
def rank_uses(state: PlanState, boost: FloatArray) -> None:
    """Each use's bits and worth per bit under these quota boosts, and their order."""
    for c in range(len(state.gain)):
        gain = state.gain[c] + state.boost_unit[c] * math.expm1(boost[c])
        pad, cipher, penalty = state.pad_bits[c], state.cipher_bits[c], state.cipher_penalty[c]
        set_uses(state.use_bits, state.use_worth, c, gain, pad, cipher, penalty)
    for c in range(len(state.gain)):
        if boost[c] > 0:
            _yield_to_fragile(state, c)
    rank_descending(state.use_order, state.use_worth, len(state.use_order), True)


@not_inlined
def _yield_to_fragile(state: PlanState, c: int) -> None:
    """A boost must not lift a class above a worthier one that has no discards to spare."""
    own = state.plain_worth[c]
    for other in range(len(state.gain)):
        if state.is_fragile[other] and state.plain_worth[other] > max(own, 0.0):
            theirs = state.use_worth[2 * other]
            most = max(theirs * 0.5 + own * 0.25, own, state.use_worth[2 * c + 1])
            state.use_worth[2 * c] = min(state.use_worth[2 * c], most)


@not_inlined
def is_full_sweep_next(state: PlanState) -> bool:
    return state.usual_phases == len(state.pace) or state.sweeps_done % _FULL_SWEEP_EVERY == 0


@not_inlined
def sweep(state: PlanState) -> None:
    """One backward pass over the phases, each using the newest prices of those after it."""
    phases = len(state.pace) if is_full_sweep_next(state) else state.usual_phases
    state.sweeps_done += 1
    for phase in range(phases - 1, -1, -1):
        if state.live[phase]:
            state.work_done += back_up(state, phase, state.inflow_scale)
            _keep_stock(state, phase)


@not_inlined
def _keep_stock(state: PlanState, phase: int) -> None:
    """Raise the price of the bits that a burst or a lull would need, which a step pools away."""
    step, mean_bits, squares, stock_bits = state.step_slots[state.pace[phase]], 0.0, 0.0, 0.0
    for outcome in range(state.inflow_bits.shape[1]):
        bits = state.inflow_bits[phase, outcome] * state.inflow_scale
        mean_bits += state.inflow_chances[phase, outcome] * bits
        squares += state.inflow_chances[phase, outcome] * bits**2
    rate_bits, variance = mean_bits / step, max(0.0, squares - mean_bits**2) / step
    spare_bits = rate_bits  # less the critical traffic that it covers, which goes on in a burst
    for use in state.use_order:
        demand_bits = state.rates[use >> 1] * state.use_bits[use]
        if state.is_critical[use >> 1] and not use & 1 and demand_bits <= spare_bits:
            spare_bits -= demand_bits
    for use in state.use_order:
        c, need_bits, worth = use >> 1, 0.0, state.use_worth[use]
        if use & 1 or worth <= 0 or state.burst_size[c] == 0:
            continue
        fresh_slots = 1 if state.is_critical[c] else 0  # only critical classes may spend G(t)
        own_bits = min(rate_bits, spare_bits + fresh_slots * state.rates[c] * state.use_bits[use])
        pooled = min(BURST_SLOTS, step - fresh_slots) if state.is_memoryless[c] else BURST_SLOTS
        for width in range(pooled):
            slots = width + fresh_slots + state.patience_slots[c]
            supplied_bits = max(0.0, own_bits * slots - 2 * math.sqrt(variance * slots))
            need_bits = max(need_bits, state.burst[c, width] * state.use_bits[use] - supplied_bits)
        if need_bits == 0:
            continue
        stock_bits += need_bits
        exposed_slots = min(step, stock_bits / spare_bits) if spare_bits > 0 else step
        chance = min(0.5, exposed_slots * state.rates[c] / state.burst_size[c])
        for cell in range(len(state.edges) - 1):
            if state.edges[cell] + state.edges[cell + 1] > 2 * stock_bits:
                break
            shortfall = max(0.0, worth - state.entry_prices[phase, cell])
            state.entry_prices[phase, cell] += chance * shortfall


@not_inlined
def level_for(state: PlanState, phase: int, worth: float) -> float:
    """The least store level above which a bit is worth no more than `worth`."""
    if worth < 0:
        return math.inf
    if state.keeps_on_a_tie[state.pace[phase]]:
        worth *= 1 - _TIE_SLOTS / state.horizon_slots
    low, high = 0, len(state.edges) - 1
    while low < high:
        middle = (low + high) >> 1
        if state.prices[phase, middle] > worth:
            low = middle + 1
        else:
            high = middle
    return float(state.edges[low])
