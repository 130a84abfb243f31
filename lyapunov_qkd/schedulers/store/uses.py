"""The uses of key, and what a bit earns in each.

A class has two. Use 2 c sends a message of class c in its cheapest worthwhile mode, and use 2 c + 1
upgrades it from AES to the one-time pad. A class that does best to go straight to the pad has no
upgrade: that use takes no bits, and its worth is negative.
"""

import math
from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.scenario.model import ClassTable


@inlined
def set_uses(
    bits: IntArray, worth: FloatArray, c: int, gain: float, pad: int, cipher: int, penalty: float
) -> None:
    """Fill in class c's two uses. Sending with the pad saves `gain` against a discard."""
    if 0 < cipher < pad and (gain - penalty) * pad > gain * cipher:
        bits[2 * c], worth[2 * c] = cipher, (gain - penalty) / cipher
        bits[2 * c + 1], worth[2 * c + 1] = pad - cipher, penalty / (pad - cipher)
    else:
        bits[2 * c], worth[2 * c] = pad, gain / pad
        bits[2 * c + 1], worth[2 * c + 1] = 0, -1.0


def multiplier_range(table: ClassTable) -> tuple[FloatArray, float]:
    """A `unit` by class, and `most`: multipliers run from 0 to unit (exp(most) - 1).

    The greatest lifts any class above all that have none, and keeps the order of those with one.
    """
    gain, bits = table.drop_weight - table.delay_weight, table.cheapest_bits
    worth = np.abs(gain - np.where(table.aes_bits > 0, table.aes_penalty, 0)) / bits
    worth = np.maximum(worth, np.abs(gain) / table.otp_bits)
    worth = np.maximum(worth, 1e-4 * (worth.max() or 1.0))
    return worth * bits, math.log(16 * worth.max() / worth.min())


def top_multipliers(table: ClassTable) -> FloatArray:
    unit, most = multiplier_range(table)
    return np.where(table.quota > 0, unit * math.expm1(most), 0.0)


class Uses(NamedTuple):
    """By use: the bits that a message takes, and the worth of each."""

    bits: IntArray
    worth: FloatArray

    @classmethod
    def of(cls, table: ClassTable) -> "Uses":
        """To price the quotas, add their multipliers to the table's drop weights."""
        uses = cls(np.zeros(2 * len(table), np.int64), np.zeros(2 * len(table)))
        gains = table.drop_weight - table.delay_weight
        modes = zip(gains, table.otp_bits, table.aes_bits, table.aes_penalty, strict=True)
        for c, (gain, pad, cipher, penalty) in enumerate(modes):
            set_uses(uses.bits, uses.worth, c, gain, pad, cipher, penalty)
        return uses

    @property
    def ranking(self) -> IntArray:
        """The uses that earn something, worthiest first."""
        return np.argsort(-self.worth, kind="stable")[: np.count_nonzero(self.worth > 0)]

    @property
    def ranked_worth(self) -> FloatArray:
        return self.worth[self.ranking]

    @property
    def least_worth(self) -> float:
        return float(min(self.ranked_worth, default=1.0))

    def ranked_demand_bits(self, messages: FloatArray) -> FloatArray:
        """By [row, place in the ranking], the key that messages by [row, class] would take."""
        ranking = self.ranking
        return np.ascontiguousarray(messages[:, ranking // 2] * self.bits[ranking])

    def fluid_price(self, rates: FloatArray, supply_bits: float) -> float:
        """What the last bit earns if messages and key come steadily, at these rates a slot."""
        short = self.ranked_demand_bits(rates[None])[0].cumsum() > supply_bits
        return float(self.ranked_worth[short].max(initial=0.0))
