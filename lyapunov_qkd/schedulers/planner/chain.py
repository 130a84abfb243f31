"""Inferring the state of a `markov` supply from the key that it has given, by Bayes' rule."""

from lyapunov_qkd.jit import inlined
from lyapunov_qkd.scenario.process import MarkovModel
from lyapunov_qkd.schedulers.planner.state import CHAIN, STEADY, PlanState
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
