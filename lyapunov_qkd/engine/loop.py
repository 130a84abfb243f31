"""The slot loop: the only code that changes queues, ages and the key store.

One slot is `open_slot`, the scheduler's `send`, `serve`, `show_arrivals`, the scheduler's
`admit`, and `close_slot`. `run_slots` chains them for a compiled scheduler, and Python calls the
same steps for a plain one. `e` is a view of the block that `state.py` builds. A step that finds
an illegal decision changes nothing and returns the broken rule.

Work per slot grows with the classes and not with the messages: a queue holds batches, and each
batch is pushed once and popped once.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.engine.jit import inlined
from lyapunov_qkd.engine.views import call_address

LEGAL, NEGATIVE, OVER_QUEUE, NO_AES, OVER_BUDGET, OVER_NONCRITICAL, OVER_ARRIVALS = range(7)
# Layers of `e.history`.
QUEUE, SENT_OTP, SENT_AES, DROPPED, EXPIRED, REFUSED = range(6)


@inlined
def open_slot(e: Any, fresh_bits: int) -> None:
    e.fresh_bits = fresh_bits
    e.budget_bits = e.store_bits + fresh_bits
    e.noncritical_budget_bits = max(0, e.store_bits - e.reserve_bits)


@inlined
def _check_service(e: Any) -> int:
    spent = noncritical_spent = 0
    for c in range(len(e.queue)):
        otp, aes, drop, waiting = e.send_otp[c], e.send_aes[c], e.drop[c], e.queue[c]
        if otp | aes | drop == 0:
            continue
        e.culprit = c
        if otp | aes | drop < 0:
            return NEGATIVE
        if otp > waiting or aes > waiting - otp or drop > waiting - otp - aes:
            return OVER_QUEUE
        if aes and not e.aes_bits[c]:
            return NO_AES
        bits = otp * e.otp_bits[c] + aes * e.aes_bits[c]
        spent += bits
        noncritical_spent += 0 if e.critical[c] else bits
        if spent > e.budget_bits:
            return OVER_BUDGET
        if noncritical_spent > e.noncritical_budget_bits:
            return OVER_NONCRITICAL
    e.spending_bits = spent
    return LEGAL


@inlined
def _depart(e: Any, c: int, sent: int, dropped: int) -> int:
    """Take messages off the head of a queue, noting the delays. Returns how many expire."""
    start, mask, head, left = e._ring_start[c], e._ring_mask[c], e._head[c], e._left[c]
    sent_up_to, gone_up_to = left + sent, left + sent + dropped
    admitted, t, expired = left + e.queue[c], e.t, 0
    while left < admitted:
        # Unsigned indices spare the test for counting from the end.
        batch = np.uint64(start + (head & mask))
        age, end = t - e._batch_slot[batch], e._batch_end[batch]
        e.delay_counts[np.uint64(start + age - 1)] += max(0, min(end, sent_up_to) - left)
        if end > gone_up_to:
            if age < e.horizon[c]:
                left = gone_up_to
                break
            expired = end - gone_up_to
            gone_up_to = end
        left = end
        head += 1
    e._head[c], e._left[c], e.queue[c] = head, left, admitted - left
    return int(expired)


@inlined
def serve(e: Any) -> int:
    """Send, drop and expire messages, and update the store."""
    broken = _check_service(e)
    if broken:
        return broken
    for c in range(len(e.queue)):
        otp, aes, drop, waiting = e.send_otp[c], e.send_aes[c], e.drop[c], e.queue[c]
        e.served[c] = otp + aes
        if waiting == 0:
            continue
        expired = _depart(e, c, otp + aes, drop)
        e.total_waiting[c] += waiting
        e.send_otp[c] = 0
        if aes | drop | expired:
            e.total_aes[c] += aes
            e.total_dropped[c] += drop
            e.total_expired[c] += expired
            e.send_aes[c] = e.drop[c] = 0
        if e.recording:
            for layer, count in enumerate((waiting, otp, aes, drop, expired)):
                e.history[layer, e.t, c] = count
    if e.recording:
        e.store_history[e.t] = e.store_bits
        for c in range(len(e.queue)):
            e.virtual_history[e.t, c] = e.virtual_queue[c]
    kept = e.budget_bits - e.spending_bits
    e.total_store_bits += e.store_bits
    e.store_bits = min(kept, e.capacity_bits)
    e.total_generated_bits += e.fresh_bits
    e.total_spent_bits += e.spending_bits
    e.total_overflow_bits += kept - e.store_bits
    return LEGAL


@inlined
def show_arrivals(e: Any, arrivals: NDArray[np.int32], row: int) -> None:
    for c in range(len(e.queue)):
        count, debt = arrivals[np.uint64(row), c], e.virtual_queue[c]
        e.arrivals[c] = count
        e.total_virtual[c] += debt
        e.virtual_queue[c] = max(0.0, debt + e.quota[c] * count - e.served[c])


@inlined
def close_slot(e: Any) -> int:
    """Queue the arrivals that were not refused."""
    for c in range(len(e.queue)):
        if np.uint64(e.refuse[c]) > np.uint64(e.arrivals[c]):  # a negative count wraps round
            e.culprit = c
            return OVER_ARRIVALS
    for c in range(len(e.queue)):
        arrived, refused = e.arrivals[c], e.refuse[c]
        if arrived == 0:
            continue
        e.total_arrived[c] += arrived
        if refused:
            e.total_refused[c] += refused
            e.refuse[c] = 0
            if e.recording:
                e.history[REFUSED, e.t, c] = refused
        if arrived > refused:
            e.queue[c] += arrived - refused
            batch = np.uint64(e._ring_start[c] + (e._tail[c] & e._ring_mask[c]))
            e._batch_slot[batch], e._batch_end[batch] = e.t, e._left[c] + e.queue[c]
            e._tail[c] += 1
    if e.recording:
        for gauge in range(len(e.gauges)):
            e.gauge_history[e.t, gauge] = e.gauges[gauge]
    e.t += 1
    return LEGAL


@inlined
def call_scheduler(e: Any, method: int) -> None:
    if method:
        call_address(method, e.scheduler_address, e.slot_address)


@inlined
def run_slots(e: Any, arrivals: NDArray[np.int32], supply_bits: IntArray, stop: int) -> int:
    """Run a compiled scheduler from slot `e.t` up to `stop`."""
    for t in range(e.t, stop):
        open_slot(e, supply_bits[np.uint64(t)])
        call_scheduler(e, e.send_address)
        broken = serve(e)
        if broken:
            return broken
        show_arrivals(e, arrivals, t)
        call_scheduler(e, e.admit_address)
        broken = close_slot(e)
        if broken:
            return broken
    return LEGAL
