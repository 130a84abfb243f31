"""The feeder's limits, and how much of the room they leave a fleet can take.

The *room* at a limit is its distance from the base case. A fleet's *usage* of it is the share
taken in the worst corner of the fleet's range, where each DER is at one end of its own.
"""

from dataclasses import dataclass

import numpy as np

from grid.feeders.feeder import Feeder, PowerFlow
from grid.fleet import LOWEST, Fleet
from grid.flow import AcSolver
from lyapunov_qkd.arrays import FloatArray, read_only
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputError, SolverError
from lyapunov_qkd.scenario.grid import LimitsSpec

_POLYGON_SIDES = 16  # stands for the circle of a branch's rated current
_TIGHT_CORNERS = 3


class CannotHostError(InputError):
    """The fleet can take the feeder past a limit."""


@dataclass(frozen=True, eq=False)
class FeederLimits:
    """The limits of each bus and branch: the band, widened to leave the base case its allowance."""

    spec: LimitsSpec
    min_voltage_pu: FloatArray
    max_voltage_pu: FloatArray
    max_loading_percent: FloatArray

    @classmethod
    def of(cls, feeder: Feeder, spec: LimitsSpec) -> "FeederLimits":
        voltage, loading = feeder.base.voltage_pu, feeder.base.loading_percent
        allowed = loading + spec.loading_allowance_percent
        return cls(
            spec,
            read_only(np.minimum(spec.min_voltage_pu, voltage - spec.voltage_allowance_pu)),
            read_only(np.maximum(spec.max_voltage_pu, voltage + spec.voltage_allowance_pu)),
            read_only(np.maximum(spec.max_loading_percent, allowed)),
        )


@dataclass(frozen=True, eq=False)
class Hosting:
    """What AC power flow finds in the corners of a fleet's range.

    `usage` is at most 1 where every limit holds, and infinite where a corner has no solution.
    `tightest` describes the element that sets it.
    """

    usage: float
    tightest: str
    min_voltage_pu: FloatArray
    max_voltage_pu: FloatArray
    max_loading_percent: FloatArray
    corners_kw: FloatArray

    @property
    def within_limits(self) -> bool:
        return self.usage <= 1


def usage_per_kw(
    solver: AcSolver, limits: FeederLimits, fleet: Fleet, total_kw: float
) -> FloatArray:
    """Linearised usage per kW of output: a row for each limit, a column for each DER.

    Limits are left out that ratings of `total_kw` could not half use, wherever they were put.
    """
    first, shared = fleet.sites()
    model = solver.linearise(fleet.bus[first], fleet.direction[first], np.zeros(len(first)))
    if model is None:
        raise SolverError(f"{solver.feeder.name}: the base case no longer converges")
    voltage = model.point.voltage_pu
    rows = [
        model.voltage_per_kw / (limits.max_voltage_pu - voltage)[:, None],
        model.voltage_per_kw / (limits.min_voltage_pu - voltage)[:, None],
    ]
    size = np.abs(model.current)
    limit = size + (limits.max_loading_percent - model.point.loading_percent) / 100
    near = 2 * total_kw * np.abs(model.current_per_kw).max(axis=1) > limit - size
    along = model.current_per_kw[near] * np.exp(-1j * np.angle(model.current[near]))[:, None]
    for turn in np.exp(2j * np.pi * np.arange(_POLYGON_SIDES) / _POLYGON_SIDES):
        rows.append((along * turn).real / (limit - size * turn.real)[near, None])
    stacked = np.vstack(rows)
    reach = np.abs(stacked).max(axis=1) * total_kw
    kept: FloatArray = stacked[reach >= min(0.5, reach.max())][:, shared]
    return kept


def usage_per_rating(per_kw: FloatArray, fleet: Fleet) -> FloatArray:
    """Usage per kW of rating, with each DER at the end of its range that is worse for the limit."""
    return np.asarray(np.maximum(per_kw, per_kw * LOWEST[fleet.kind]))


def check_hosting(solver: AcSolver, limits: FeederLimits, fleet: Fleet) -> Hosting:
    """Solve with all DERs up, all down, and in the corners worst for the tightest limits."""
    per_kw = usage_per_kw(solver, limits, fleet, float(fleet.rating_kw.sum()))
    tight = np.argsort(-usage_per_rating(per_kw, fleet) @ fleet.rating_kw)[:_TIGHT_CORNERS]
    up = np.vstack([np.ones(len(fleet), bool), np.zeros(len(fleet), bool), per_kw[tight] > 0])
    corners_kw = np.where(np.unique(up, axis=0), fleet.rating_kw, fleet.lowest_kw)
    corners = steps(corners_kw, "AC power flow in corner")
    flows = [solver.solve(fleet.bus, corner * fleet.direction) for corner in corners]
    solved = [solver.feeder.base, *(flow for flow in flows if flow is not None)]
    lowest = np.min([flow.voltage_pu for flow in solved], axis=0)
    highest = np.max([flow.voltage_pu for flow in solved], axis=0)
    loading = np.max([flow.loading_percent for flow in solved], axis=0)
    usage, tightest = max(_usage(solver.feeder, limits, flow) for flow in solved)
    if None in flows:
        failed_kw = corners_kw[flows.index(None)].sum()
        usage, tightest = np.inf, f"the power flow does not converge at {failed_kw:.0f} kW"
    return Hosting(usage, tightest, lowest, highest, loading, corners_kw)


def _usage(feeder: Feeder, limits: FeederLimits, flow: PowerFlow) -> tuple[float, str]:
    base = feeder.base
    buses = [f"bus '{name}'" for name in feeder.bus_names]
    found = []
    for names, start, value, limit, unit in (
        (buses, base.voltage_pu, flow.voltage_pu, limits.min_voltage_pu, " pu"),
        (buses, base.voltage_pu, flow.voltage_pu, limits.max_voltage_pu, " pu"),
        (
            feeder.branch_names,
            base.loading_percent,
            flow.loading_percent,
            limits.max_loading_percent,
            "%",
        ),
    ):
        if len(names):
            usage = (value - start) / (limit - start)
            i = int(usage.argmax())
            text = f"{names[i]} reaches {value[i]:.5g}{unit}, with a limit of {limit[i]:.5g}{unit}"
            found.append((float(usage[i]), text))
    return max(found)
