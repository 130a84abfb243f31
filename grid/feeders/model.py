"""One model of voltages and loadings, whichever program solves the feeder.

A *node* is one phase of one bus, and a balanced feeder has one node for each bus. Injections are
complex, P + jQ in kW and kvar, and positive into the feeder.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from grid.feeders.solving import ComplexArray
from lyapunov_qkd.arrays import FloatArray, IntArray

_MOST_TAP_ROUNDS = 40
_STEP_KW_PER_KV = 1.0  # small for a house at 0.2 kV, and above rounding error at 100 kV


@dataclass(frozen=True, eq=False)
class Nodes:
    """Each node's bus, in ascending order, and its phase: a letter, or empty if balanced.

    On a bus without a neutral or an earth, a DER joins two phases, and `partner` is the second.
    Elsewhere it is the node's own phase.
    """

    bus: IntArray
    phase: NDArray[np.str_]
    partner: NDArray[np.str_]

    def phases_at(self, bus: int) -> str:
        return "".join(self.phase[self.bus == bus])

    def serving(self, bus: int, phases: str) -> IntArray:
        """The nodes that share a DER on these phases of a bus, or on all if none is named."""
        here, named = np.flatnonzero(self.bus == bus), list(phases)
        chosen = here[np.isin(self.phase[here], named)] if phases else here
        between = chosen[np.isin(self.partner[chosen], named)]
        return between if len(between) else chosen

    def mean_by_bus(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.bus, values) / np.bincount(self.bus)


class Scales(NamedTuple):
    """Factors on the base case's loads, and on the output of the feeder's own PV."""

    load: float
    sun: float


UNSCALED = Scales(1.0, 1.0)


class Regulators(NamedTuple):
    """The tap changers. Each keeps its relay's voltage within half of `band_v` from `target_v`.

    Out of its band, it waits `delay_s` for the first step and `step_s` for each further one.
    """

    target_v: FloatArray
    band_v: FloatArray
    v_per_tap: FloatArray
    delay_s: FloatArray
    step_s: FloatArray
    lowest_tap: FloatArray
    highest_tap: FloatArray

    @classmethod
    def of(cls, rows: Sequence[Sequence[float]]) -> "Regulators":
        return cls(*np.array(rows, float).reshape(-1, len(cls._fields)).T.copy())


@dataclass(frozen=True)
class PowerFlow:
    """One AC solution.

    `phase_voltage_pu` follows `Feeder.nodes`, and `voltage_pu` is its mean at each bus. Loadings
    follow `Feeder.branch_names`, as does `current`, a complex share of the rating. `taps` and the
    voltages that their relays see follow `Feeder.regulators`.
    """

    input_kw: float
    input_kvar: float
    loss_kw: float
    voltage_pu: FloatArray
    loading_percent: FloatArray
    phase_voltage_pu: FloatArray
    current: ComplexArray
    taps: FloatArray
    relay_v: FloatArray


@dataclass(frozen=True, eq=False)
class Linearisation:
    """An AC solution, and its change per kW along each of some directions (the last axis)."""

    point: PowerFlow
    voltage_per_kw: FloatArray
    current_per_kw: ComplexArray
    input_per_kw: FloatArray
    relay_per_kw: FloatArray

    @classmethod
    def between(
        cls, point: PowerFlow, moved: Sequence[PowerFlow | None], steps: Any
    ) -> "Linearisation | None":
        """From the solution one step along each direction; None if one of them has none."""
        if not all(moved):
            return None

        names = "phase_voltage_pu", "current", "input_kw", "relay_v"
        changes = (
            np.array([getattr(f, name) for f in moved]) - getattr(point, name) for name in names
        )
        return cls(point, *(change.T / steps for change in changes))


class Solver(ABC):
    """AC power flow on a private copy of a feeder. `node_kv` is each node's nominal voltage."""

    regulators: Regulators
    node_kv: FloatArray

    @abstractmethod
    def solve(
        self, injection: ComplexArray, scales: Scales = UNSCALED, taps: FloatArray | None = None
    ) -> PowerFlow | None:
        """The solution with an injection at each node, or None if there is none.

        Taps are by default those of the base case.
        """

    def linearise(
        self, sources: Any, about_kw: FloatArray, scales: Scales = UNSCALED, taps: Any = None
    ) -> Linearisation | None:
        """Linearise where source i injects `about_kw[i]` times column i of the sparse `sources`."""
        injection = sources @ about_kw
        if (point := self.solve(injection, scales, taps)) is None:
            return None
        known = self._moved.setdefault((injection.tobytes(), scales, point.taps.tobytes()), {})
        moved, steps_kw = [], _STEP_KW_PER_KV * self.node_kv[sources.indices[sources.indptr[:-1]]]
        for source, step_kw in enumerate(steps_kw):
            column = sources[:, [source]]
            if (key := column.indices.tobytes() + column.data.tobytes()) not in known:
                known[key] = self.solve(
                    injection + step_kw * column.toarray().ravel(), scales, taps
                )
            moved.append(known[key])
        return Linearisation.between(point, moved, steps_kw)

    @cached_property
    def _moved(self) -> dict[Any, dict[bytes, PowerFlow | None]]:
        """Placing a fleet asks again and again about the same sources."""
        return {}

    def settle(
        self, injection: ComplexArray, scales: Scales = UNSCALED, taps: Any = None
    ) -> PowerFlow | None:
        """The solution once the regulators have moved, by the rule of OpenDSS's static control:
        those with the least delay go first, and each goes 70% of the way to its target."""
        regulators, flow = self.regulators, self.solve(injection, scales, taps)
        for _ in range(_MOST_TAP_ROUNDS):
            if flow is None:
                break
            error_v = regulators.target_v - flow.relay_v
            needed = np.rint(error_v / regulators.v_per_tap)
            taps = flow.taps + np.sign(needed) * np.maximum(1, np.trunc(0.7 * np.abs(needed)))
            taps = taps.clip(regulators.lowest_tap, regulators.highest_tap)
            moving = (np.abs(error_v) > regulators.band_v / 2) & (taps != flow.taps)
            if not moving.any():
                break
            moving &= regulators.delay_s == regulators.delay_s[moving].min()
            flow = self.solve(injection, scales, np.where(moving, taps, flow.taps))
        return flow
