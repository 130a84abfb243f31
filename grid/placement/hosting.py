"""The feeder's limits, and how much of the room they leave a fleet can take.

The *room* at a limit is its distance from the feeder without DERs. A fleet's *usage* of it is the
share taken in the worst corner of the fleet's range, where each DER is at one end of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from grid.feeders.feeder import Feeder
from grid.feeders.model import UNSCALED, PowerFlow, Scales
from grid.fleet import KINDS, LOWEST, Fleet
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
    def of(cls, flow: PowerFlow, spec: LimitsSpec) -> "FeederLimits":
        voltage, loading = flow.phase_voltage_pu, flow.loading_percent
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
    `tightest` describes the element that sets it. The extremes are those at the base load, by node
    and by branch.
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


class Moment(NamedTuple):
    """An instant of a day: its load and sun, and by kind the available share of a rating."""

    scales: Scales = UNSCALED
    available: FloatArray = read_only(np.ones(len(KINDS)))


class _State(NamedTuple):
    """The feeder without DERs at one moment, and the limits that follow from that."""

    moment: Moment
    flow: PowerFlow
    limits: FeederLimits


class Host:
    """A feeder with its limits, on which fleets are tried: in the base case and at `moments`."""

    def __init__(
        self, feeder: Feeder, limits: FeederLimits, moments: Sequence[Moment] = ()
    ) -> None:
        self._feeder, self._solver = feeder, feeder.solver()
        self._states = [_State(Moment(), feeder.base, limits)]
        idle = np.zeros(len(feeder.nodes.bus), complex)
        for moment in moments:
            flow = self._solver.solve(idle, moment.scales)
            if flow and np.isclose(flow.input_kw, feeder.base.input_kw, rtol=1e-6):
                continue  # less sun or wind then only narrows the range that is checked already
            if (flow := self._solver.settle(idle, moment.scales)) is None:
                raise CannotHostError(
                    f"{feeder.name}: even without DERs, the power flow does not converge at "
                    f"{moment.scales.load:.3g} times the base load. Lower grid.profiles.load."
                )
            self._states.append(_State(moment, flow, FeederLimits.of(flow, limits.spec)))

    def usage_per_kw(self, fleet: Fleet, total_kw: float) -> FloatArray:
        """Linearised usage per kW of output: a row for each limit, a column for each DER.

        Limits are left out that ratings of `total_kw` could not half use, wherever they were put.
        """
        return np.vstack([self._linearise(fleet, state, total_kw)[0] for state in self._states])

    def check(self, fleet: Fleet) -> Hosting:
        """The base case's extremes, and the greatest usage at any moment."""
        found = [self._check(fleet, state) for state in self._states]
        worst = max(found, key=lambda hosting: hosting.usage)
        return replace(found[0], usage=worst.usage, tightest=worst.tightest)

    def _check(self, fleet: Fleet, state: _State) -> Hosting:
        """Solve with all DERs up, all down, in the corners worst for the tightest limits, and in
        those that move each regulator most: before the regulators move, and after."""
        feeder, (scales, available) = self._feeder, state.moment
        per_kw, relay_per_kw = self._linearise(fleet, state, float(fleet.rating_kw.sum()))
        worst = per_kw[np.argsort(-usage_per_rating(per_kw, fleet) @ fleet.rating_kw)] > 0
        _, distinct = np.unique(worst, axis=0, return_index=True)
        tight = worst[np.sort(distinct)[: _TIGHT_CORNERS * len(feeder.phases)]]
        either_way = np.vstack([np.ones(len(fleet), bool), relay_per_kw > 0])
        up = np.unique(np.vstack([either_way, ~either_way, tight]), axis=0)
        corners_kw = np.where(up, available[fleet.kind] * fleet.rating_kw, fleet.lowest_kw)
        sources, solved, failures = fleet.sources(feeder.nodes), [state.flow], []
        for corner_kw in steps(corners_kw, "AC power flow in corner"):
            injection = sources @ fleet.by_site(corner_kw)
            flows = [self._solver.solve(injection, scales, state.flow.taps)]
            if feeder.regulators:
                flows.append(self._solver.settle(injection, scales, state.flow.taps))
            solved += [flow for flow in flows if flow]
            if not all(flows):
                failures.append(f"the power flow does not converge at {corner_kw.sum():.0f} kW")
        voltages = np.array([flow.phase_voltage_pu for flow in solved])
        loading = np.max([flow.loading_percent for flow in solved], axis=0)
        usage, tightest = max(self._usage(flow, state) for flow in solved)
        if failures:
            usage, tightest = np.inf, failures[0]
        if scales != UNSCALED:
            tightest += f", at {scales.load:.0%} of the base load and {scales.sun:.0%} of full sun"
        return Hosting(usage, tightest, voltages.min(0), voltages.max(0), loading, corners_kw)

    def _linearise(self, fleet: Fleet, state: _State, total_kw: float) -> tuple[Any, Any]:
        """By DER, the usage of the limits that matter, and the voltage at each relay, per kW."""
        (scales, available), point, limits = state
        sources, (_, site) = fleet.sources(self._feeder.nodes), fleet.sites()
        model = self._solver.linearise(sources, np.zeros(sources.shape[1]), scales, point.taps)
        if model is None:
            raise SolverError(f"{self._feeder.name}: the power flow no longer converges")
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
        kept = stacked[reach >= min(0.5, reach.max())]
        return kept[:, site] * available[fleet.kind], model.relay_per_kw[:, site]

    def _usage(self, flow: PowerFlow, state: _State) -> tuple[float, str]:
        feeder, (_, idle, limits), found = self._feeder, state, []
        voltage = feeder.node_name, idle.phase_voltage_pu, flow.phase_voltage_pu, " pu"
        loading = feeder.branch_names.__getitem__, idle.loading_percent, flow.loading_percent, "%"
        when = "" if np.array_equal(flow.taps, idle.taps) else " once the taps have moved"
        for name, start, value, unit, limit in (
            (*voltage, limits.min_voltage_pu),
            (*voltage, limits.max_voltage_pu),
            (*loading, limits.max_loading_percent),
        ):
            if len(usage := (value - start) / (limit - start)):
                i = int(usage.argmax())
                reached = f"{name(i)} reaches {value[i]:.5g}{unit}{when}"
                found.append((float(usage[i]), f"{reached}, with a limit of {limit[i]:.5g}{unit}"))
        return max(found)
