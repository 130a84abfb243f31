"""What non-critical classes give up when the regular key Ktilde runs low.

At or below h_down they switch to AES and m grows; at or above h_up they switch back and m
shrinks. Between the two, nothing changes.
"""

import warnings

from lyapunov_qkd.errors import InputWarning
from lyapunov_qkd.jit import inlined


class StuckOnAesWarning(InputWarning):
    """The threshold for the way back from AES cannot be reached."""


def warn_if_stuck_on_aes(name: str, high_bits: float, most_bits: float, usable_bits: int) -> None:
    """`most_bits` is the regular key of a full store."""
    if usable_bits and high_bits > most_bits + 1e-12 * usable_bits:
        warnings.warn(
            f"{name} never returns from AES: that needs low_share + hysteresis_band = "
            f"{high_bits / usable_bits:.4g} of the store, and a full one leaves "
            f"{max(0.0, most_bits) / usable_bits:.4g} beside the reserve. Lower one of the two",
            StuckOnAesWarning,
            stacklevel=2,
        )


@inlined
def uses_aes(used_aes: bool, key_bits: int, low_bits: float, high_bits: float) -> bool:
    return key_bits <= low_bits or (used_aes and key_bits < high_bits)


@inlined
def next_downsampling(
    m: float,
    key_bits: int,
    low_bits: float,
    high_bits: float,
    gamma_up: float,
    gamma_down: float,
    m_max: int,
) -> float:
    """m(t+1). It is kept as a real number, so that a gamma near 1 acts slowly."""
    if key_bits <= low_bits:
        return min(float(m_max), gamma_up * m)
    if key_bits >= high_bits and m > 1:
        return max(1.0, m / gamma_down)
    return m


@inlined
def downsample(arrivals: int, factor: int, skipped: int) -> tuple[int, int]:
    """Keep every `factor`-th message. Returns how many, and the number skipped since the last."""
    seen = min(skipped, factor - 1) + arrivals
    return seen // factor, seen % factor


@inlined
def within_cap(arrivals: int, queue: int, cap: float) -> int:
    """The soft drop: how many arrivals fit under the queue cap."""
    return int(min(float(arrivals), max(0.0, cap - queue)))
