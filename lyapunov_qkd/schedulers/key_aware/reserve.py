"""The emergency reserve R_emg, an earmarked part of the store, and preemption from it."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.scenario.supply import REGIMES, RegimeSpan


@inlined
def reserve_target(beta: float, budget_bits: int, least_bits: int, most_bits: int) -> int:
    """R_emg(t+1) = clip(beta (K + G), R_min, R_max), in whole bits."""
    return max(least_bits, min(int(beta * budget_bits), most_bits))


@inlined
def preempt(urgent: int, bits_each: int, reserve_bits: int) -> tuple[int, int]:
    """How many urgent messages the reserve pays for, and what is then left of it."""
    count = min(urgent, reserve_bits // bits_each)
    return count, reserve_bits - count * bits_each


def worsening_slots(regimes: Sequence[RegimeSpan]) -> IntArray:
    """The slots at which the supply enters a poorer regime, and then one that never comes."""
    starts = [
        after.start
        for before, after in pairwise(regimes)
        if REGIMES.index(after.regime) > REGIMES.index(before.regime)
    ]
    return np.array([*starts, np.iinfo(np.int64).max], np.int64)
