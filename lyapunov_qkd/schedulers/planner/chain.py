"""Inferring the state of a `markov` supply from the key that it has given, by Bayes' rule."""

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.scenario.process import MarkovModel
from lyapunov_qkd.schedulers.planner.state import CHAIN, STEADY, PlanState
from lyapunov_qkd.schedulers.store.bellman import cell_at, not_inlined
from lyapunov_qkd.schedulers.store.phases import Phases

_DOUBT = 1e-12  # the chance of what the chain rules out, so that another supply can be followed


def describe_chain(state: PlanState, chain: MarkovModel, step_slots: int) -> Phases:
    state.supply_kind = CHAIN if len(chain.transitions) > 1 else STEADY
    state.belief, state.next_belief = chain.phase_shares, chain.phase_shares
    state.slot_moves, state.chain_bits = chain.transitions + _DOUBT**0.75, chain.values.copy()
    state.likelihood = chain.probs.T.copy() + _DOUBT
    return Phases.of_chain(chain, step_slots)


@inlined
def watch_chain(state: PlanState, fresh_bits: int) -> None:
    """Take the likeliest phase. A value that the chain never gives counts as the nearest one."""
    low, high = 0, len(state.chain_bits) - 1
    while low < high:
        middle = (low + high) >> 1
        if 2 * fresh_bits > state.chain_bits[middle] + state.chain_bits[middle + 1]:
            low = middle + 1
        else:
            high = middle
    total = 0.0
    for phase in range(len(state.belief)):
        chance = 0.0
        for before in range(len(state.belief)):
            chance += state.belief[before] * state.slot_moves[before, phase]
        state.next_belief[phase] = chance * state.likelihood[low, phase]
        total += state.next_belief[phase]
    for phase in range(len(state.belief)):
        state.belief[phase] = state.next_belief[phase] / total
        if state.next_belief[phase] > state.next_belief[state.phase]:
            state.phase = phase


@not_inlined
def is_worth_a_wait(state: PlanState, slot: Slot, use: int, level_bits: float) -> bool:
    """Whether a message gains more from what the next slot may bring than the wait costs.

    `level_bits` is the store less the key of this message and of those that wait ahead of it.
    """
    c, bits, gain = use >> 1, state.use_bits[use], 0.0
    worth = state.use_worth[use] + state.slot_cost[c] / bits  # the first wait is then paid
    for phase in range(len(state.belief)):
        # A new phase goes on giving key for the rest of the deadline.
        slots = 1.0 if phase == state.phase else (slot.horizon[c] + 1) / 2
        for outcome in range(state.inflow_bits.shape[1]):
            chance = state.slot_moves[state.phase, phase] * state.inflow_chances[phase, outcome]
            slot_bits = state.inflow_bits[phase, outcome] / state.step_slots[0]
            left_bits = level_bits + slot_bits * slots
            if chance > 0 and left_bits >= (0 if state.is_critical[c] else slot_bits) - 1e-6:
                cell = cell_at(state, left_bits + bits / 2)
                gain += chance * bits * max(0.0, worth - state.prices[phase, cell])
    return bool(gain > state.slot_cost[c])
