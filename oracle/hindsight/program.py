"""The hindsight LP written out in full, for export and as a check on the fast method."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.errors import TooLargeError
from lyapunov_qkd.scenario.loading import ScenarioLike
from lyapunov_qkd.trace import Trace, as_trace

MAX_VARIABLES = 5_000_000


def hindsight_problem(
    source: ScenarioLike | Trace, *, seed: int = 0, quotas: bool = False
) -> cp.Problem:
    """One variable for each batch of arrivals, mode and age. The value is the cost per slot."""
    trace = as_trace(source, seed)
    table, keys, slots = trace.scenario.table, trace.scenario.keys, trace.slots
    _refuse_if_too_large(trace)
    store = cp.Variable(slots + 1, nonneg=True, name="store_bits")
    overflow = cp.Variable(slots, nonneg=True, name="overflow_bits")
    cost, spent, rows = 0 * store[0], 0 * overflow, []
    for c in np.flatnonzero(trace.arrivals.any(axis=0)):
        born = np.flatnonzero(trace.arrivals[:, c])
        arrivals = trace.arrivals[born, c].astype(np.float64)
        ages = np.minimum(table.horizon[c], slots - 1 - born)
        batch = np.repeat(np.arange(len(born)), ages)
        age = np.arange(len(batch)) - (ages.cumsum() - ages)[batch] + 1
        lost = cp.Variable(len(born), nonneg=True, name=f"discarded_{c}")
        cost, settled = cost + table.drop_weight[c] * cp.sum(lost), lost + 0
        modes = ("otp", table.otp_bits[c], 0.0), ("aes", table.aes_bits[c], table.aes_penalty[c])
        for mode, bits, penalty in modes:
            if bits > 0 and len(batch):
                sent = cp.Variable(len(batch), nonneg=True, name=f"{mode}_{c}")
                cost += (table.delay_weight[c] * age + penalty) @ sent
                settled += _sums(batch, len(born)) @ sent
                spent += float(bits) * _sums(born[batch] + age, slots) @ sent
        if len(late := np.flatnonzero(born + table.horizon[c] >= slots)):
            pending = cp.Variable(len(late), nonneg=True, name=f"pending_{c}")
            cost += (table.delay_weight[c] * ages[late]) @ pending
            settled += _sums(late, len(born)) @ pending
        rows.append(settled == arrivals)
        if quotas:
            rows.append(cp.sum(lost) <= (1 - table.quota[c]) * arrivals.sum())
    rows += [
        store[0] == keys.start_bits,
        store[1:] == store[:-1] + trace.supply_bits - spent - overflow,
        store <= keys.capacity_bits,
    ]
    return cp.Problem(cp.Minimize(cost / slots), rows)


def _sums(into: IntArray, length: int) -> sparse.csr_array:
    """The matrix that adds element i of a vector to element `into[i]` of the result."""
    count = len(into)
    return sparse.csr_array((np.ones(count), (into, np.arange(count))), shape=(length, count))


def _refuse_if_too_large(trace: Trace) -> None:
    table = trace.scenario.table
    options = np.minimum(table.horizon, trace.slots) * np.where(table.aes_bits > 0, 2, 1) + 1
    count = int(np.count_nonzero(trace.arrivals, axis=0) @ options) + 2 * trace.slots
    if count > MAX_VARIABLES:
        raise TooLargeError(
            f"the full hindsight LP has about {count:,} variables, past the limit of "
            f"{MAX_VARIABLES:,}; shorten duration_s to about "
            f"{trace.slots * trace.scenario.slot_s * MAX_VARIABLES / count * 0.9:,.0f} s. "
            "The bound itself needs no such LP and has no such limit"
        )
