"""The static oracle's LP in full: x(w, a) is the probability of plan a in state w."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.errors import TooLargeError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import ClassTable
from oracle.states.numbering import expand
from oracle.states.slot_states import MOST_LISTED, SlotStates, listed_states

_MOST_VARIABLES = 5_000_000


def static_problem(scenario: ScenarioLike, *, quotas: bool = True) -> cp.Problem:
    """The LP itself, for export or study. Its value is the cost per slot."""
    scenario = load_scenario(scenario)
    table, states = scenario.table, listed_states(scenario)
    if states is None:
        raise TooLargeError(
            f"the static LP can be written out only for at most {MOST_LISTED:,} states (A, G) of "
            "pmf, markov, sequence or constant processes; the static bound samples any others"
        )
    state, otp, aes = _all_plans(table, states)
    refused, probs = states.arrivals[state] - otp - aes, states.probs[state]
    cost = (otp + aes) @ table.delay_weight + aes @ table.aes_penalty + refused @ table.drop_weight
    x = cp.Variable(len(state), nonneg=True, name="plan")
    rows = [sparse.csr_array((np.ones(len(state)), (state, np.arange(len(state))))) @ x == 1]
    if quotas:
        rows.append((probs * refused.T) @ x <= (1 - table.quota) * states.mean_arrivals)
    return cp.Problem(cp.Minimize((probs * cost) @ x), rows)


def _all_plans(table: ClassTable, states: SlotStates) -> tuple[IntArray, IntArray, IntArray]:
    """Each plan's state, and its OTP and AES counts by class."""
    state, left_bits = np.arange(len(states)), states.supply_bits
    sent = np.zeros((len(states), 2, len(table)), np.int64)
    for (mode, c), bits in np.ndenumerate([table.otp_bits, table.aes_bits]):
        if bits:
            options = np.minimum(states.arrivals[state, c] - sent[:, 0, c], left_bits // bits) + 1
            if options.sum() > _MOST_VARIABLES:
                raise TooLargeError(
                    f"the static LP has over {_MOST_VARIABLES:,} plans; "
                    "the static bound solves it without writing it out"
                )
            row, count = expand(options)
            state, left_bits, sent = state[row], left_bits[row] - count * bits, sent[row]
            sent[:, mode, c] = count
    return state, sent[:, 0], sent[:, 1]
