"""The marginal value of stored key, by value iteration on a Bellman equation.

Let W(s, K) be the value of the post-decision state: phase s, with K bits left. In a step that
brings g bits and the messages a, spending u bits on the best uses earns r_a(u), which is concave:

    W(s, K) = discount * E max_u [ r_a(u) + W(s', min(K_max, K + g - u)) ].

The slope of that maximum is the slopes of r_a and W(s', .) merged in falling order. Only slopes
are kept: the price is dW / dK, constant over each cell.
"""

import math

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.schedulers.planner.state import BURST_SLOTS, PlanState, not_inlined
from lyapunov_qkd.schedulers.ranking import rank_descending
from lyapunov_qkd.schedulers.store.uses import set_uses

_FAR_BITS = 1e300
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
def _merge(state: PlanState, phase: int, stratum: int) -> None:
    """List cells and uses by falling worth: where each ends, and its price."""
    order, pace, cells = state.use_order, state.pace[phase], len(state.edges) - 1
    pieces, total, cell = 0, 0.0, 0
    # The first round fills the reserve, which only critical classes can draw on.
    reserve_price = state.prices[phase, state.reserve_cells - 1] if state.reserve_cells else 1e300
    for in_reserve in (True, False):
        last = state.reserve_cells if in_reserve else cells
        for position in range(len(order) + 1):
            worth, bits = -1.0, 0.0
            if position < len(order):
                use = order[position]
                worth = state.use_worth[use]
                early = state.is_critical[use >> 1] and worth >= reserve_price
                if worth < 0 or early != in_reserve:
                    continue
                bits = state.use_bits[use] * state.load[pace, stratum, use >> 1]
            while cell < last and state.prices[phase, cell] > worth:
                total += state.edges[cell + 1] - state.edges[cell]
                state.merged_bits[pieces] = total
                state.merged_prices[pieces] = state.prices[phase, cell]
                pieces, cell = pieces + 1, cell + 1
            if bits > 0:
                total += bits
                state.merged_bits[pieces], state.merged_prices[pieces] = total, worth
                pieces += 1
    state.merged_bits[pieces], state.merged_prices[pieces] = _FAR_BITS, 0.0  # overflow


@not_inlined
def _add_shifted(state: PlanState, phase: int, inflow_bits: float, weight: float) -> None:
    """Add the merged prices, averaged over each cell once the inflow has lifted it."""
    piece, at = 0, inflow_bits
    while state.merged_bits[piece] <= at:
        piece += 1
    for cell in range(len(state.edges) - 1):
        end, worth = state.edges[cell + 1] + inflow_bits, 0.0
        while state.merged_bits[piece] < end:
            worth += (state.merged_bits[piece] - at) * state.merged_prices[piece]
            at = state.merged_bits[piece]
            piece += 1
        worth += (end - at) * state.merged_prices[piece]
        at = end
        state.entry_prices[phase, cell] += (
            weight * worth / (state.edges[cell + 1] - state.edges[cell])
        )


@not_inlined
def is_full_sweep_next(state: PlanState) -> bool:
    return state.usual_phases == len(state.pace) or state.sweeps_done % _FULL_SWEEP_EVERY == 0


@not_inlined
def sweep(state: PlanState) -> None:
    """One backward pass over the phases, each using the newest prices of those after it."""
    cells = len(state.edges) - 1
    phases = len(state.pace) if is_full_sweep_next(state) else state.usual_phases
    state.sweeps_done += 1
    for phase in range(phases - 1, -1, -1):
        if not state.live[phase]:
            continue
        for cell in range(cells):
            state.prices[phase, cell] = 0.0
        for branch in range(state.chances.shape[1]):
            chance, successor = state.chances[phase, branch], state.successors[phase, branch]
            if chance > 0:
                state.work_done += cells // 16  # far quicker than a merge
                for cell in range(cells):
                    state.prices[phase, cell] += chance * state.entry_prices[successor, cell]
        for cell in range(cells):
            state.entry_prices[phase, cell] = 0.0
        pace = state.pace[phase]
        discounted_slots = 0 if state.keeps_on_a_tie[pace] else state.step_slots[pace]
        discount = math.exp(-discounted_slots / state.horizon_slots)
        for stratum in range(state.load_chances.shape[1]):
            if state.load_chances[pace, stratum] == 0:
                continue
            _merge(state, phase, stratum)
            for outcome in range(state.inflow_chances.shape[1]):
                weight = state.load_chances[pace, stratum] * state.inflow_chances[phase, outcome]
                if weight > 0:
                    inflow_bits = state.inflow_bits[phase, outcome] * state.inflow_scale
                    _add_shifted(state, phase, inflow_bits, weight * discount)
                    state.work_done += cells
        _keep_stock(state, phase)


@not_inlined
def _keep_stock(state: PlanState, phase: int) -> None:
    """Raise the price of the bits that a burst would need, as a step pools bursts with supply."""
    step, rate_bits, stock_bits = state.step_slots[state.pace[phase]], 0.0, 0.0
    for outcome in range(state.inflow_bits.shape[1]):
        rate_bits += state.inflow_chances[phase, outcome] * state.inflow_bits[phase, outcome]
    rate_bits *= state.inflow_scale / step
    for use in state.use_order:
        c, need_bits, worth = use >> 1, 0.0, state.use_worth[use]
        if use & 1 or worth <= 0 or state.burst_size[c] == 0:
            continue
        fresh_slots = 1 if state.is_critical[c] else 0  # only critical classes may spend G(t)
        for width in range(min(BURST_SLOTS, step - 1) if state.is_memoryless[c] else BURST_SLOTS):
            supplied_bits = rate_bits * (width + fresh_slots + state.patience_slots[c])
            need_bits = max(need_bits, state.burst[c, width] * state.use_bits[use] - supplied_bits)
        if need_bits == 0:
            continue
        stock_bits += need_bits
        chance = min(0.5, step * state.rates[c] / state.burst_size[c])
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
