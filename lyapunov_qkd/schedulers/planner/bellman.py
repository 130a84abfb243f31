"""Planning during a run: a store's equation, solved again for the quotas' prices of the day."""

import math

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.schedulers.planner.lumps import keep_stock
from lyapunov_qkd.schedulers.planner.state import PlanState
from lyapunov_qkd.schedulers.ranking import rank_descending
from lyapunov_qkd.schedulers.store.bellman import Equation, back_up, not_inlined
from lyapunov_qkd.schedulers.store.uses import set_uses

FULL_SWEEP_EVERY = 16


@not_inlined
def rank_uses(state: PlanState, boost: FloatArray) -> None:
    """Each use's bits and worth per bit under these quota boosts, and their order."""
    for c in range(len(state.gain)):
        gain = state.gain[c] + state.boost_unit[c] * math.expm1(boost[c])
        pad, cipher, penalty = state.pad_bits[c], state.cipher_bits[c], state.cipher_penalty[c]
        set_uses(state.use_bits, state.use_worth, c, gain, pad, cipher, penalty)
    rank_descending(state.use_order, state.use_worth, len(state.use_order), True)


@not_inlined
def sweep(state: PlanState, link: int) -> None:
    is_full = state.sweeps_done[link] % FULL_SWEEP_EVERY == 0
    state.sweeps_done[link] += 1
    renew(state, link, 0, state.live.shape[1] if is_full else state.usual_phases[link])


@not_inlined
def renew(state: PlanState, link: int, first: int, stop: int) -> None:
    """One backward pass over these phases, each using the newest prices of those after it."""
    equation = Equation(
        state.successors[link],
        state.chances[link],
        state.inflow_bits[link],
        state.inflow_chances[link],
        state.pace[link],
        state.step_slots[link],
        state.keeps_on_a_tie[link],
        state.load[link],
        state.load_chances[link],
        state.dependent[link],
        state.is_critical,
        state.use_bits,
        state.use_worth,
        state.use_order,
        state.edges[link],
        state.reserve_cells[link],
        state.full_bits[link],
        state.horizon_slots[link],
        state.prices[link],
        state.entry_prices[link],
        state.merged_bits,
        state.merged_prices,
    )
    for phase in range(stop - 1, first - 1, -1):
        if state.live[link, phase]:
            scale = state.inflow_scale[link, state.pace[link, phase]]
            state.work_done[link] += back_up(equation, phase, scale)
            keep_stock(state, link, phase)
            for use in range(len(state.use_bits)):
                state.credit_bits[link, phase, use] = math.nan
    state.entered_phase[link] = -1
