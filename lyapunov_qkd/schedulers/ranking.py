"""Sorting indices in place, for compiled code that may not allocate."""

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import inlined


@inlined
def rank_descending(order: IntArray, keys: FloatArray, length: int, stable: bool = False) -> None:
    """Sort the first `length` indices of `order` by falling key. Ties go to the lower index.

    This is Shell's method, since plain insertion takes quadratic time over hundreds of classes.
    With `stable` it is plain insertion, for an order that is nearly right: ties keep their places.
    """
    gap = 1
    while not stable and 9 * gap < length:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, length):
            index, j = order[i], i
            while j >= gap:
                earlier = order[j - gap]
                wins_tie = not stable and index < earlier
                if not (keys[earlier] < keys[index] or (keys[earlier] == keys[index] and wins_tie)):
                    break
                order[j] = earlier
                j -= gap
            order[j] = index
        gap //= 3
