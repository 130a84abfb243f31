"""The hindsight bound from key prices p(t) >= 0 and quota multipliers y >= 0.

A message of class c that arrives in slot t costs at least b_c(t), the least of: mu + y, if lost;
lambda d + nu_m + k_m p(t + d), if sent in mode m at age d; and lambda (T - 1 - t), if it can still
be waiting when the run ends. Then T J is at least

    sum A_c(t) [b_c(t) - y (1 - theta)] - sum p(t) G(t) - p(0) K(0) - K_max sum (p(t+1) - p(t))^+

With a key lifetime, the most that K(t+1) can be takes the place of K_max. On a network each link
has its prices: k_m p is the sum over a route, the least is over every route too, and the last
three terms are summed over the links.
"""

from fractions import Fraction

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.scenario.trace import Trace, make_trace
from oracle.checkers import allowed_share, by_link, least_to_send, table_for
from oracle.checkers.rounding import sum_at_least, sum_at_most
from oracle.results.certificate import BadEvidenceError, Certificate


def prove(certificate: Certificate, subject: Scenario | Trace) -> Fraction:
    if isinstance(subject, Trace):
        trace = subject
    elif certificate.seed is None or certificate.seed < 0:
        raise BadEvidenceError("the certificate names no seed; check it against its own trace")
    else:
        trace = make_trace(subject, certificate.seed)
    table, network = table_for(certificate, trace.scenario), trace.scenario.first_network
    lengths = certificate.array("price_slots", None)
    if lengths.ndim != 1 or (lengths % 1).any() or lengths.sum() != trace.slots:
        raise BadEvidenceError(
            f"price_slots must be whole numbers that add up to {trace.slots} slots"
        )
    prices = certificate.array("key_prices", lengths.shape + by_link(trace.scenario))[lengths > 0]
    held = lengths[lengths > 0].astype(np.int64)
    prices, starts = prices.reshape(len(held), len(network)), held.cumsum() - held
    multipliers = certificate.array("quota_multipliers", (len(table),))
    if multipliers.any() and certificate.evidence.get("quotas") is not True:
        raise BadEvidenceError("a bound that does not assume the quotas can have no multipliers")

    supplied_bits = np.add.reduceat(trace.link_supply_bits, starts, dtype=np.int64)
    rises = np.diff(prices, axis=0).clip(min=0)
    total = -sum_at_most((prices * supplied_bits).ravel().tolist(), 2)
    total -= sum(Fraction(p) * int(k) for p, k in zip(prices[0], network.initial_bits, strict=True))
    total -= sum_at_most((rises * trace.store_limit_bits()[starts[1:] - 1]).ravel().tolist(), 3)
    relays = len(network.nodes) - 2
    for c in np.flatnonzero(table.drop_weight + multipliers).tolist():
        arrivals = trace.arrivals[:, c]
        sent = least_to_send(trace.scenario, c, prices.T, table.aes_penalty[c]).repeat(held)
        costs = arrivals * message_values(table, c, sent, multipliers[c])
        # One more for each further hop of a route, and for each doubling of the ages.
        roundings = 5 + relays + int(table.horizon[c]).bit_length()
        total += sum_at_least(costs[costs > 0].tolist(), roundings)
        arrived = int(arrivals.sum(dtype=np.int64))
        total -= Fraction(multipliers[c]) * allowed_share(table, c) * arrived
    return total if certificate.claim == "infeasible" else total / trace.slots


def message_values(table: ClassTable, c: int, sent: FloatArray, multiplier: float) -> FloatArray:
    """b_c(t) from the cost of sending in each slot, by sums and minima of numbers >= 0."""
    slots, wait, horizon = len(sent), table.delay_weight[c], int(table.horizon[c])
    best, ages = np.append(sent[1:] + wait, np.inf), 1
    while ages < min(horizon, slots):  # `best` covers ages 1 to `ages`, which doubles
        step = min(ages, min(horizon, slots) - ages)
        best[:-step] = np.minimum(best[:-step], best[step:] + wait * step)
        ages += step
    best[-ages:] = np.minimum(best[-ages:], wait * np.arange(ages)[::-1])
    return np.asarray(np.minimum(best, table.drop_weight[c] + multiplier))
