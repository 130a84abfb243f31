"""The slot loop: the only code that changes queues, ages and the key store.

A slot has the six steps of docs/background/model.md:

1. Waiting messages cost their delay: `serve` counts them.
2. Key appears in `show_key`, the scheduler's `send` decides, and `serve` sends.
3. `serve` drops what the scheduler gave up.
4. `serve` lets the messages of age tau expire.
5. `serve` updates the store.
6. Messages arrive in `show_arrivals`, the scheduler's `admit` refuses some, and `close_slot`
   queues the others.

`run_slots` chains these functions for a compiled scheduler, and Python calls the same ones for a
plain one. A function that finds an illegal decision changes nothing and returns the broken rule.

With several links, `links.py` does the key's part of steps 2 and 5.

Work per slot grows with the classes and not with the messages: a queue holds batches, and each
batch is pushed once and popped once.
"""

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.engine import links
from lyapunov_qkd.engine.rules import (
    LEGAL as LEGAL,
    OVER_ARRIVALS,
    OVER_BUDGET,
    OVER_NONCRITICAL,
    broken_count_rule,
)
from lyapunov_qkd.engine.state import Engine
from lyapunov_qkd.engine.structs import call_address
from lyapunov_qkd.jit import inlined

HISTORY_LAYERS = "queue", "sent_otp", "sent_aes", "dropped", "expired", "refused"


@inlined
def open_slot(engine: Engine, fresh_bits: int) -> None:
    """The start of step 2: G(t) appears, and sets the two budgets."""
    engine.fresh_bits = fresh_bits
    engine.budget_bits = engine.store_bits + fresh_bits
    engine.noncritical_budget_bits = max(0, engine.store_bits - engine.reserve_bits)
    engine.spending_bits = engine.noncritical_spending_bits = 0


@inlined
def show_key(engine: Engine, supply_bits: IntArray, row: int) -> None:
    """Open the slot with one row of G, which is by link."""
    if engine.is_network:
        links.open_links(engine, supply_bits, row)
    else:
        open_slot(engine, supply_bits[np.uint64(row), 0])


@inlined
def _check_service(engine: Engine) -> int:
    spent = noncritical_spent = 0
    for c in range(len(engine.queue)):
        otp, aes = engine.send_otp[c], engine.send_aes[c]
        if otp | aes | engine.drop[c] == 0:
            continue
        broken = broken_count_rule(engine, c)
        if broken:
            return broken
        bits = otp * engine.otp_bits[c] + aes * engine.aes_bits[c]
        spent += bits
        noncritical_spent += 0 if engine.critical[c] else bits
        if spent > engine.budget_bits:
            return OVER_BUDGET
        if noncritical_spent > engine.noncritical_budget_bits:
            return OVER_NONCRITICAL
    engine.spending_bits, engine.noncritical_spending_bits = spent, noncritical_spent
    return LEGAL


@inlined
def _depart(engine: Engine, c: int, sent: int, dropped: int) -> int:
    """Take messages off the head of a queue, noting the delays. Returns how many expire."""
    start, mask = engine._ring_start[c], engine._ring_mask[c]
    head, left = engine._head[c], engine._left[c]
    sent_up_to, gone_up_to = left + sent, left + sent + dropped
    admitted, t, expired = left + engine.queue[c], engine.t, 0
    while left < admitted:
        # Unsigned indices spare the test for counting from the end.
        batch = np.uint64(start + (head & mask))
        age, end = t - engine._batch_slot[batch], engine._batch_end[batch]
        engine.delay_counts[np.uint64(start + age - 1)] += max(0, min(end, sent_up_to) - left)
        if end > gone_up_to:
            if age < engine.horizon[c]:
                left = gone_up_to
                break
            expired = end - gone_up_to
            gone_up_to = end
        left = end
        head += 1
    engine._head[c], engine._left[c], engine.queue[c] = head, left, admitted - left
    return int(expired)


@inlined
def _could_pay(engine: Engine, c: int) -> bool:
    """Whether class c could have sent one more message with the pad after this slot's decision."""
    if engine.is_network:
        return links.has_paid_route(engine, c)
    unspent = engine.budget_bits - engine.spending_bits
    if not engine.critical[c]:
        unspent = min(unspent, engine.noncritical_budget_bits - engine.noncritical_spending_bits)
    return bool(unspent >= engine.otp_bits[c])


