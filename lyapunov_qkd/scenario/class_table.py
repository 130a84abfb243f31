"""The message classes as arrays, and the cost J that follows from their weights."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.errors import InputError


@dataclass(frozen=True, eq=False)
class ClassTable:
    """The classes as arrays: the one source of costs for the simulator and every oracle."""

    names: tuple[str, ...]
    critical: BoolArray
    horizon: IntArray
    otp_bits: IntArray  # in whole keys; `Network` has the costs on links whose key sizes differ
    aes_bits: IntArray  # after session merging; 0 where the class has no AES mode
    aes_penalty: FloatArray
    delay_weight: FloatArray
    drop_weight: FloatArray
    quota: FloatArray

    def __len__(self) -> int:
        return len(self.names)

    @property
    def cheapest_bits(self) -> IntArray:
        return np.where(self.aes_bits > 0, self.aes_bits, self.otp_bits)

    def priced(self, multipliers: FloatArray) -> "ClassTable":
        """With the quotas' multipliers y added to the drop weights."""
        return replace(self, drop_weight=self.drop_weight + multipliers)

    def cost_parts(
        self, waiting: ArrayLike, discarded: ArrayLike, sent_aes: ArrayLike
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """lambda Q, mu D and nu S^AES, each summed over the classes on the last axis."""
        return (
            np.matmul(waiting, self.delay_weight),
            np.matmul(discarded, self.drop_weight),
            np.matmul(sent_aes, self.aes_penalty),
        )

    @property
    def dearest(self) -> FloatArray:
        """The most that a message can cost."""
        leaving = np.maximum(self.drop_weight, self.aes_penalty)
        return np.asarray(leaving + self.delay_weight * self.horizon)

    def cost(self, waiting: ArrayLike, discarded: ArrayLike, sent_aes: ArrayLike) -> FloatArray:
        """The sum of `cost_parts`, whose mean per slot is J."""
        delay, discards, aes = self.cost_parts(waiting, discarded, sent_aes)
        return delay + discards + aes

    def index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"no class is named {name!r}; choose from {', '.join(self.names)}")
        return self.names.index(name)
