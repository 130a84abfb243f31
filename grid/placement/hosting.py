"""The feeder's limits, and how much of the room they leave a fleet can take.

The *room* at a limit is its distance from the base case. A fleet's *usage* of it is the share
taken in the worst corner of the fleet's range, where each DER is at one end of its own.
"""

from dataclasses import dataclass

import numpy as np

from grid.feeders.feeder import Feeder
from grid.feeders.model import Linearisation, PowerFlow
from grid.fleet import LOWEST, Fleet
from grid.flow import solver_for
from lyapunov_qkd.arrays import FloatArray, read_only
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputError, SolverError
from lyapunov_qkd.scenario.grid import LimitsSpec

_POLYGON_SIDES = 16  # stands for the circle of a branch's rated current
_TIGHT_CORNERS = 3  # for each phase


class CannotHostError(InputError):
    """The fleet can take the feeder past a limit."""


@dataclass(frozen=True, eq=False)
class FeederLimits:
    """The limits of each node and branch: the band, widened by the base case's allowance."""

    spec: LimitsSpec
    min_voltage_pu: FloatArray
    max_voltage_pu: FloatArray
    max_loading_percent: FloatArray

    @classmethod
    def of(cls, feeder: Feeder, spec: LimitsSpec) -> "FeederLimits":
        voltage, loading = feeder.base.phase_voltage_pu, feeder.base.loading_percent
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
    `tightest` describes the element that sets it. Voltages are by node, and loadings by branch.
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


def usage_per_rating(per_kw: FloatArray, fleet: Fleet) -> FloatArray:
    """Usage per kW of rating, with each DER at the end of its range that is worse for the limit."""
    return np.asarray(np.maximum(per_kw, per_kw * LOWEST[fleet.kind]))


class Host:
    """A feeder with its limits, on which fleets are tried."""

    def __init__(self, feeder: Feeder, limits: FeederLimits) -> None:
        self._feeder, self._limits, self._solver = feeder, limits, solver_for(feeder)

    def usage_per_kw(self, fleet: Fleet, total_kw: float) -> FloatArray:
        """Linearised usage per kW of output: a row for each limit, a column for each DER.

        Limits are left out that ratings of `total_kw` could not half use, wherever they were put.
        """
        return self._usage_per_kw(self._linearise(fleet), total_kw)[:, fleet.sites()[1]]

    def check(self, fleet: Fleet) -> Hosting:
        """Solve with all DERs up, all down, in the corners worst for the tightest limits, and in
        those that move each regulator most: before the regulators move, and after."""
        feeder, model, (_, site) = self._feeder, self._linearise(fleet), fleet.sites()
        per_kw = self._usage_per_kw(model, float(fleet.rating_kw.sum()))[:, site]
        worst = per_kw[np.argsort(-usage_per_rating(per_kw, fleet) @ fleet.rating_kw)] > 0
        _, distinct = np.unique(worst, axis=0, return_index=True)
        tight = worst[np.sort(distinct)[: _TIGHT_CORNERS * len(feeder.phases)]]
        either_way = np.vstack([np.ones(len(fleet), bool), model.relay_per_kw[:, site] > 0])
        up = np.unique(np.vstack([either_way, ~either_way, tight]), axis=0)
        corners_kw, sources = (
            np.where(up, fleet.rating_kw, fleet.lowest_kw),
            fleet.sources(feeder.nodes),
        )
        solved, failed_kw = [feeder.base], []
        for corner_kw in steps(corners_kw, "AC power flow in corner"):
            injection = sources @ fleet.by_site(corner_kw)
            flows = [self._solver.solve(injection)]
            flows += [self._solver.settle(injection)] if feeder.regulators else []
            solved += [flow for flow in flows if flow]
            failed_kw += [corner_kw.sum() for flow in flows if not flow]
        voltages = np.array([flow.phase_voltage_pu for flow in solved])
        loading = np.max([flow.loading_percent for flow in solved], axis=0)
        usage, tightest = max(self._usage(flow) for flow in solved)
        if failed_kw:
            usage, tightest = np.inf, f"the power flow does not converge at {failed_kw[0]:.0f} kW"
        return Hosting(usage, tightest, voltages.min(0), voltages.max(0), loading, corners_kw)

    def _linearise(self, fleet: Fleet) -> Linearisation:
        sources = fleet.sources(self._feeder.nodes)
        if (model := self._solver.linearise(sources, np.zeros(sources.shape[1]))) is None:
            raise SolverError(f"{self._feeder.name}: the base case no longer converges")
        return model

    def _usage_per_kw(self, model: Linearisation, total_kw: float) -> FloatArray:
        limits, point = self._limits, model.point
        rows = [
            model.voltage_per_kw / (limit - point.phase_voltage_pu)[:, None]
            for limit in (limits.max_voltage_pu, limits.min_voltage_pu)
        ]
        size = np.abs(point.current)
        limit = size + (limits.max_loading_percent - point.loading_percent) / 100
        near = 2 * total_kw * np.abs(model.current_per_kw).max(axis=1) > limit - size
        along = model.current_per_kw[near] * np.exp(-1j * np.angle(point.current[near]))[:, None]
        for turn in np.exp(2j * np.pi * np.arange(_POLYGON_SIDES) / _POLYGON_SIDES):
            rows.append((along * turn).real / (limit - size * turn.real)[near, None])
        stacked = np.vstack(rows)
        reach = np.abs(stacked).max(axis=1) * total_kw
        kept: FloatArray = stacked[reach >= min(0.5, reach.max())]
        return kept

    def _usage(self, flow: PowerFlow) -> tuple[float, str]:
        feeder, limits, found = self._feeder, self._limits, []
        voltage = feeder.node_name, feeder.base.phase_voltage_pu, flow.phase_voltage_pu, " pu"
        loading = feeder.branch_names.__getitem__, feeder.base.loading_percent, flow.loading_percent
        when = "" if np.array_equal(flow.taps, feeder.base.taps) else " once the taps have moved"
        if np.any(feeder.unbalance_pu):
            when += " on a cautious estimate of the worst phase under the asymmetric loads"
        for name, start, balanced, unit, limit, unbalance in (
            (*voltage, limits.min_voltage_pu, -feeder.unbalance_pu),
            (*voltage, limits.max_voltage_pu, feeder.unbalance_pu),
            (*loading, "%", limits.max_loading_percent, feeder.unbalance_percent),
        ):
            if len(value := balanced + unbalance):
                usage = (value - start) / (limit - start)
                i = int(usage.argmax())
                text = (
                    f"{name(i)} reaches {value[i]:.5g}{unit}{when}, with a limit of {limit[i]:.5g}"
                )
                found.append((float(usage[i]), text + unit))
        return max(found)
