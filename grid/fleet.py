"""The DERs: one per terminal, each with a bus, a kind and a rating.

Power is positive into the feeder. PV and wind give between nothing and what the weather allows.
Storage and flexible load move a rating either way, the load about its part of the base case.
"""

import math
from dataclasses import dataclass

import numpy as np

from grid.feeders.solving import ComplexArray
from lyapunov_qkd.arrays import FloatArray, IntArray, read_only
from lyapunov_qkd.scenario.grid import FleetSpec

KINDS = ("storage", "pv", "load", "wind")
STORAGE, PV, LOAD, WIND = range(len(KINDS))

# By kind, as shares of the rating.
LOWEST = read_only(np.array([-1.0, 0.0, -1.0, 0.0]))
MEAN_HIGHEST = read_only(np.array([1.0, 0.8, 1.0, 0.75]))
REGULATION = read_only((MEAN_HIGHEST - LOWEST) / 2)


@dataclass(frozen=True, eq=False)
class Fleet:
    """Arrays by terminal. `bus` indexes the feeder's bus names, and `kind` indexes `KINDS`."""

    spec: FleetSpec
    bus: IntArray
    kind: IntArray
    cluster: IntArray
    rating_kw: FloatArray

    def __len__(self) -> int:
        return len(self.bus)

    @property
    def lowest_kw(self) -> FloatArray:
        return np.asarray(self.rating_kw * LOWEST[self.kind])

    @property
    def schedule_kw(self) -> FloatArray:
        """The middle of each DER's range in mean weather: what a reference of zero asks for."""
        return np.asarray(self.lowest_kw + self.rating_kw * REGULATION[self.kind])

    @property
    def regulation_kw(self) -> float:
        """How far the fleet can move either way from its schedule, in mean weather."""
        return float(self.rating_kw @ REGULATION[self.kind])

    @property
    def direction(self) -> ComplexArray:
        """P + jQ for each kW of a DER's output. Flexible load has no inverter."""
        absorbed = math.tan(math.acos(self.spec.power_factor))
        return np.where(self.kind == LOAD, 1.0, 1.0 - 1j * absorbed).astype(np.complex128)

    def sites(self) -> tuple[IntArray, IntArray]:
        """One terminal for each distinct bus and kind, and which of those each terminal shares."""
        _, first, shared = np.unique(
            self.bus * len(KINDS) + self.kind, return_index=True, return_inverse=True
        )
        return first, shared

    def by_site(self, values: FloatArray) -> FloatArray:
        """The terminals' values, summed over each site."""
        return np.bincount(self.sites()[1], values).astype(np.float64)