@inlined
def _update_store(engine: Engine) -> None:
    kept = engine.budget_bits - engine.spending_bits
    engine.total_store_bits += engine.store_bits
    engine.total_deficit_bits += engine.capacity_bits - engine.store_bits
    engine.store_bits = min(kept, engine.limit_bits)
    engine.total_generated_bits += engine.fresh_bits
    engine.total_spent_bits += engine.spending_bits
    engine.total_overflow_bits += kept - engine.store_bits


@inlined
def serve(engine: Engine) -> int:
    """Steps 1 to 5, once the scheduler has decided."""
    broken = links.check_routes(engine) if engine.is_network else _check_service(engine)
    if broken:
        return broken
    if engine.is_network:
        links.count_routes(engine)
    short = False
    for c in range(len(engine.queue)):
        otp, aes, drop = engine.send_otp[c], engine.send_aes[c], engine.drop[c]
        waiting = engine.queue[c]
        engine.served[c] = otp + aes
        if waiting == 0:
            continue
        engine.total_waiting[c] += waiting  # step 1
        if waiting > otp + aes and not short and not _could_pay(engine, c):
            short = True
        expired = _depart(engine, c, otp + aes, drop)  # steps 2 to 4
        engine.send_otp[c] = 0
        if aes | drop | expired:
            engine.total_aes[c] += aes
            engine.total_dropped[c] += drop
            engine.total_expired[c] += expired
            engine.send_aes[c] = engine.drop[c] = 0
        if engine.recording:
            for layer, count in enumerate((waiting, otp, aes, drop, expired)):
                engine.history[layer, engine.t, c] = count
    if engine.recording:
        for link in range(engine.links):
            engine.store_history[engine.t, link] = engine.link_store_bits[link]
        for c in range(len(engine.queue)):
            engine.virtual_history[engine.t, c] = engine.virtual_queue[c]
    if short:
        engine.total_short_slots += 1
    if engine.key_expires:  # step 5
        links.age_key(engine)
    if engine.is_network:
        links.update_stores(engine)
    else:
        _update_store(engine)
    return LEGAL


@inlined
def show_arrivals(engine: Engine, arrivals: NDArray[np.int32], row: int) -> None:
    """The start of step 6: A(t) appears, and U follows it."""
    for c in range(len(engine.queue)):
        count, debt = arrivals[np.uint64(row), c], engine.virtual_queue[c]
        engine.arrivals[c] = count
        engine.total_virtual[c] += debt
        engine.virtual_queue[c] = max(0.0, debt + engine.quota[c] * count - engine.served[c])


@inlined
def close_slot(engine: Engine) -> int:
    """The end of step 6: queue the arrivals that were not refused."""
    for c in range(len(engine.queue)):
        if np.uint64(engine.refuse[c]) > np.uint64(engine.arrivals[c]):  # or negative
            engine.culprit = c
            return OVER_ARRIVALS
    for c in range(len(engine.queue)):
        arrived, refused = engine.arrivals[c], engine.refuse[c]
        if arrived == 0:
            continue
        engine.total_arrived[c] += arrived
        if refused:
            engine.total_refused[c] += refused
            engine.refuse[c] = 0
            if engine.recording:
                engine.history[-1, engine.t, c] = refused
        if arrived > refused:
            engine.queue[c] += arrived - refused
            batch = np.uint64(engine._ring_start[c] + (engine._tail[c] & engine._ring_mask[c]))
            engine._batch_slot[batch] = engine.t
            engine._batch_end[batch] = engine._left[c] + engine.queue[c]
            engine._tail[c] += 1
    if engine.recording:
        for gauge in range(len(engine.gauges)):
            engine.gauge_history[engine.t, gauge] = engine.gauges[gauge]
    engine.t += 1
    return LEGAL


@inlined
def call_scheduler(engine: Engine, method: int) -> None:
    if method:
        call_address(method, engine.scheduler_address, engine.slot_address)


@inlined
def run_slots(engine: Engine, arrivals: NDArray[np.int32], supply_bits: IntArray) -> int:
    """Run a compiled scheduler on from slot `engine.t`, one slot for each row. G is by link."""
    for row in range(len(supply_bits)):
        show_key(engine, supply_bits, row)
        call_scheduler(engine, engine.send_address)
        broken = serve(engine)
        if broken:
            return broken
        show_arrivals(engine, arrivals, row)
        call_scheduler(engine, engine.admit_address)
        broken = close_slot(engine)
        if broken:
            return broken
    return LEGAL
