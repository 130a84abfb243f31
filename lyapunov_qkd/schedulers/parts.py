"""Steps that several schedulers share."""

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.engine.jit import inlined
from lyapunov_qkd.engine.slot import Slot


@inlined
def pay_for(
    slot: Slot, c: int, wanted: int, bits_each: int, budget: int, noncritical_budget: int
) -> tuple[int, int, int]:
    """How many of `wanted` messages of class c can be paid for, and the two budgets after that."""
    limit = budget if slot.critical[c] else min(budget, noncritical_budget)
    if wanted * bits_each > limit:
        wanted = limit // bits_each if limit >= bits_each else 0
    bits = wanted * bits_each
    return wanted, budget - bits, noncritical_budget - (0 if slot.critical[c] else bits)


@inlined
def sort_descending(order: IntArray, keys: FloatArray, length: int) -> None:
    """Sort the first `length` indices of `order` by their keys; ties keep their places."""
    for i in range(1, length):
        index, j = order[i], i
        while j > 0 and keys[order[j - 1]] < keys[index]:
            order[j] = order[j - 1]
            j -= 1
        order[j] = index


@inlined
def rank_descending(order: IntArray, keys: FloatArray, length: int) -> None:
    """The same for indices in no useful order, with ties going to the lower index.

    Shell's method, since plain insertion takes quadratic time over hundreds of classes.
    """
    gap = 1
    while 9 * gap < length:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, length):
            index, j = order[i], i
            while j >= gap and (keys[order[j - gap]], index) < (keys[index], order[j - gap]):
                order[j] = order[j - gap]
                j -= gap
            order[j] = index
        gap //= 3
