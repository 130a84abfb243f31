"""The emergency reserve R_emg, an earmarked part of the store, and preemption from it."""

from lyapunov_qkd.jit import inlined


@inlined
def reserve_target(beta: float, budget_bits: int, least_bits: int, most_bits: int) -> int:
    """R_emg(t+1) = clip(beta (K + G), R_min, R_max), in whole bits."""
    return max(least_bits, min(int(beta * budget_bits), most_bits))


@inlined
def preempt(urgent: int, bits_each: int, reserve_bits: int) -> tuple[int, int]:
    """How many urgent messages the reserve pays for, and what is then left of it."""
    count = min(urgent, reserve_bits // bits_each)
    return count, reserve_bits - count * bits_each


@inlined
def reserve_floor(scale: float, busy_slot_bits: float, most_bits: int, fixed_bits: int) -> int:
    """R_min: a multiple of the key for a busy slot of critical traffic, from R up to R_max."""
    return max(int(min(scale * busy_slot_bits, float(most_bits))), fixed_bits)
