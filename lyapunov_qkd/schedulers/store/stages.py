"""The stages of a `regimes` supply, and how long each lasts.

A cycle has three stages of uniform length: normal up to the degradation, degraded, and outage.
The supply is then normal again until the cycle ends.
"""

from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.supply import REGIMES, Regimes

BEFORE, DEGRADED, OUTAGE, AFTER = range(STAGES := 4)


class Stages(NamedTuple):
    """By stage, in one unit of time. Stages count on through later cycles, three to each."""

    least: FloatArray
    most: FloatArray
    bits: FloatArray  # the mean key in a unit of time
    cycle: float

    @classmethod
    def of(cls, supply: Regimes, unit_s: float) -> "Stages":
        least, most = np.array(supply.ranges_s).T / unit_s
        bits = np.array([supply.rate_in(regime) for regime in REGIMES]) * unit_s
        return cls(least, most, bits, supply.cycle_s / unit_s)

    def survival(self, stage: IntArray | int, age: FloatArray) -> FloatArray:
        """The chance that a stage lasts `age` or longer."""
        least, most = self.least[stage % 3], self.most[stage % 3]
        falling = (most - age).clip(min=0) / np.where(most > least, most - least, 1.0)
        return np.where(age <= least, 1.0, falling)


def hazard(before: FloatArray, after: FloatArray) -> FloatArray:
    """The chance that a stage ends in a step, from its survival before and after. If it is overdue
    it ends."""
    return np.asarray(1 - np.divide(after, before, out=np.zeros_like(after), where=before > 0))
