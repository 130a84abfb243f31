"""States (A, G) counted in sample runs, for processes whose states cannot be listed."""

import math

import numpy as np
from scipy import sparse

from lyapunov_qkd.display import progress
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.scenario.trace import make_trace
from lyapunov_qkd.simulation.seeds import choosing_seeds
from oracle.states.slot_states import SlotStates, key_unit_bits, merged


def sample_states(scenario: Scenario, runs: int) -> tuple[SlotStates, sparse.csr_array]:
    """The states, with G rounded down to what whole messages can use, and their shares by run."""
    supply, unit = scenario.keys.supply, key_unit_bits(scenario.table)
    if isinstance(supply, Regimes) and supply.switches is None:
        # A run that ends within a cycle would give the regimes other shares than the long run's.
        duration_s = math.ceil(scenario.duration_s / supply.cycle_s - 1e-9) * supply.cycle_s
        if not math.isclose(duration_s, scenario.duration_s):
            scenario = scenario.override({"duration_s": duration_s})
    seeds, per_run = choosing_seeds(runs, judged_on=()), []  # the policy is fitted to these runs
    for seed in progress.steps(seeds, "sampling states"):
        trace = make_trace(scenario, seed)
        rows = np.column_stack([trace.arrivals, trace.supply_bits // unit * unit])
        per_run.append(merged(rows, np.full(trace.slots, 1 / trace.slots))[0])
    rows = np.concatenate([np.column_stack([seen.arrivals, seen.supply_bits]) for seen in per_run])
    probs = np.concatenate([seen.probs for seen in per_run])
    states, index = merged(rows, probs / runs)
    run = np.repeat(np.arange(runs), [len(seen) for seen in per_run])
    return states, sparse.csr_array((probs, (run, index)))
