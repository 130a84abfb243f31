"""The uses of key, and what a bit earns in each.

A class has two. Use 2 c sends a message of class c in its cheapest worthwhile mode, and use 2 c + 1
upgrades it from AES to the one-time pad. A class that does best to go straight to the pad has no
upgrade: that use takes no bits, and its worth is negative.
"""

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

    def ranked_demand_bits(self, messages: FloatArray) -> FloatArray:
        """By [row, place in the ranking], the key that messages by [row, class] would take."""
        ranking = self.ranking
        return np.ascontiguousarray(messages[:, ranking // 2] * self.bits[ranking])

    def fluid_price(self, rates: FloatArray, supply_bits: float) -> float:
        """What the last bit earns if messages and key come steadily, at these rates a slot."""
        short = self.ranked_demand_bits(rates[None])[0].cumsum() > supply_bits
        return float(self.ranked_worth[short].max(initial=0.0))
