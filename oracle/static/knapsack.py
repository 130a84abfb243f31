"""The most valuable plan of whole messages that a slot's key pays for, by dynamic programming.

`worth` and `units` have a row for OTP and a row for AES, and a column per class. Key is counted in
units that every key cost is a multiple of. The solver and the scheduler share these steps, so the
same state gets the same plan in both.
"""

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.errors import TooLargeError
from lyapunov_qkd.jit import inlined, kernel
from lyapunov_qkd.scenario.model import ClassTable
from oracle.states.slot_states import SlotStates, key_unit_bits

Modes = NDArray[np.int8]
_MOST_CELLS = 200_000_000
_UNSENT = -1


class Knapsack:
    """Work space for any state with at most `most` arrivals and `most_bits` of key."""

    def __init__(self, table: ClassTable, most: IntArray, most_bits: int) -> None:
        self.unit_bits = key_unit_bits(table)
        aes_bits = np.where(table.aes_bits > 0, table.aes_bits, table.otp_bits)
        self.units = np.array([table.otp_bits, aes_bits]) // self.unit_bits
        budget = min(most_bits // self.unit_bits, int(most @ self.units.max(axis=0)))
        self.most = np.minimum(most, budget // self.units.min(axis=0))
        messages = int(self.most.sum())
        if (messages + 8) * (budget + 1) > _MOST_CELLS:
            raise TooLargeError(
                f"the static oracle would weigh {messages:,} messages against {budget:,} steps of "
                f"{self.unit_bits} key bits in one slot; round the key costs to a larger common "
                "multiple, or use the fluid or the hindsight bound"
            )
        self.best = np.zeros(budget + 1)
        self.modes = np.zeros((messages, budget + 1), np.int8)

    def plans(self, worth: FloatArray, states: SlotStates) -> IntArray:
        """Messages sent, by state, mode and class."""
        counts = np.minimum(states.arrivals, self.most)
        budgets = np.minimum(states.supply_bits // self.unit_bits, len(self.best) - 1)
        return _plans(worth, self.units, counts, budgets, self.best, self.modes)


@inlined
def take_all(
    worth: FloatArray, units: IntArray, counts: IntArray, budget: int, plan: IntArray
) -> bool:
    """Plan every message that is worth sending, in its best mode. True if that can be paid for."""
    for c in range(len(counts)):
        mode = 1 if worth[1, c] > worth[0, c] else 0
        plan[mode, c], plan[1 - mode, c] = counts[c] if worth[mode, c] > 0 else 0, 0
        budget -= plan[mode, c] * units[mode, c]
    return budget >= 0


@inlined
def fill(
    worth: FloatArray, units: IntArray, counts: IntArray, most: int, best: FloatArray, modes: Modes
) -> None:
    """Note each message's best mode for every budget up to `most`."""
    for budget in range(most + 1):
        best[budget] = 0.0
    message = 0
    for c in range(len(counts)):
        for _ in range(counts[c]):
            for budget in range(most, -1, -1):
                chosen = _UNSENT
                for mode in range(2):
                    if units[mode, c] <= budget and worth[mode, c] > 0:
                        value = best[budget - units[mode, c]] + worth[mode, c]
                        if value > best[budget]:
                            best[budget], chosen = value, mode
                modes[message, budget] = chosen
            message += 1


@inlined
def read_plan(units: IntArray, counts: IntArray, budget: int, modes: Modes, plan: IntArray) -> None:
    message = 0
    for c in range(len(counts)):
        message += counts[c]
    for c in range(len(counts) - 1, -1, -1):
        plan[0, c] = plan[1, c] = 0
        for _ in range(counts[c]):
            message -= 1
            mode = modes[message, budget]
            if mode != _UNSENT:
                plan[mode, c] += 1
                budget -= units[mode, c]


@kernel
def _plans(
    worth: FloatArray,
    units: IntArray,
    counts: IntArray,
    budgets: IntArray,
    best: FloatArray,
    modes: Modes,
) -> IntArray:
    """Backwards, so that one table serves all the states that differ only by a smaller G."""
    plans = np.zeros((len(budgets), 2, counts.shape[1]), np.int64)
    filled = -1
    for state in range(len(budgets) - 1, -1, -1):
        own, budget = counts[state], budgets[state]
        if take_all(worth, units, own, budget, plans[state]):
            continue
        if filled < 0 or budget > budgets[filled] or (own != counts[filled]).any():
            fill(worth, units, own, budget, best, modes)
            filled = state
        read_plan(units, own, budget, modes, plans[state])
    return plans
