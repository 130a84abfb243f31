"""What non-critical classes give up when the regular key Ktilde runs low.

At or below h_down they switch to AES and m grows; at or above h_up they switch back and m
shrinks. Between the two, nothing changes.
"""

from lyapunov_qkd.jit import inlined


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
