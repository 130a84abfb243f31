"""A series as whole units per slot, with the remainder carried over."""

from dataclasses import dataclass

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.files.dates import SECOND_NS
from lyapunov_qkd.files.series import TimeSeries


@dataclass(frozen=True, eq=False)
class Replay:
    """One lap of a log: from an origin to its end, then from its first row back to the origin.

    Totals count from the origin, so their rounding error does not depend on what came before it.
    """

    time_ns: IntArray  # from the origin
    index: IntArray  # each entry's place in the series
    per_s: FloatArray | None  # None where amounts arrive at once
    before: FloatArray  # the total before each entry, and last that of the whole lap
    lap_ns: int

    @classmethod
    def of(cls, series: TimeSeries, origin_ns: int = 0) -> "Replay":
        lap_ns = series.end_ns - series.begin_ns
        holds = series.measure.holds
        cut = int(np.searchsorted(series.time_ns, origin_ns, "right" if holds else "left"))
        index = np.roll(np.arange(len(series.values)), -cut)
        time_ns = series.time_ns[index] - origin_ns
        time_ns[len(index) - cut :] += lap_ns
        if not holds:
            return cls(time_ns, index, None, _running_total(series.values[index]), lap_ns)
        index, time_ns = np.append(cut - 1, index), np.append(0, time_ns)
        per_s = series.values[index]
        amounts = per_s * (np.diff(time_ns, append=lap_ns) / SECOND_NS)
        return cls(time_ns, index, per_s, _running_total(amounts), lap_ns)

    def total_before(self, time_ns: IntArray) -> FloatArray:
        """All that arrives from the origin up to each time, that time itself left out."""
        laps, within_ns = np.divmod(time_ns, self.lap_ns)
        if self.per_s is None:
            partial = self.before[np.searchsorted(self.time_ns, within_ns, "left")]
        else:
            entry = np.searchsorted(self.time_ns, within_ns, "right") - 1
            held_s = (within_ns - self.time_ns[entry]) / SECOND_NS
            partial = self.before[entry] + self.per_s[entry] * held_s
        return np.asarray(laps * self.before[-1] + partial)

    def source_of(self, totals: FloatArray) -> IntArray:
        """The place in the series of the amount with which the total passes each of `totals`."""
        entry = np.searchsorted(self.before[1:], totals % self.before[-1], "right")
        return np.asarray(self.index[entry])


def _running_total(amounts: FloatArray) -> FloatArray:
    """Sums from zero whose error does not grow with their number.

    Multiples of a power of two add up exactly, and what they leave is too small to matter.
    """
    grain = 2.0 ** max(np.frexp(amounts.sum())[1] - 50, -1_000)
    coarse = np.floor(amounts / grain) * grain
    return np.append(0.0, np.cumsum(coarse) + np.cumsum(amounts - coarse))
