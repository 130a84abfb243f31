"""The quotas' greatest shortfall of key, found exactly and without a solver.

For a given set of classes, the best stretches of time follow from one pass over the run: a stretch
gains the key of the messages that must be sent within it, and pays its supply and one storeful.
With few classes every set can be tried. This is for one link.
"""

from itertools import combinations

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import kernel
from oracle.hindsight.prices import certify
from oracle.hindsight.problem import Problem
from oracle.results.certificate import Certificate

_MOST_STEPS = 2e9


def can_try_every_set(problem: Problem) -> bool:
    classes = int(np.count_nonzero(problem.excess_cost))
    few = classes < 16 and 2**classes * classes * problem.trace.slots <= _MOST_STEPS
    return few and len(problem.network) == 1


def deepest_cut(problem: Problem) -> Certificate | None:
    """For a `least_shortfall` problem: the certificate, or None where the LP meets the quotas."""
    table, slots = problem.table, problem.trace.slots
    by_horizon = [c for c in np.argsort(table.horizon, kind="stable") if problem.excess_cost[c] > 0]
    demand = np.zeros((len(table), slots + 1))
    np.cumsum(problem.arrivals * problem.excess_cost[:, None], axis=1, out=demand[:, 1:])
    supply = np.append(0.0, problem.supply_bits[0].cumsum())
    allowed_bits, opened = problem.allowance * problem.excess_cost, np.zeros(slots + 1, np.int64)
    store = problem.start_bits[0], problem.capacity_bits[0]
    horizon = np.array(table.horizon)

    def gain_bits(classes: IntArray) -> float:
        return _best_stretches(demand, horizon, classes, supply, *store, opened)

    everyone = np.array(by_horizon, np.int64)
    ceiling, deepest, chosen = gain_bits(everyone), 0.0, None
    for count in range(len(everyone), 0, -1):
        for classes in map(np.array, combinations(everyone, count)):
            spared = allowed_bits[classes].sum()
            if ceiling - spared > deepest and (short := gain_bits(classes) - spared) > deepest:
                deepest, chosen = short, classes
    if chosen is None:
        return None
    gain_bits(chosen)
    multipliers = np.where(np.isin(np.arange(len(table)), chosen), problem.excess_cost, 0.0)
    cut = certify(problem.trace, "infeasible", np.arange(slots + 1), _marked(opened), multipliers)
    return cut if cut.value > 0 else None


@kernel
def _best_stretches(
    demand: FloatArray,
    horizon: IntArray,
    classes: IntArray,
    supply: FloatArray,
    start_bits: float,
    capacity_bits: FloatArray,
    opened: IntArray,
) -> float:
    """`opened[b]` becomes the start of the stretch that best ends before slot b, or -1 for none.

    `demand` and `supply` are running totals. A stretch too short to trap a class's messages leaves
    out the classes from there on, so each leading part of `classes`, by rising horizon, is tried.
    """
    best = 0.0
    opening, opening_slot = np.full(len(classes), -start_bits), np.zeros(len(classes), np.int64)
    for t in range(1, len(supply)):
        opened[t], due = -1, -supply[t]
        for j in range(len(classes)):
            due += demand[classes[j], max(0, t - horizon[classes[j]])]
            if opening[j] + due > best:
                best, opened[t] = opening[j] + due, opening_slot[j]
        before = best + supply[t] - capacity_bits[t - 1]
        for j in range(len(classes)):
            before -= demand[classes[j], t - 1]
            if before > opening[j]:
                opening[j], opening_slot[j] = before, t
    return best


@kernel
def _marked(opened: IntArray) -> FloatArray:
    prices, t = np.zeros(len(opened) - 1), len(opened) - 1
    while t > 0:
        if opened[t] < 0:
            t -= 1
        else:
            prices[opened[t] : t] = 1.0
            t = opened[t]
    return prices
