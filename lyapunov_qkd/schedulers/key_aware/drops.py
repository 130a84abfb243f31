"""Active drops of messages that will probably time out.

Phi_c = 1 in a slot where class c has a token and key for one message. The sum of E[Phi_c] over
the next H slots is estimated by its sum over the last H.
"""

from lyapunov_qkd.arrays import BoolArray, IntArray
from lyapunov_qkd.jit import inlined


@inlined
def serviceable(tokens: float, bits_each: int, regular_bits: int, reserve_bits: int) -> bool:
    """Phi. `reserve_bits` is what the class may draw: 0 unless it is critical."""
    return tokens >= 1 and max(regular_bits, reserve_bits) >= bits_each


@inlined
def remember(
    c: int, phi: bool, window: IntArray, past: BoolArray, oldest: IntArray, chances: IntArray
) -> None:
    """Put Phi in row c of the ring `past`; `chances[c]` is the sum of its last `window[c]`."""
    chances[c] += int(phi) - int(past[c, oldest[c]])
    past[c, oldest[c]] = phi
    oldest[c] = oldest[c] + 1 if oldest[c] + 1 < window[c] else 0


@inlined
def hopeless(due: int, chances: int, margin: float) -> int:
    """How many of the messages due within H slots to drop, so that chances >= margin * the rest."""
    return due - int(chances / margin) if chances < margin * due else 0
