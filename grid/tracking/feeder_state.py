"""The feeder through a run: its regulators' taps, its voltages and its loadings.

Each quarter of an hour has one AC solution, its *anchor*, at the mean load and the mean outputs
with unbounded key. About that, everything is linear in the outputs, the load and the taps.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from grid.feeders.model import Linearisation, PowerFlow, Regulators, Scales
from grid.placement.hosting import CannotHostError
from grid.placement.place import Placement
from lyapunov_qkd.arrays import BoolArray, FloatArray, read_only
from lyapunov_qkd.jit import kernel

_ANCHOR_S = 900.0
_SCALE_STEP = 0.01


class Anchor(NamedTuple):
    flow: PowerFlow
    site_kw: FloatArray
    scales: Scales


@dataclass(frozen=True, eq=False)
class FeederState:
    """By sample. Voltages and loadings are the feeder's extremes, with a column for each phase.

    Loadings have one more column if a neutral is rated. The flags say whether any node or branch
    is past its limit. Those of `shortage_` count only the ones that at the same instant are within
    it with unbounded key.
    """

    lowest_pu: FloatArray
    highest_pu: FloatArray
    loading_percent: FloatArray
    taps: FloatArray
    voltage_past: BoolArray
    overloaded: BoolArray
    shortage_voltage_past: BoolArray
    shortage_overloaded: BoolArray
    past_bits: NDArray[np.uint8] = field(repr=False)  # of each node, and then each branch
    anchors: tuple[Anchor, ...] = field(repr=False)


@dataclass(frozen=True, eq=False)
class LinearFeeder:
    """`by_site` has the change for each kW of each site's output about `about`. `by_setting` has
    that for each unit of each of the `Scales`, and then for each step of each regulator."""

    placement: Placement
    sources: Any
    regulators: Regulators
    about: Anchor
    by_site: Linearisation
    by_setting: Linearisation
    sample_s: float

    @classmethod
    def of(
        cls, placement: Placement, site_kw: FloatArray, scales: Scales, sample_s: float
    ) -> "LinearFeeder":
        feeder = placement.feeder
        solver, sources = feeder.solver(), placement.fleet.sources(feeder.nodes)
        taps, injection = feeder.base.taps, sources @ site_kw
        steps = np.where(taps < solver.regulators.highest_tap, 1.0, -1.0)
        by_site = solver.linearise(sources, site_kw, scales)
        moved = [solver.solve(injection, Scales(*row)) for row in scales + _SCALE_STEP * np.eye(2)]
        moved += [solver.solve(injection, scales, taps + step) for step in np.diag(steps)]
        sizes = [_SCALE_STEP, _SCALE_STEP, *steps]
        if not by_site or not (by_setting := Linearisation.between(by_site.point, moved, sizes)):
            raise CannotHostError(
                f"{feeder.name}: the power flow does not converge with the fleet at its schedule "
                f"of {site_kw.sum():.0f} kW and {scales.load:.3g} times the base load. Lower "
                "grid.fleet.regulation_kw, the table's ratings or grid.profiles.load."
            )
        about = Anchor(by_site.point, site_kw, scales)
        return cls(placement, sources, solver.regulators, about, by_site, by_setting, sample_s)

    @property
    def anchor_samples(self) -> int:
        return max(1, round(_ANCHOR_S / self.sample_s))

    def estimate(self, anchor: Anchor, site_kw: Any, scales: Any, taps: Any) -> tuple[Any, Any]:
        """Each node's voltage and each branch's loading, for one instant or a row for each."""
        flow, site, setting = anchor.flow, self.by_site, self.by_setting
        change_kw = site_kw - anchor.site_kw
        change = np.concatenate([np.subtract(scales, anchor.scales), taps - flow.taps], -1)
        voltage_pu = change_kw @ site.voltage_per_kw.T + change @ setting.voltage_per_kw.T
        current = change_kw @ site.current_per_kw.T + change @ setting.current_per_kw.T
        size = np.abs(flow.current + current) - np.abs(flow.current)
        return flow.phase_voltage_pu + voltage_pu, flow.loading_percent + 100 * size

    def follow(
        self, der_kw: NDArray[np.float32], scales: FloatArray, ideal: FeederState | None
    ) -> FeederState:
        """The feeder under these outputs. The regulators start where they would have settled."""
        feeder, fleet, limits = self.placement.feeder, self.placement.fleet, self.placement.limits
        if ideal is None:
            solver, anchors = feeder.solver(), []
            first_kva = self.sources @ fleet.by_site(der_kw[0])
            settled = solver.settle(first_kva, Scales(*scales[0])) if feeder.regulators else None
            taps = (settled or feeder.base).taps.copy()
        else:
            anchors, taps = list(ideal.anchors), ideal.anchors[0].flow.taps.copy()
        waited_s, parts, nodes = np.zeros(len(taps)), [], len(feeder.nodes.bus)
        conductors = (*feeder.phases, "N") if "N" in feeder.branch_phase else feeder.phases
        relay_per_tap = np.ascontiguousarray(self.by_setting.relay_per_kw[:, 2:])
        for number, start in enumerate(range(0, len(scales), self.anchor_samples)):
            rows = slice(start, start + self.anchor_samples)
            site_kw = fleet.by_site(der_kw[rows])
            if ideal is None:
                mean = site_kw.mean(axis=0), Scales(*scales[rows].mean(axis=0))
                flow = solver.solve(self.sources @ mean[0], mean[1], taps)
                anchors.append(Anchor(flow, *mean) if flow else self.about)
            anchor = anchors[number]
            relay_v = anchor.flow.relay_v - relay_per_tap @ anchor.flow.taps
            relay_v = relay_v + (site_kw - anchor.site_kw) @ self.by_site.relay_per_kw.T
            relay_v += (scales[rows] - anchor.scales) @ self.by_setting.relay_per_kw[:, :2].T
            path = move_taps(self.regulators, relay_v, relay_per_tap, self.sample_s, taps, waited_s)
            voltage, loading = self.estimate(anchor, site_kw, scales[rows], path)
            outside = (voltage < limits.min_voltage_pu) | (voltage > limits.max_voltage_pu)
            past = np.hstack([outside, loading > limits.max_loading_percent])
            bits = np.packbits(past, axis=1)
            anyway = bits if ideal is None else ideal.past_bits[rows]
            added = np.unpackbits(bits & ~anyway, axis=1)
            parts.append(
                [
                    -_highest(-voltage, feeder.nodes.phase, feeder.phases),
                    _highest(voltage, feeder.nodes.phase, feeder.phases),
                    _highest(loading, feeder.branch_phase, conductors).clip(0),
                    path,
                    *(half.any(axis=1) for f in (past, added) for half in np.hsplit(f, [nodes])),
                    bits,
                ]
            )
        columns: list[Any] = [read_only(np.concatenate(part)) for part in zip(*parts, strict=True)]
        columns.append(tuple(anchors))
        return FeederState(*columns)


def _highest(values: FloatArray, phase: NDArray[np.str_], phases: tuple[str, ...]) -> FloatArray:
    return np.column_stack([values[:, phase == own].max(1, initial=-np.inf) for own in phases])


@kernel
def move_taps(
    regulators: Regulators,
    relay_v: FloatArray,
    relay_per_tap: FloatArray,
    sample_s: float,
    taps: FloatArray,
    waited_s: FloatArray,
) -> FloatArray:
    """The taps in each sample, given what each relay would see with all taps at zero.

    `taps` and `waited_s`, the time that each has been out of its band, are left as at the end.
    """
    path = np.empty_like(relay_v)
    for sample in range(len(relay_v)):
        for r in range(len(taps)):
            path[sample, r] = taps[r]
        for r in range(len(taps)):
            error_v = regulators.target_v[r] - relay_v[sample, r]
            for other in range(len(taps)):
                error_v -= relay_per_tap[r, other] * path[sample, other]
            outside = abs(error_v) > regulators.band_v[r] / 2
            waited_s[r] = waited_s[r] + sample_s if outside else 0.0
            if outside and waited_s[r] >= regulators.delay_s[r]:
                step = 1 if error_v * regulators.v_per_tap[r] > 0 else -1
                taps[r] = min(
                    regulators.highest_tap[r], max(regulators.lowest_tap[r], taps[r] + step)
                )
                waited_s[r] = regulators.delay_s[r] - regulators.step_s[r]
    return path
