"""Inferring the state of a `markov` supply from the key that it has given, by Bayes' rule."""

from typing import Any

from lyapunov_qkd.jit import inlined
from lyapunov_qkd.scenario.process import MarkovModel
from lyapunov_qkd.schedulers.planner.state import CHAIN, STEADY, PlanState
from lyapunov_qkd.schedulers.store.phases import Phases

_DOUBT = 1e-12  # the chance of what the chain rules out, so that another supply can be followed


def describe_chain(own: Any, chain: MarkovModel, step_slots: int) -> Phases:
    own.supply_kind = CHAIN if len(chain.transitions) > 1 else STEADY
    own.belief = own.next_belief = chain.phase_shares
    own.chain_bits, own.chain_values = chain.values, len(chain.values)
    own.slot_moves, own.likelihood = chain.transitions + _DOUBT**0.75, chain.probs.T + _DOUBT
    return Phases.of_chain(chain, step_slots)


@inlined
def watch_chain(state: PlanState, link: int, fresh_bits: int) -> None:
    """Take the likeliest phase. A value that the chain never gives counts as the nearest one."""
    belief, next_belief = state.belief[link], state.next_belief[link]
    low, high, total = 0, state.chain_values[link] - 1, 0.0
    while low < high:
        middle = (low + high) >> 1
        between = state.chain_bits[link, middle] + state.chain_bits[link, middle + 1]
        low, high = (middle + 1, high) if 2 * fresh_bits > between else (low, middle)
    for phase in range(len(belief)):
        chance = 0.0
        for before in range(len(belief)):
            chance += belief[before] * state.slot_moves[link, before, phase]
        next_belief[phase] = chance * state.likelihood[link, low, phase]
        total += next_belief[phase]
    for phase in range(len(belief)):
        belief[phase] = next_belief[phase] / total
        if next_belief[phase] > next_belief[state.phase[link]]:
            state.phase[link] = phase
