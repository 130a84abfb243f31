"""The dual of the hindsight LP: what key prices p(t) and quota multipliers y are worth, and claim.

The checker has its own code for this formula; see `oracle/checkers/hindsight.py`.
"""

from typing import Literal

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import kernel
from lyapunov_qkd.scenario.model import ClassTable
from lyapunov_qkd.scenario.network import Network
from lyapunov_qkd.scenario.paths import key_costs
from lyapunov_qkd.scenario.trace import Trace
from oracle.results.certificate import Certificate, route_evidence
from oracle.solving.claims import DualValue, draft_certificate, without_costs


def certify(
    trace: Trace,
    claim: Literal["lower-bound", "infeasible"],
    edges: IntArray,
    prices: FloatArray,
    multipliers: FloatArray | None,
) -> Certificate:
    """What prices by [link, segment] claim, not yet checked; `multipliers` assume the quotas."""
    prices = np.atleast_2d(prices)
    changes = np.flatnonzero(np.append(True, (prices[:, 1:] != prices[:, :-1]).any(axis=0)))
    by_class = np.zeros(len(trace.scenario.classes)) if multipliers is None else multipliers
    evidence = {
        "quotas": multipliers is not None,
        "quota_multipliers": by_class.tolist(),
        "price_slots": np.diff(np.append(edges[changes], trace.slots)).tolist(),
        "key_prices": as_given(trace, prices[:, changes]).tolist(),
        **route_evidence(trace.scenario),
    }
    infeasible = claim == "infeasible"
    dual = dual_value(trace, edges, prices, by_class, infeasible=infeasible)
    return draft_certificate("hindsight", trace, dual, evidence, infeasible=infeasible)


def as_given(trace: Trace, prices: FloatArray) -> FloatArray:
    """Prices by [link, time], laid out like the trace's supply: by time, and then by any link."""
    return prices.T if trace.scenario.is_network else prices[0]


def tidy(prices: FloatArray, digits: int) -> FloatArray:
    """Round to significant digits, so that prices which differ by noise alone merge."""
    kept = prices > max(float(prices.max()) * 10.0 ** -(digits + 2), 1e-200)
    scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.where(kept, prices, 1.0))))
    return np.where(kept, np.round(prices * scale) / scale, 0.0)


def held_prices(certificate: Certificate) -> tuple[IntArray, FloatArray]:
    """The edges of the segments, and p by [link, segment], from a solver's certificate."""
    lengths = certificate.array("price_slots", None).astype(np.int64)
    prices = certificate.array("key_prices", None).reshape(len(lengths), -1).T
    return np.append(0, lengths.cumsum()), prices


def sending_costs(table: ClassTable, network: Network, c: int, prices: FloatArray) -> FloatArray:
    """By slot, the least of nu_m + p k_m over modes and every route."""
    least = key_costs(network, c, False, prices)
    if table.aes_bits[c] > 0:
        least = np.minimum(least, key_costs(network, c, True, prices) + table.aes_penalty[c])
    return least


def message_values(
    table: ClassTable,
    network: Network,
    c: int,
    prices: FloatArray,
    multiplier: float,
    held: IntArray | int = 1,
) -> FloatArray:
    """b_c(t): the least that a message of slot t can cost, at prices `held` for so many slots."""
    sending = sending_costs(table, network, c, prices).repeat(held)
    kept = _cheapest_fates(sending, float(table.delay_weight[c]), int(table.horizon[c]))
    return np.asarray(np.minimum(kept, table.drop_weight[c] + multiplier))


def value_on(trace: Trace, certificate: Certificate) -> DualValue:
    """What a certificate's prices are worth on another run of the same length."""
    multipliers = certificate.array("quota_multipliers", None)
    infeasible = certificate.claim == "infeasible"
    return dual_value(trace, *held_prices(certificate), multipliers, infeasible=infeasible)


def dual_value(
    trace: Trace, edges: IntArray, prices: FloatArray, multipliers: FloatArray, *, infeasible: bool
) -> DualValue:
    """The bound per slot; or, for a claim of infeasibility, the run's total with no costs."""
    table, network = trace.scenario.table, trace.scenario.first_network
    if infeasible:
        table = without_costs(table)
    worth = allowed = 0.0
    for c in np.flatnonzero(table.drop_weight + multipliers).tolist():
        arrivals = trace.arrivals[:, c].astype(np.float64)
        values = message_values(table, network, c, prices, multipliers[c], np.diff(edges))
        worth += float((arrivals * values).sum())
        allowed += float(multipliers[c] * arrivals.sum()) * (1 - table.quota[c])
    # Key is worth its price when it comes, and a full store gains from every rise.
    supplied_bits = np.add.reduceat(trace.link_supply_bits, edges[:-1]).T
    key = float((supplied_bits * prices).sum() + network.initial_bits @ prices[:, 0])
    key += float((trace.store_limit_bits()[edges[1:-1] - 1].T * np.diff(prices).clip(min=0)).sum())
    scale = worth + key + float(multipliers @ trace.arrivals.sum(axis=0, dtype=np.float64))
    per = 1 if infeasible else trace.slots
    return DualValue(float(worth - allowed - key) / per, float(scale) / per)


@kernel
def _cheapest_fates(sending: FloatArray, wait: float, horizon: int) -> FloatArray:
    """Backwards through the run, with a queue of the slots that may yet be the best to send in."""
    slots = len(sending)
    fates, candidates, far, near = np.empty(slots), np.empty(slots, np.int64), 0, 0
    for t in range(slots - 1, -1, -1):
        if near > far and candidates[far] > t + horizon:
            far += 1
        fates[t] = wait * (slots - 1 - t) if t + horizon >= slots else np.inf
        if near > far:
            fates[t] = min(fates[t], wait * (candidates[far] - t) + sending[candidates[far]])
        while near > far:
            later = candidates[near - 1]
            if sending[later] + wait * (later - t) < sending[t]:
                break
            near -= 1
        candidates[near] = t
        near += 1
    return fates
