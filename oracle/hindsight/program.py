"""The hindsight LP written out in full.

Each batch A_c(t) of a run of T slots is split among its fates: sent in mode m at an age from 1 to
tau, discarded, or still pending at the end. The rates s and d, and the mean queue Q, are totals of
these amounts, or of their ages, divided by T.

    minimise    sum_c lambda Q + nu s^AES + mu d
    subject to  sent + discarded + pending = A_c(t) for every batch     arrivals
                d <= (1 - theta) mean A                                 quota
                K(0) = the initial store                                start
                K(t+1) + spent(t) + overflow(t) = K(t) + G(t)           key (multiplier p(t))
                K(t) <= K_max                                           capacity
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from lyapunov_qkd.scenario.loading import ScenarioLike
from lyapunov_qkd.trace import Trace, as_trace
from oracle.programs.families import Decision, Family, quota, sums_into, too_large
from oracle.programs.program import Program
from oracle.states.numbering import expand

SOLVED_VARIABLES, EXPORTED_VARIABLES = 300_000, 5_000_000


def hindsight_program(
    source: ScenarioLike | Trace,
    *,
    seed: int = 0,
    quotas: bool = False,
    max_variables: int | None = SOLVED_VARIABLES,
) -> Program:
    """The LP above. With no `max_variables` it may be as large as an export."""
    trace = as_trace(source, seed)
    _require_short(trace, max_variables or EXPORTED_VARIABLES)
    table, slots = trace.scenario.table, trace.slots
    classes = [_Fates(trace, c) for c in range(len(table))]
    store, overflow = Decision(slots + 1, "store_bits"), Decision(slots, "overflow_bits")
    arrivals = trace.arrivals.mean(axis=0, dtype=np.float64)
    otp, aes, discarded, waiting = (
        cp.hstack([fates.totals[name] for fates in classes]) / slots
        for name in ("otp", "aes", "discarded", "waiting")
    )
    families = {
        **({"arrivals": _arrivals(classes, slots)} if arrivals.any() else {}),
        **({"quota": quota(table, arrivals, discarded)} if quotas else {}),
        "start": _start(trace, store),
        "key": _key(trace, classes, store, overflow),
        "capacity": _capacity(trace, store),
    }
    return Program(
        kind="hindsight",
        scenario=trace.scenario,
        arrivals=arrivals,
        otp=otp,
        aes=aes,
        discarded=discarded,
        waiting=waiting,
        families=families,
        slots=slots,
    )


def hindsight_problem(
    source: ScenarioLike | Trace, *, seed: int = 0, quotas: bool = False
) -> cp.Problem:
    """The LP of a trace, or of a scenario's run of `seed`, with or without `quotas`, for export."""
    return hindsight_program(source, seed=seed, quotas=quotas, max_variables=None).problem()


class _Fates:
    """One class's variables, summed by batch (`settled`), by slot (`spent_bits`) and in all."""

    def __init__(self, trace: Trace, c: int) -> None:
        table, slots = trace.scenario.table, trace.slots
        born = np.flatnonzero(trace.arrivals[:, c])
        self.batches = trace.arrivals[born, c].astype(np.float64)
        self.settled: list[cp.Expression] = []
        self.spent_bits: list[cp.Expression] = []
        self.totals = dict.fromkeys(("otp", "aes", "discarded", "waiting"), cp.Constant(0.0))
        oldest = np.minimum(table.horizon[c], slots - 1 - born)
        batch, waited = expand(oldest)
        late, age = np.flatnonzero(born + table.horizon[c] >= slots), waited + 1
        if len(born):
            self.settled.append(lost := Decision(len(born), f"discarded_{c}"))
            self.totals["discarded"] = cp.sum(lost)
        for mode, bits in ("otp", table.otp_bits[c]), ("aes", table.aes_bits[c]):
            if bits > 0 and len(batch):
                sent = Decision(len(batch), f"{mode}_{c}")
                self.settled.append(sums_into(batch, len(born)) @ sent)
                self.spent_bits.append(float(bits) * sums_into(born[batch] + age, slots) @ sent)
                self.totals[mode] = cp.sum(sent)
                self.totals["waiting"] += age @ sent
        if len(late):
            pending = Decision(len(late), f"pending_{c}")
            self.settled.append(sums_into(late, len(born)) @ pending)
            self.totals["waiting"] += oldest[late] @ pending


def _arrivals(classes: Sequence[_Fates], slots: int) -> Family:
    settled = cp.hstack([sum(fates.settled) for fates in classes if fates.settled])
    batches = np.concatenate([fates.batches for fates in classes])
    meaning = "every message is sent, discarded or pending, by class and then by batch"
    return Family(settled == batches, meaning, share=1 / slots)


def _start(trace: Trace, store: cp.Variable) -> Family:
    start_bits = trace.scenario.keys.start_bits
    return Family(store[0] == start_bits, "the store's first level", share=1 / trace.slots)


def _key(
    trace: Trace, classes: Sequence[_Fates], store: cp.Variable, overflow: cp.Variable
) -> Family:
    spent = sum(bits for fates in classes for bits in fates.spent_bits)
    balance = store[1:] - store[:-1] + spent + overflow == trace.supply_bits
    return Family(
        balance, "fresh bits are stored, spent or spilled, by slot", share=1 / trace.slots
    )


def _capacity(trace: Trace, store: cp.Variable) -> Family:
    fits = store[1:] <= trace.scenario.keys.capacity_bits
    return Family(fits, "the store's size, at the end of each slot", share=1 / trace.slots)


def _require_short(trace: Trace, limit: int) -> None:
    """Count the variables of the first slots, as if no batch were cut off by the run's end."""
    table = trace.scenario.table
    ages = np.minimum(table.horizon, trace.slots)
    by_slot = np.full(trace.slots, 2)
    for c, fates in enumerate(ages * np.where(table.aes_bits > 0, 2, 1) + 1):
        by_slot[trace.arrivals[:, c] > 0] += fates
    if (counts := by_slot.cumsum())[-1] > limit:
        # A little less, since a shorter run can differ from this one's start near its end.
        fitting = int(np.searchsorted(counts, 0.95 * limit))
        fitting -= fitting % 10 ** max(0, len(str(fitting)) - 2)  # two digits
        remedy = f"shorten duration_s to {fitting * trace.scenario.slot_s:.12g}"
        remedy += f", or take a window of {fitting:,} slots of the trace"
        remedy = remedy if fitting else "shorten the deadlines"
        raise too_large("hindsight", f"about {counts[-1]:,}", limit, remedy)
