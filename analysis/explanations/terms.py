"""One run's cost less its hindsight bound, as the exact sum of terms that are never negative.

With the bound's key prices p(t), and b_c(t) the least that a message can cost at those prices:

    each message    its own cost + p k at the slot it was sent, less b_c(t)
    overflow        p(t) overflow(t)
    not_full        (p(t+1) - p(t))^+ (K_max - K(t+1))
    unspent         (p(t) - p(t+1))^+ K(t+1), with p(T) = 0

With a key lifetime, the most that K(t+1) can be takes the place of K_max. On a network each link
has the last three, and a message's term is taken as if it had the cheapest route of its slot:

    route           what its key cost on the route that it took, less that
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.paths import key_costs
from lyapunov_qkd.simulation.history import History, Outcome
from lyapunov_qkd.simulation.simulator import Run
from oracle.hindsight.prices import message_values

STORE_TERMS = "overflow", "not_full", "unspent"


class Term(NamedTuple):
    """`amounts` of cost, settled in `slots`. For a message's term `owner` is its class."""

    owner: str | None
    cause: str  # an `Outcome` in lower case, "route", or one of `STORE_TERMS`
    slots: IntArray
    amounts: FloatArray
    timing: float = 0.0  # of the total, what remains with the best mode for the slot of sending
    link: str | None = None  # for a store's term, on a network


def terms_of(run: Run, prices: FloatArray) -> Iterator[Term]:
    """`prices` are by slot, and on a network by slot and link."""
    history, slots, scenario = run.history, np.arange(run.slots), run.scenario
    prices = np.ascontiguousarray(prices.reshape(run.slots, -1).T)
    for c in range(len(run.classes)):
        yield from _message_terms(history, c, prices)
    kept = np.vstack([history.link_store_bits[1:], run.final_link_bits])
    overflow = history.link_store_bits + history.trace.link_supply_bits - history.link_spent_bits
    overflow, room = overflow - kept, history.trace.store_limit_bits() - kept
    for n, name in enumerate(scenario.link_names):
        rise = np.diff(prices[n], append=0.0)
        spilled = prices[n] * overflow[:, n]
        amounts = spilled, rise.clip(min=0) * room[:, n], (-rise).clip(min=0) * kept[:, n]
        for cause, amount in zip(STORE_TERMS, amounts, strict=True):
            yield Term(None, cause, slots, amount, link=name if scenario.is_network else None)


def _message_terms(history: History, c: int, prices: FloatArray) -> Iterator[Term]:
    scenario, last = history.trace.scenario, prices.shape[1] - 1
    table, network = scenario.table, scenario.network
    name, least = table.names[c], message_values(table, network, c, prices, 0.0)
    otp, aes = (key_costs(network, c, mode, prices) for mode in (False, True))
    routes = slice(*network.first_route[c : c + 2])
    if history.route_otp is not None and history.route_aes is not None and network.by_class[c][1:]:
        bits = history.route_otp[:, routes] @ network.key_use()[routes]
        bits += history.route_aes[:, routes] @ network.key_use(aes=True)[routes]
        cheapest = history.sent_otp[:, c] * otp + history.sent_aes[:, c] * aes
        detours = (bits * prices.T).sum(axis=1) - cheapest
        yield Term(name, "route", np.arange(last + 1), detours.clip(min=0))
    arrived, left, outcome, count = _groups(history, c)
    aes += table.aes_penalty[c] if table.aes_bits[c] else np.inf
    lost = table.drop_weight[c]
    # By `Outcome`, the cost of leaving in each slot.
    leaving = np.broadcast_arrays(otp, aes, lost, lost, lost, 0.0)
    for way in Outcome:
        here = outcome == way
        came, went, messages = arrived[here], left[here].clip(max=last), count[here]
        waited = table.delay_weight[c] * (went - came) - least[came]
        amounts = messages * (waited + leaving[way][went]).clip(min=0)  # but for rounding
        timing = 0.0
        if way <= Outcome.SENT_AES:
            best = np.minimum(leaving[Outcome.SENT_OTP][went], leaving[Outcome.SENT_AES][went])
            best = np.minimum(best, lost - table.delay_weight[c])
            timing = float(messages @ (waited + best).clip(min=0))
        yield Term(name, way.name.lower(), went, amounts, timing)


def _groups(history: History, c: int) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    """Messages that share a fate: the slots of arriving and leaving, the outcome, the count.

    Queues are first in, first out, so the n-th message admitted is the n-th to leave.
    """
    refused = history.refused[:, c]
    admitted = (history.trace.arrivals[:, c] - refused).cumsum(dtype=np.int64)
    ways_out = history.sent_otp, history.sent_aes, history.dropped, history.expired
    gone = np.column_stack([counts[:, c] for counts in ways_out]).cumsum(dtype=np.int64)
    ends = np.union1d(*(n[np.diff(n, prepend=0) > 0] for n in (admitted, gone)))
    left, outcome = np.divmod(np.searchsorted(gone, ends), len(ways_out))
    outcome[left == len(admitted)] = Outcome.PENDING
    turned_away = np.flatnonzero(refused)
    return (
        np.append(np.searchsorted(admitted, ends), turned_away),
        np.append(left, turned_away),
        np.append(outcome, np.full(len(turned_away), Outcome.REFUSED)),
        np.append(np.diff(ends, prepend=0), refused[turned_away]),
    )
