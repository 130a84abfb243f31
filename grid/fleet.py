"""The DERs: one per terminal, each with a bus, a kind and a rating.

Power is positive into the feeder. PV and wind give between nothing and what the weather allows.
Storage and flexible load move a rating either way, the load about its part of the base case.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from grid.feeders.model import Nodes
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
    """Arrays by terminal. `bus` indexes the feeder's bus names, and `kind` indexes `KINDS`.

    A table may list a DER's phases, such as "A" or "BC", and its energy. Without them it is spread
    over the phases of its bus, and has the energy that `spec` gives its kind.
    """

    spec: FleetSpec
    bus: IntArray
    kind: IntArray
    cluster: IntArray
    rating_kw: FloatArray
    listed_phases: tuple[str, ...] = ()
    listed_kwh: FloatArray | None = None

    def __len__(self) -> int:
        return len(self.bus)

    @cached_property
    def phases(self) -> tuple[str, ...]:
        """Empty for a DER that is spread over the phases of its bus."""
        return self.listed_phases or ("",) * len(self)

    @property
    def energy_kwh(self) -> FloatArray:
        """What each DER can store or shift; zero for PV and wind."""
        stores = [self.kind == STORAGE, self.kind == LOAD]
        usual: FloatArray = self.rating_kw * np.select(
            stores, [self.spec.storage_hours, self.spec.load_hours]
        )
        if self.listed_kwh is None:
            return usual
        return np.where((usual > 0) & (self.listed_kwh > 0), self.listed_kwh, usual)

    @property
    def lowest_kw(self) -> FloatArray:
        return np.asarray(self.rating_kw * LOWEST[self.kind])

    @property
    def schedule_kw(self) -> FloatArray:
        """The middle of each DER's range, in mean weather at noon."""
        return np.asarray(self.lowest_kw + self.rating_kw * REGULATION[self.kind])

    @property
    def regulation_kw(self) -> float:
        """How far the fleet can move either way from its schedule, in mean weather at noon."""
        return float(self.rating_kw @ REGULATION[self.kind])

    @property
    def direction(self) -> ComplexArray:
        """P + jQ for each kW of a DER's output. Flexible load has no inverter."""
        absorbed = math.tan(math.acos(self.spec.power_factor))
        return np.where(self.kind == LOAD, 1.0, 1.0 - 1j * absorbed).astype(np.complex128)

    def sites(self) -> tuple[IntArray, IntArray]:
        """One terminal for each distinct bus, kind and phases, and which of those each shares."""
        _, phases = np.unique(self.phases, return_inverse=True)
        label = (self.bus * len(KINDS) + self.kind) * len(self) + phases
        _, first, shared = np.unique(label, return_index=True, return_inverse=True)
        return first, shared

    def by_site(self, values: Any) -> FloatArray:
        """The terminals' values, which are on the last axis, summed over each site."""
        return np.asarray(values @ self._site_totals)

    @cached_property
    def _site_totals(self) -> Any:
        return totals(self.sites()[1]).T

    def sources(self, nodes: Nodes) -> Any:
        """The sparse matrix of P + jQ at each node, for each kW of each site's output."""
        first, _ = self.sites()
        served = [nodes.serving(self.bus[i], self.phases[i]) for i in first]
        counts = np.array([len(own) for own in served])
        shares = np.repeat(self.direction[first] / counts, counts)
        columns = shares, np.concatenate(served), np.append(0, counts.cumsum())
        return sparse.csc_array(columns, (len(nodes.bus), len(first)))


def totals(label: IntArray) -> Any:
    """The sparse matrix that sums a vector over each distinct label."""
    _, row = np.unique(label, return_inverse=True)
    return sparse.csr_array((np.ones(len(label)), (row, np.arange(len(label)))))
