"""A scenario's case study: prepared once, then driven by any number of runs."""

import math
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from grid.feeders.load import load_feeder
from grid.fleet import LOAD, STORAGE
from grid.flow import AcSolver, Linearisation
from grid.placement.hosting import CannotHostError
from grid.placement.place import Placement, place_fleet
from grid.tracking.kernel import Conditions, Plant, follow
from grid.tracking.messages import RoleMessages, flows_named, settle_roles, traffic_of
from grid.tracking.results import (
    AcCheck,
    Response,
    Tracking,
    TrackingMetrics,
    count_stretches,
    root_mean_square,
)
from grid.tracking.score import over_hours, score_hours
from grid.tracking.signals import WEATHER_STEP_S, PowerReference, weather
from grid.tracking.window import scarcest_window
from lyapunov_qkd.arrays import FloatArray, read_only
from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.scenario.grid import GridSpec, Roles
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.simulation.simulator import Run

TOLERANCE_SHARE = 0.1
MAX_TRACKED_MESSAGES = 100_000_000
MAX_SITE_SAMPLES = 200_000_000
_SAMPLE_S = 1.0
_VOLTAGES_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class _Setting:
    """What all the schedulers on one trace share."""

    case: "CaseStudy"
    window: range
    reference_kw: FloatArray
    conditions: Conditions
    ideal: Response


