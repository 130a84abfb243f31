"""Paying for messages out of a slot's two key budgets."""

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.jit import inlined


@inlined
def pay_for(
    slot: Slot, c: int, wanted: int, bits_each: int, budget: int, noncritical_budget: int
) -> tuple[int, int, int]:
    """How many of `wanted` messages of class c can be paid for, and the two budgets after that."""
    critical = slot.is_critical(c)
    limit = budget if critical else min(budget, noncritical_budget)
    if wanted * bits_each > limit:
        wanted = limit // bits_each if limit >= bits_each else 0
    bits = wanted * bits_each
    return wanted, budget - bits, noncritical_budget - (0 if critical else bits)
