"""The LP that `static_bound` states, in full. Its variable `plan` is x(w, a)."""

from bisect import bisect_left

import numpy as np
from scipy import sparse

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.errors import TooLargeError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import ClassTable
from oracle.programs.families import Family, OwnVariable, quota, sums_into, too_large
from oracle.programs.program import Program
from oracle.results.scope import require_one_store
from oracle.states.numbering import expand
from oracle.states.slot_states import MOST_LISTED, SlotStates, listed_states, merged

SOLVED_VARIABLES, EXPORTED_VARIABLES = 300_000, 5_000_000


def static_program(
    scenario: ScenarioLike, *, quotas: bool = True, max_variables: int | None = SOLVED_VARIABLES
) -> Program:
    """With no `max_variables` it may be as large as an export."""
    scenario, limit = load_scenario(scenario), max_variables or EXPORTED_VARIABLES
    require_one_store(scenario, "static")
    table, states = scenario.table, listed_states(scenario)
    if states is None:
        raise TooLargeError(
            f"the static LP can be written out only for at most {MOST_LISTED:,} states (A, G) of "
            "pmf, markov, sequence or constant processes. Use the fluid or the hindsight program; "
            "the static bound samples any other states"
        )
    if (plans := _all_plans(table, states, limit)) is None:
        raise too_large("static", f"over {limit:,}", limit, _what_would_fit(table, states, limit))
    state, sent = plans
    x, served = OwnVariable(len(state), "plan"), sent.sum(axis=1)
    otp, aes, discarded, waiting = (
        sparse.csr_array(states.probs[state] * counts.T) @ x
        for counts in (sent[:, 0], sent[:, 1], states.arrivals[state] - served, served)
    )
    meaning = "the chances of a state's plans add up to 1, by state (A, G)"
    families = {"plans": Family(sums_into(state, len(states)) @ x == 1, meaning)}
    if quotas:
        families["quota"] = quota(table, states.mean_arrivals, discarded)
    return Program(
        kind="static",
        scenario=scenario,
        arrivals=states.mean_arrivals,
        otp=otp,
        aes=aes,
        discarded=discarded,
        waiting=waiting,
        families=families,
    )


def _all_plans(
    table: ClassTable, states: SlotStates, limit: int
) -> tuple[IntArray, IntArray] | None:
    """Each plan's state, and its counts by mode and class. None if there are more than `limit`."""
    state, left_bits = np.arange(len(states)), states.supply_bits
    sent = np.zeros((len(states), 2, len(table)), np.int64)
    for (mode, c), bits in np.ndenumerate([table.otp_bits, table.aes_bits]):
        if bits:
            options = np.minimum(states.arrivals[state, c] - sent[:, 0, c], left_bits // bits) + 1
            if options.sum() > limit:
                return None
            row, count = expand(options)
            state, left_bits, sent = state[row], left_bits[row] - count * bits, sent[row]
            sent[:, mode, c] = count
    return state, sent


def _what_would_fit(table: ClassTable, states: SlotStates, limit: int) -> str:
    def too_many(batch: int) -> bool:
        rows = np.column_stack([np.minimum(states.arrivals, batch), states.supply_bits])
        return _all_plans(table, merged(rows, states.probs)[0], limit) is None

    batch = bisect_left(range(1, int(states.arrivals.max())), True, key=too_many)
    if batch == 0:
        return "even single messages have too many plans, so merge classes or values of the supply"
    return f"its plans would fit if no class had more than {batch:,} arrivals in a slot"
