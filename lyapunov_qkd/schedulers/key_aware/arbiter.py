"""Sharing the regular key, Ktilde = max(0, K - R_emg), among the messages that hold a token.

Both arbiters take `ready[c]`, the messages with a token, add to `sent[c]`, and return the key
that is left. A class that cannot pay for a message is passed over.
"""

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import inlined


@inlined
def regular_bits(store_bits: int, reserve_bits: int) -> int:
    return max(0, store_bits - reserve_bits)


@inlined
def serve_in_order(
    order: IntArray, ready: IntArray, bits: IntArray, key_bits: int, sent: IntArray
) -> int:
    for position in range(len(order)):
        c = order[position]
        count = min(ready[c], key_bits // bits[c])
        sent[c] += count
        key_bits -= count * bits[c]
    return key_bits


@inlined
def serve_in_rounds(
    order: IntArray,
    ready: IntArray,
    bits: IntArray,
    key_bits: int,
    sent: IntArray,
    weight: FloatArray,
    deficit: FloatArray,
    turn: int,
    by_bits: bool,
) -> tuple[int, int]:
    """Deficit round robin from position `turn`; also returns the next slot's `turn`.

    A turn adds a quantum, in proportion to w_c, to the class's deficit counter. A message takes
    its key cost from the counter (DRR) or, unless `by_bits`, 1 (WRR). The first class to run out
    of key keeps its turn and its counter for the next slot.
    """
    dearest, lightest = 1, 1e300
    for position in range(len(order)):
        dearest = max(dearest, bits[order[position]] if by_bits else 1)
        lightest = min(lightest, weight[order[position]])
    interrupted, passed = -1, 0
    while passed < len(order):
        c = order[turn]
        charge = bits[c] if by_bits else 1
        passed += 1
        if sent[c] < ready[c]:
            cut_short = key_bits < bits[c]
            if not cut_short:
                if deficit[c] < charge:
                    deficit[c] += dearest * (weight[c] / lightest)
                allowed = int(min(float(ready[c] - sent[c]), deficit[c] / charge))
                count = min(allowed, key_bits // bits[c])
                sent[c] += count
                key_bits -= count * bits[c]
                deficit[c] -= count * charge
                cut_short, passed = count < allowed, 0
            if cut_short and interrupted < 0:
                interrupted = turn
        if sent[c] == ready[c]:
            deficit[c] = 0.0
        turn = turn + 1 if turn + 1 < len(order) else 0
    return key_bits, turn if interrupted < 0 else interrupted
