"""The quotas' greatest shortfall of key, found exactly and without a solver.

For a given set of classes, the best stretches of time follow from one pass over the run: a stretch
gains the key of the messages that must be sent within it, and pays its supply and one storeful.
A class that can lose all of its messages within them is in no better set, and is dropped. With few
classes every set of the others can be tried.

On a network, links with given weights count as one store. That finds only some of the shortfalls.
"""

from itertools import combinations

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import kernel
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.paths import key_costs
from oracle.hindsight.prices import certify
from oracle.hindsight.problem import Problem
from oracle.results.certificate import Certificate

_MOST_STEPS = 2e9


def can_try_every_set(scenario: Scenario, slots: int) -> bool:
    classes = int(np.count_nonzero(scenario.table.quota))
    few = classes < 16 and 2**classes * classes * slots <= _MOST_STEPS
    return few and not scenario.is_network


def deepest_cut(problem: Problem, weights: FloatArray) -> Certificate | None:
    """For a `least_shortfall` problem, with `weights` by link: a certificate, if one is found."""
    table, trace, network = problem.table, problem.trace, problem.network
    slots = trace.slots
    bits = np.array([key_costs(network, c, False, weights) for c in range(len(table))])
    bits *= problem.excess_cost > 0
    scale = (bits / table.otp_bits).max() or 1.0  # so that no message counts more than its key
    weights, bits, horizon = weights / scale, bits / scale, np.array(table.horizon)
    demand = np.zeros((len(table), slots + 1))
    np.cumsum(trace.arrivals.T, axis=1, dtype=np.float64, out=demand[:, 1:])
    demand *= bits[:, None]
    links, opened = np.flatnonzero(weights), np.zeros(slots + 1, np.int64)
    fresh_bits, limit_bits = (
        by_link[:, links] @ weights[links]
        for by_link in (trace.link_supply_bits, trace.store_limit_bits())
    )
    store = np.append(0.0, fresh_bits.cumsum()), float(problem.start_bits @ weights), limit_bits
    allowed_bits = (1 - table.quota) * demand[:, -1]

    def gain_bits(classes: IntArray) -> float:
        return _best_stretches(demand, horizon, classes, *store, opened)

    def needy(classes: IntArray) -> IntArray:
        starts, stops = (
            np.flatnonzero(np.diff(_marked(opened), prepend=0, append=0)).reshape(-1, 2).T
        )
        before = demand[classes[:, None], (starts - 1).clip(min=0)]
        due = demand[classes[:, None], (stops - horizon[classes, None]).clip(min=0)] - before
        return np.extract(due.clip(min=0).sum(axis=1) > allowed_bits[classes], classes)

    kept = np.array([c for c in np.argsort(horizon, kind="stable") if bits[c]], np.int64)
    while (ceiling := gain_bits(kept)) and len(fewer := needy(kept)) < len(kept):
        kept = fewer
    deepest, chosen = ceiling - allowed_bits[kept].sum(), kept
    gains = {frozenset(kept): ceiling}  # no set gains more than one that holds it
    for count in range(len(kept) - 1, 0, -1) if can_try_every_set(trace.scenario, slots) else ():
        for classes in map(np.array, combinations(kept, count)):
            own, spared, least = frozenset(classes), allowed_bits[classes].sum(), max(deepest, 0.0)
            gains[own] = min(gains[own | {c}] for c in kept if c not in own)
            if gains[own] - spared > least:
                gains[own] = gain_bits(classes)
            if gains[own] - spared > least:
                deepest, chosen = gains[own] - spared, classes
    if deepest <= 0:
        return None
    gain_bits(chosen)
    marked = _marked(opened)
    edges = np.flatnonzero(np.diff(marked, prepend=-1, append=-1))
    multipliers = bits * np.isin(np.arange(len(table)), chosen)
    cut = certify(trace, "infeasible", edges, np.outer(weights, marked[edges[:-1]]), multipliers)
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