_SETTINGS: WeakKeyDictionary[Trace, _Setting] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class CaseStudy:
    """A fleet on a feeder, linearised about its schedule and ready to `track` any number of runs.

    Attributes
    ----------
    scenario : Scenario
        The scenario that it was prepared for.
    spec : GridSpec
        The scenario's ``grid:`` section.
    roles : Roles
        The classes that carry `protection`, `dispatch` and `measurement`.
    placement : Placement
        The fleet and the feeder.
    reference : PowerReference
        The source of the power that is asked for.
    model : Linearisation
        The change in voltages, currents and input for each kW of each kind of DER at each bus.
    plant : Plant
        The DERs' ratings, energies, ramp limits and delays.

    See Also
    --------
    prepare_case
    """

    scenario: Scenario = field(repr=False)
    spec: GridSpec
    roles: Roles
    placement: Placement = field(repr=False)
    reference: PowerReference = field(repr=False)
    model: Linearisation = field(repr=False)
    plant: Plant = field(repr=False)

    @property
    def tolerance_kw(self) -> float:
        """epsilon."""
        regulation_kw = self.placement.fleet.regulation_kw
        return self.spec.tracking.tolerance_kw or TOLERANCE_SHARE * regulation_kw

    def track(self, run: Run, window: range | None = None) -> Tracking:
        """Drive the fleet with the messages that a run delivered.

        Runs on the same `Trace` share the work on the ideal response.

        Parameters
        ----------
        run : Run
            A run made with ``record=True``.
        window : range, optional
            The slots to track. By default the whole run, or the scarcest ``grid.tracking.window_s``
            of a longer one.

        Returns
        -------
        Tracking
            The response in kW, with its errors and its regulation score.
        """
        trace = run.history.trace
        setting = _SETTINGS.get(trace)
        if window is None:
            window = scarcest_window(trace, self.spec.tracking.window_s)
        if setting is None or setting.case is not self or setting.window != window:
            setting = _SETTINGS[trace] = self._setting(trace, window)
        traffic = traffic_of(trace, run, self.roles, window)
        return Tracking(
            window=window,
            slot_s=self.scenario.slot_s,
            sample_every=self._sample_every,
            tolerance_kw=self.tolerance_kw,
            reference_kw=setting.reference_kw,
            actual=self._respond(window, setting.reference_kw, setting.conditions, traffic),
            ideal=setting.ideal,
        )

    def check_ac(self, tracking: Tracking, evenly_spaced: int = 6) -> AcCheck:
        """Solve AC power flow at evenly spaced samples, and at those with the extremes of voltage,
        power and tracking error."""
        response, sampled = tracking.actual, slice(None, None, tracking.sample_every)
        power_kw = response.power_kw[sampled]
        error_kw = np.abs(power_kw - tracking.reference_kw[sampled])
        worst = (-response.min_voltage_pu, response.max_voltage_pu, power_kw, -power_kw, error_kw)
        spaced = np.linspace(0, len(power_kw) - 1, evenly_spaced).astype(int).tolist()
        samples = sorted({*spaced, *(int(values.argmax()) for values in worst)})
        site_kw = response.site_kw[samples]
        voltage_pu, rise_kw = self._solve_ac(site_kw)
        solved = ~np.isnan(rise_kw)
        voltage_errors = np.abs(voltage_pu - self.voltage_pu(site_kw)).max(axis=1)[solved]
        power_errors = np.abs(rise_kw + power_kw[samples])[solved]
        return AcCheck(
            instants=len(samples),
            voltage_error_pu=float(max(voltage_errors, default=math.nan)),
            power_error_kw=float(max(power_errors, default=math.nan)),
            not_converged_s=tuple(tracking.time_s[sampled][samples][~solved].tolist()),
        )

    def _solve_ac(self, site_kw: NDArray[np.float32]) -> tuple[FloatArray, FloatArray]:
        """By row: each bus's voltage, and the input above its schedule; NaN without a solution."""
        feeder, fleet = self.placement.feeder, self.placement.fleet
        if self.model.equations is None:
            voltage_pu = np.full((len(site_kw), len(feeder.bus_names)), np.nan)
            rise_kw = np.full(len(site_kw), np.nan)
        else:
            change_kw = site_kw - fleet.by_site(fleet.schedule_kw)
            voltage_pu, rise_kw = self.model.equations.solve(change_kw)
        if len(left := np.flatnonzero(np.isnan(rise_kw))):
            solver, (first, _) = AcSolver(feeder), fleet.sites()
            for row in left:
                if flow := solver.solve(fleet.bus[first], site_kw[row] * fleet.direction[first]):
                    voltage_pu[row] = flow.voltage_pu
                    rise_kw[row] = flow.input_kw - self.model.point.input_kw
        return voltage_pu, rise_kw

    def voltage_pu(self, site_kw: NDArray[np.float32] | FloatArray) -> FloatArray:
        """The linearised voltage of every bus, for one row or many rows of `Response.site_kw`."""
        scheduled_kw = self.placement.fleet.by_site(self.placement.fleet.schedule_kw)
        change: FloatArray = (site_kw - scheduled_kw) @ self.model.voltage_per_kw.T
        return self.model.point.voltage_pu + change

    @property
    def _sample_every(self) -> int:
        return max(1, round(_SAMPLE_S / self.scenario.slot_s))

    @property
    def _scheduled_kw(self) -> float:
        return float(self.plant.weight @ self.placement.fleet.schedule_kw)

    def _setting(self, trace: Trace, window: range) -> _Setting:
        self._check(trace, window)
        seed = trace.seed or 0
        time_s = np.arange(window.start, window.stop, dtype=np.float64) * self.scenario.slot_s
        if self.reference.log is not None:
            self.reference.log.require(window.stop * self.scenario.slot_s)
        reference_kw = read_only(self.reference.at(time_s, seed))
        flows = flows_named(trace.scenario, self.roles.protection)
        faults = [fault for flow in flows for fault in trace.faults(flow) if fault.start in window]
        faults.sort(key=lambda fault: fault.start)
        conditions = Conditions(
            target_kw=self._scheduled_kw + reference_kw,
            weather=weather(seed, float(time_s[-1]), self.scenario.clusters),
            weather_step=time_s / WEATHER_STEP_S,
            fault_slot=np.array([fault.start - window.start for fault in faults], np.int64),
            fault_cluster=np.array([fault.cluster for fault in faults], np.int64),
        )
        unbounded = traffic_of(trace, None, self.roles, window)
        ideal = self._respond(window, reference_kw, conditions, unbounded)
        return _Setting(self, window, reference_kw, conditions, ideal)

    def _check(self, trace: Trace, window: range) -> None:
        ours, theirs = self.scenario, trace.scenario
        for key in ("terminals", "clusters", "slot_ms"):
            if getattr(ours, key) != getattr(theirs, key):
                raise InputError(
                    f"the run has {key} = {getattr(theirs, key)} and the case study has "
                    f"{getattr(ours, key)}; prepare the case from the run's scenario"
                )
        if window.step != 1 or not 0 <= window.start < window.stop <= trace.slots:
            raise InputError(f"the window must be a range of slots within 0 to {trace.slots}")
        for role, name in self.roles:
            if name and not flows_named(theirs, name):
                raise InputError(
                    f"the run has no class {name!r}, which the case study needs for {role}; "
                    "prepare the case from the run's scenario"
                )
        samples = len(window) / self._sample_every
        arrivals = trace.arrivals[window.start : window.stop]
        messages = sum(
            int(arrivals[:, list(map(theirs.table.index, flows_named(theirs, name)))].sum())
            if name
            else samples * ours.terminals
            for name in (self.roles.dispatch, self.roles.measurement)
        )
        sites = len(self.model.input_per_kw)
        if messages > MAX_TRACKED_MESSAGES or samples * sites > MAX_SITE_SAMPLES:
            raise TooLargeError(
                f"tracking {len(window) * ours.slot_s:,.0f} s of {ours.terminals:,} terminals "
                "would take too much memory; lower grid.tracking.window_s"
            )

    def _respond(
        self, window: range, reference_kw: FloatArray, conditions: Conditions, traffic: RoleMessages
    ) -> Response:
        total_kw, every = np.empty(len(conditions.target_kw)), self._sample_every
        site_kw = np.zeros((len(total_kw[::every]), len(self.model.input_per_kw)), np.float32)
        cluster_kw = np.zeros((len(site_kw), self.scenario.clusters), np.float32)
        first, second, third = (np.argsort(role.delivered, kind="stable") for role in traffic)
        orders = first, second, third
        follow(self.plant, conditions, *traffic, orders, every, total_kw, site_kw, cluster_kw)
        lowest, highest, outside = self._voltage_extremes(site_kw)
        error_kw = np.abs(total_kw - conditions.target_kw)
        rmse_kw, violated = root_mean_square(error_kw), error_kw > self.tolerance_kw
        outside_slots = np.repeat(outside, every)[: len(total_kw)]
        power_kw, slot_s = read_only(total_kw - self._scheduled_kw), self.scenario.slot_s
        hours = score_hours(reference_kw, power_kw, slot_s, round(window.start * slot_s, 9))
        metrics = TrackingMetrics(
            rmse_kw=rmse_kw,
            nrmse=rmse_kw / self.placement.fleet.regulation_kw,
            max_error_kw=float(error_kw.max()),
            violations=count_stretches(violated),
            violation_s=int(violated.sum()) * slot_s,
            voltage_violations=count_stretches(outside),
            voltage_violation_s=int(outside_slots.sum()) * slot_s,
            min_voltage_pu=float(lowest.min()),
            max_voltage_pu=float(highest.max()),
            regulation_score=over_hours(hours, "score"),
            correlation_score=over_hours(hours, "correlation"),
            delay_score=over_hours(hours, "delay"),
            precision_score=over_hours(hours, "precision"),
            share_of_hours_passed=over_hours(hours, "passed"),
        )
        return Response(
            metrics, power_kw, read_only(site_kw), lowest, highest, hours, read_only(cluster_kw)
        )

    def _voltage_extremes(
        self, site_kw: NDArray[np.float32]
    ) -> tuple[FloatArray, FloatArray, NDArray[np.bool_]]:
        """By sample: the lowest and the highest voltage, and whether any bus is past a limit."""
        limits, parts = self.placement.limits, []
        rows = max(1, _VOLTAGES_AT_ONCE // len(limits.min_voltage_pu))
        for start in range(0, len(site_kw), rows):
            voltage = self.voltage_pu(site_kw[start : start + rows])
            outside = (voltage < limits.min_voltage_pu) | (voltage > limits.max_voltage_pu)
            parts.append((voltage.min(axis=1), voltage.max(axis=1), outside.any(axis=1)))
        lowest, highest, past = (read_only(np.concatenate(p)) for p in zip(*parts, strict=True))
        return lowest, highest, past


def prepare_case(scenario: ScenarioLike, placement: Placement | None = None) -> CaseStudy:
    """Load the feeder, place the fleet and linearise, as the scenario's ``grid:`` section says.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A scenario with a ``grid:`` section.
    placement : Placement, optional
        A placement of the scenario's terminals and clusters, to use in place of a new one.

    Returns
    -------
    CaseStudy
        The case, which tracks any recorded run of the scenario.

    Raises
    ------
    CannotHostError
        If the feeder cannot host the fleet.

    Examples
    --------
    >>> from grid import prepare_case
    >>> case = prepare_case({"extends": "vpp50", "duration_s": 60})
    >>> len(case.placement.fleet), round(case.tolerance_kw)
    (50, 55)
    """
    scenario = load_scenario(scenario)
    if (spec := scenario.grid) is None:
        raise InputError(f"{scenario.name} has no feeder; add `grid: {{feeder: ieee33}}` to it")
    roles = settle_roles(spec.roles, scenario)
    if placement is None:
        size = scenario.terminals, scenario.clusters
        placement = place_fleet(load_feeder(spec.feeder), *size, spec.fleet, spec.limits)
    feeder, fleet = placement.feeder, placement.fleet
    if not np.array_equal(fleet.cluster, scenario.frame.cluster_of_terminal):
        raise InputError(
            f"the placement is not of {scenario.terminals} terminals in {scenario.clusters} "
            "clusters, as the scenario has; place the fleet again"
        )
    reference = PowerReference.of(spec.reference, fleet.regulation_kw, scenario.frame.duration_s)
    first, _ = fleet.sites()
    scheduled_kw = fleet.by_site(fleet.schedule_kw)
    model = AcSolver(feeder).linearise(fleet.bus[first], fleet.direction[first], scheduled_kw)
    if model is None:
        raise CannotHostError(
            f"{feeder.name}: the power flow does not converge with the fleet at its schedule of "
            f"{scheduled_kw.sum():.0f} kW. Lower grid.fleet.regulation_kw or the table's ratings."
        )
    plant = _plant(placement, model, spec, scenario.slot_s)
    return CaseStudy(scenario, spec, roles, placement, reference, model, plant)


def _plant(placement: Placement, model: Linearisation, spec: GridSpec, slot_s: float) -> Plant:
    fleet, tracking = placement.fleet, spec.tracking
    _, site = fleet.sites()
    stores = [fleet.kind == STORAGE, fleet.kind == LOAD]
    hours = np.select(stores, [spec.fleet.storage_hours, spec.fleet.load_hours], 0.0)

    def slots(duration_s: float) -> int:
        return math.ceil(min(duration_s / slot_s, 2.0**60) - 1e-9)

    return Plant(
        rating_kw=fleet.rating_kw,
        energy_kws=3600 * hours * fleet.rating_kw,
        efficiency=np.where(fleet.kind == STORAGE, float(spec.fleet.efficiency), 1.0),
        ramp_kw_per_s=tracking.ramp_per_s * fleet.rating_kw,
        weight=-model.input_per_kw[site],
        cluster=fleet.cluster,
        kind=fleet.kind,
        site=site,
        initial_charge=float(spec.fleet.initial_charge),
        lag_s=float(tracking.lag_s),
        slot_s=slot_s,
        delay_slots=slots(tracking.delay_s),
        backup_slots=slots(tracking.backup_s),
    )
