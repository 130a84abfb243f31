"""The static oracle's states w = (A, G) and how often each occurs: listed, or else sampled."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.display import progress
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.scenario.trace import make_trace
from lyapunov_qkd.scenario.traffic import Batch, Periodic
from lyapunov_qkd.simulation.seeds import choosing_seeds
from oracle.states.numbering import finite_sources

MOST_LISTED = 1_000_000


@dataclass(frozen=True, eq=False)
class SlotStates:
    """Distinct states, sorted by A and then by G."""

    arrivals: IntArray  # a row per state
    supply_bits: IntArray
    probs: FloatArray

    def __len__(self) -> int:
        return len(self.probs)

    @property
    def mean_arrivals(self) -> FloatArray:
        return self.probs @ self.arrivals


def merged(rows: IntArray, probs: FloatArray) -> tuple[SlotStates, IntArray]:
    """The distinct rows (A, G) with their summed `probs`, and which of them each row is."""
    order = np.lexsort(rows.T[::-1])
    first = np.append(True, np.diff(rows[order], axis=0).any(axis=1))
    index = np.empty(len(rows), np.int64)
    index[order] = first.cumsum() - 1
    distinct = rows[order[first]]
    totals = np.asarray(np.bincount(index, probs), np.float64)
    return SlotStates(distinct[:, :-1].copy(), distinct[:, -1].copy(), totals), index


def listed_states(scenario: Scenario, most: int = MOST_LISTED) -> SlotStates | None:
    """The long-run law of (A, G), or None where it is not finite or has over `most` states.

    Processes are independent, except that sequences keep step with each other.
    """
    if (sources := finite_sources(scenario)) is None:
        return None
    period = math.lcm(*(source.period for source in sources))
    if period * math.prod(len(s.model.values) for s in sources if not s.clocked) > most:
        return None
    rows, probs = np.zeros((period, len(sources)), np.int64), np.full(period, 1 / period)
    for column, source in enumerate(sources):
        if source.clocked:
            cycle = source.model.values[source.model.probs.argmax(axis=1)]
            rows[:, column] = np.resize(cycle, period).repeat(len(rows) // period)
        else:
            rows = rows.repeat(len(source.model.values), axis=0)
            rows[:, column] = np.resize(source.model.values, len(rows))
            probs = np.outer(probs, source.model.value_shares).ravel()
    return merged(rows, probs)[0]


def sampled_states(scenario: Scenario, runs: int) -> tuple[SlotStates, sparse.csr_array]:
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


def key_unit_bits(table: ClassTable) -> int:
    """What every key cost is a multiple of."""
    return math.gcd(*table.otp_bits, *table.aes_bits)


def least_batches(scenario: Scenario) -> IntArray:
    """For each class, a count that A never falls below unless it is 0."""
    frame, least = scenario.frame, []
    for process in (message_class.arrivals for message_class in scenario.classes):
        if isinstance(process, Batch):
            least.append(process.per_terminal * frame.terminals)
        elif isinstance(process, Periodic) and not process.jitter_s:
            least.append(frame.terminals)
        elif (model := process.markov_model(frame)) is not None and model.values.any():
            least.append(int(model.values[model.values > 0].min()))
        else:
            least.append(1)
    return np.array(least)
