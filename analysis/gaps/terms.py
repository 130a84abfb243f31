"""One run's cost less its hindsight bound, as the exact sum of terms that are never negative.

With the bound's key prices p(t), and b_c(t) the least that a message can cost at those prices:

    each message    its own cost + p k at the slot it was sent, less b_c(t)
    overflow        p(t) overflow(t)
    not_full        (p(t+1) - p(t))^+ (K_max - K(t+1))
    unspent         (p(t) - p(t+1))^+ K(t+1), with p(T) = 0
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.history import History, Outcome
from lyapunov_qkd.simulator import Run
from oracle.hindsight.prices import message_values

STORE_TERMS = "overflow", "not_full", "unspent"


class Term(NamedTuple):
    """`amounts` of cost, settled in `slots`. For a message's term `owner` is its class."""

    owner: str | None
    cause: str  # an `Outcome` in lower case, or one of `STORE_TERMS`
    slots: IntArray
    amounts: FloatArray
    timing: float = 0.0  # of the total, what remains with the best mode for the slot of sending


def terms_of(run: Run, prices: FloatArray) -> Iterator[Term]:
    history, slots = run.history, np.arange(run.slots)
    for c in range(len(run.classes)):
        yield from _message_terms(history, c, prices)
    kept = np.append(history.store_bits[1:], run.keys.final_bits)
    overflow = history.store_bits + history.trace.supply_bits - history.spent_bits - kept
    rise, room = np.diff(prices, append=0.0), run.scenario.keys.capacity_bits - kept
    amounts = prices * overflow, rise.clip(min=0) * room, (-rise).clip(min=0) * kept
    for cause, amount in zip(STORE_TERMS, amounts, strict=True):
        yield Term(None, cause, slots, amount)


def _message_terms(history: History, c: int, prices: FloatArray) -> Iterator[Term]:
    table, last = history.trace.scenario.table, len(prices) - 1
    name, least = table.names[c], message_values(table, c, prices, 0.0)
    arrived, left, outcome, count = _groups(history, c)
    aes = table.aes_penalty[c] + table.aes_bits[c] * prices if table.aes_bits[c] else np.inf
    lost = table.drop_weight[c]
    # By `Outcome`, the cost of leaving in each slot.
    leaving = np.broadcast_arrays(table.otp_bits[c] * prices, aes, lost, lost, lost, 0.0)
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
