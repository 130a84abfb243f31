"""A scenario's case study: prepared once, then driven by any number of runs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from grid.feeders.feeder import Feeder
from grid.feeders.load import load_feeder
from grid.feeders.model import Linearisation, Scales
from grid.fleet import KINDS, STORAGE
from grid.placement.place import Placement, place_fleet
from grid.tracking.feeder_state import LinearFeeder
from grid.tracking.kernel import Conditions, Follower, Plant
from grid.tracking.messages import flows_named, settle_roles, traffic_of
from grid.tracking.results import (
    MINUTE_S,
    AcCheck,
    Response,
    Tracking,
    TrackingMetrics,
    count_stretches,
    root_mean_square,
)
from grid.tracking.score import over_hours, score_hours
from grid.tracking.signals import WEATHER_STEP_S, Day, PowerReference, weather
from grid.tracking.window import scarcest_window
from lyapunov_qkd.arrays import BoolArray, FloatArray, read_only
from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.scenario.grid import GridSpec, Roles
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.simulation.simulator import Run

TOLERANCE_SHARE = 0.1
MAX_DER_SAMPLES = 200_000_000
_SAMPLE_S = 1.0
_MESSAGES_AT_ONCE = 800_000


class _Outputs(NamedTuple):
    error_kw: FloatArray
    der_kw: NDArray[np.float32]
    charge: NDArray[np.uint16]
    reached: BoolArray  # by minute and terminal, whether it got a set-point


# The response with unbounded key, which all the schedulers on one trace share.
_IDEAL: WeakKeyDictionary[Trace, tuple["CaseStudy", range, Response]] = WeakKeyDictionary()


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
    day : Day
        The profiles of load, PV and wind, and the time of day at which a run begins.
    linear : LinearFeeder
        The feeder's response to the DERs, the load and the taps.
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
    day: Day = field(repr=False)
    linear: LinearFeeder = field(repr=False)
    plant: Plant = field(repr=False)

    @property
    def model(self) -> Linearisation:
        """The change in voltages, currents and input per kW of each kind of DER at each bus."""
        return self.linear.by_site

    @property
    def tolerance_kw(self) -> float:
        """epsilon."""
        regulation_kw = self.placement.fleet.regulation_kw
        return self.spec.tracking.tolerance_kw or TOLERANCE_SHARE * regulation_kw

    def track(self, run: Run, window: range | None = None, like: Trace | None = None) -> Tracking:
        """Drive the fleet with the messages that a run delivered.

        Runs on the same `Trace` share the work on the ideal response.

        Parameters
        ----------
        run : Run
            A run made with ``record=True``.
        window : range, optional
            The slots to track. By default the whole run, or the scarcest ``grid.tracking.window_s``
            of a longer one.
        like : Trace, optional
            One with the same messages but other weights or key, whose window and ideal it shares.

        Returns
        -------
        Tracking
            The response in kW, with its errors and its regulation score.
        """
        trace = run.history.trace
        if like is None or not np.array_equal(like.arrivals.sum(1), trace.arrivals.sum(1)):
            like = trace
        if window is None:
            window = scarcest_window(like, self.spec.tracking.window_s)
        self._check(trace, window)
        time_s = np.arange(window.start, window.stop, dtype=np.float64) * self.scenario.slot_s
        reference_kw = read_only(self.reference.at(time_s, trace.seed or 0))
        case, known_window, ideal = _IDEAL.get(like, (None, None, None))
        if ideal is None or case is not self or known_window != window:
            unbounded, outputs = self._drive(trace, [None, run], window, reference_kw)
            ideal = self._respond(window, reference_kw, unbounded, None)
            _IDEAL[like] = self, window, ideal
        else:
            (outputs,) = self._drive(trace, [run], window, reference_kw)
        return Tracking(
            window=window,
            slot_s=self.scenario.slot_s,
            sample_every=self._sample_every,
            tolerance_kw=self.tolerance_kw,
            reference_kw=reference_kw,
            actual=self._respond(window, reference_kw, outputs, ideal),
            ideal=ideal,
            phases=self.placement.feeder.phases,
            start_time_s=self.day.start_s,
        )

    def check_ac(self, tracking: Tracking, evenly_spaced: int = 6) -> AcCheck:
        """Solve AC power flow at evenly spaced samples, and at those with the extremes of voltage,
        loading, power and tracking error. The load and the taps are those of the sample."""
        response, sampled = tracking.actual, slice(None, None, tracking.sample_every)
        state, power_kw = response.feeder, response.power_kw[sampled]
        time_s = tracking.time_s[sampled]
        error_kw = np.abs(power_kw - tracking.reference_kw[sampled])
        extremes = -response.min_voltage_pu, response.max_voltage_pu, state.loading_percent.max(1)
        worst = [int(values.argmax()) for values in (*extremes, power_kw, -power_kw, error_kw)]
        samples = sorted({*np.linspace(0, len(power_kw) - 1, evenly_spaced).astype(int), *worst})
        fleet, linear, solver = self.placement.fleet, self.linear, self.placement.feeder.solver()
        errors, not_converged_s = [], []

        @cache  # without profiles and regulators, every sample has the same
        def at_schedule(scales: Scales, factors: tuple[float, ...], *taps: float) -> Any:
            site_kw = fleet.by_site(np.array(factors)[fleet.kind] * self.plant.schedule_kw)
            return solver.solve(linear.sources @ site_kw, scales, np.array(taps))

        for sample in samples:
            scales, taps = Scales(*self.day.scales(time_s[[sample]])[0]), state.taps[sample]
            site_kw = fleet.by_site(response.der_kw[sample])
            flow = solver.solve(linear.sources @ site_kw, scales, taps)
            scheduled = at_schedule(scales, tuple(self.day.factors(time_s[[sample]])[0]), *taps)
            if flow is None or scheduled is None:
                not_converged_s.append(float(time_s[sample]))
                continue
            anchor = state.anchors[sample // linear.anchor_samples]
            voltage_pu, loading_percent = linear.estimate(anchor, site_kw, scales, taps)
            off_pu = np.abs(flow.phase_voltage_pu - voltage_pu).max()
            off_kw = abs(scheduled.input_kw - flow.input_kw - power_kw[sample])
            off_percent = np.abs(flow.loading_percent - loading_percent).max(initial=0.0)
            errors.append((off_pu, off_kw, off_percent))
        voltage, power, loading = np.max(errors or [(math.nan,) * 3], axis=0).tolist()
        return AcCheck(len(samples), voltage, power, tuple(not_converged_s), loading)

    def voltage_pu(self, site_kw: NDArray[np.float32] | FloatArray) -> FloatArray:
        """The linearised voltage of every node, for one row or many rows of `Response.site_kw`.

        The load is at its mean, and the taps are those of the base case.
        """
        change: FloatArray = (site_kw - self.linear.about.site_kw) @ self.model.voltage_per_kw.T
        return self.model.point.phase_voltage_pu + change

    @property
    def _sample_every(self) -> int:
        return round(self.linear.sample_s / self.scenario.slot_s)

    def _stretches(
        self, trace: Trace, window: range, reference_kw: FloatArray
    ) -> Iterator[tuple[slice, Conditions]]:
        """The window's slots, in parts whose messages fit in memory, and their conditions."""
        scenario, plant, every = self.scenario, self.plant, self._sample_every
        messages = trace.arrivals[window.start : window.stop].sum() / len(window[::every])
        length = every * math.ceil(_MESSAGES_AT_ONCE / max(scenario.terminals, messages))
        flows = flows_named(trace.scenario, self.roles.protection)
        faults = sorted((f.start, f.cluster) for flow in flows for f in trace.faults(flow))
        fault_slot, fault_cluster = np.array(faults, np.int64).reshape(-1, 2).T
        shares = weather(trace.seed or 0, window[-1] * scenario.slot_s, scenario.clusters)
        shares[:, :, self.day.measured] = 1.0
        by_kind_kw = np.bincount(plant.kind, plant.weight * plant.schedule_kw, len(KINDS))
        for first in range(0, len(window), length):
            part = window[slots := slice(first, first + length)]
            time_s = np.arange(part.start, part.stop, dtype=np.float64) * scenario.slot_s
            factor, ahead = self.day.factors(time_s), fault_slot >= part.start
            conditions = Conditions(
                target_kw=factor @ by_kind_kw + reference_kw[slots],
                factor=factor,
                weather=shares,
                weather_step=time_s / WEATHER_STEP_S,
                fault_slot=fault_slot[ahead] - part.start,
                fault_cluster=fault_cluster[ahead],
            )
            yield slots, conditions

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
        for log in filter(None, [self.reference.log, *self.day.tables.values()]):
            log.require(window.stop * ours.slot_s)
        if len(window) / self._sample_every * ours.terminals > MAX_DER_SAMPLES:
            raise TooLargeError(
                f"tracking {len(window) * ours.slot_s:,.0f} s of {ours.terminals:,} terminals "
                "would take too much memory; lower grid.tracking.window_s"
            )

    def _drive(
        self, trace: Trace, runs: list[Run | None], window: range, reference_kw: FloatArray
    ) -> list[_Outputs]:
        """The runs go through each stretch together, so that its senders are drawn only once."""
        every, terminals = self._sample_every, self.scenario.terminals
        samples, stores = len(window[::every]), np.count_nonzero(self.plant.energy_kws)
        minute = math.ceil(MINUTE_S / self.scenario.slot_s)
        outputs = [
            _Outputs(
                np.empty(len(window)),
                np.empty((samples, terminals), np.float32),
                np.empty((samples, stores), np.uint16),
                np.zeros((len(window[::minute]), terminals), bool),
            )
            for _ in runs
        ]
        followers = [Follower(self.plant, every) for _ in runs]
        for slots, now in self._stretches(trace, window, reference_kw):
            rows = slice(slots.start // every, slots.stop // every)
            for run, follower, out in zip(runs, followers, outputs, strict=True):
                _, sent, _ = messages = traffic_of(trace, run, self.roles, window[slots])
                follower.advance(
                    now, messages, out.error_kw[slots], out.der_kw[rows], out.charge[rows]
                )
                out.error_kw[slots] -= now.target_kw
                out.reached[(slots.start + sent.created) // minute, sent.terminal] = True
        return outputs

    def _respond(
        self, window: range, reference_kw: FloatArray, outputs: _Outputs, ideal: Response | None
    ) -> Response:
        error_kw, der_kw, charge, reached = outputs
        every, slot_s, fleet = self._sample_every, self.scenario.slot_s, self.placement.fleet
        scales = self.day.scales(np.arange(window.start, window.stop, every, dtype=float) * slot_s)
        state = self.linear.follow(der_kw, scales, ideal.feeder if ideal else None)
        rmse_kw, violated = root_mean_square(error_kw), np.abs(error_kw) > self.tolerance_kw
        power_kw = read_only(reference_kw + error_kw)

        def seconds(flags: NDArray[np.bool_]) -> float:
            return int(np.repeat(flags, every)[: len(window)].sum()) * slot_s

        hours = score_hours(reference_kw, power_kw, slot_s, round(window.start * slot_s, 9))
        metrics = TrackingMetrics(
            rmse_kw=rmse_kw,
            nrmse=rmse_kw / fleet.regulation_kw,
            max_error_kw=float(np.abs(error_kw).max()),
            violations=count_stretches(violated),
            violation_s=int(violated.sum()) * slot_s,
            voltage_violations=count_stretches(state.voltage_past),
            voltage_violation_s=seconds(state.voltage_past),
            min_voltage_pu=float(state.lowest_pu.min()),
            max_voltage_pu=float(state.highest_pu.max()),
            shortage_voltage_violation_s=seconds(state.shortage_voltage_past),
            overloads=count_stretches(state.overloaded),
            overload_s=seconds(state.overloaded),
            shortage_overload_s=seconds(state.shortage_overloaded),
            max_loading_percent=float(state.loading_percent.max()),
            tap_changes=int(np.abs(np.diff(state.taps, axis=0)).sum()),
            regulation_score=over_hours(hours, "score"),
            correlation_score=over_hours(hours, "correlation"),
            delay_score=over_hours(hours, "delay"),
            precision_score=over_hours(hours, "precision"),
            share_of_hours_passed=over_hours(hours, "passed"),
        )
        series = power_kw, read_only(der_kw), read_only(charge)
        return Response(metrics, *series, state, hours, fleet, reached.sum(axis=1))


def place_scenario(scenario: Scenario, feeder: Feeder) -> Placement:
    """The scenario's fleet, which must fit in the base case and at the extremes of its day."""
    spec, duration_s = scenario.grid or GridSpec(), scenario.frame.duration_s
    moments = Day.of(spec, duration_s).extremes(duration_s)
    return place_fleet(
        feeder, scenario.terminals, scenario.clusters, spec.fleet, spec.limits, moments
    )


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
    placement = placement or place_scenario(scenario, load_feeder(spec.feeder))
    fleet = placement.fleet
    if not np.array_equal(fleet.cluster, scenario.frame.cluster_of_terminal):
        raise InputError(
            f"the placement is not of {scenario.terminals} terminals in {scenario.clusters} "
            "clusters, as the scenario has; place the fleet again"
        )
    reference = PowerReference.of(spec.reference, fleet.regulation_kw, scenario.frame.duration_s)
    day, slot_s = Day.of(spec, scenario.frame.duration_s), scenario.slot_s
    time_s = np.linspace(0, scenario.frame.duration_s, 1000, endpoint=False)
    schedule_kw = day.schedule[fleet.kind] * fleet.rating_kw
    mean_kw = fleet.by_site(day.factors(time_s).mean(axis=0)[fleet.kind] * schedule_kw)
    sample_s = max(1, round(_SAMPLE_S / slot_s)) * slot_s
    linear = LinearFeeder.of(placement, mean_kw, Scales(*day.scales(time_s).mean(axis=0)), sample_s)
    plant = _plant(linear, schedule_kw, spec, slot_s)
    return CaseStudy(scenario, spec, roles, placement, reference, day, linear, plant)


def _plant(linear: LinearFeeder, schedule_kw: FloatArray, spec: GridSpec, slot_s: float) -> Plant:
    fleet, tracking = linear.placement.fleet, spec.tracking

    def slots(duration_s: float) -> int:
        return math.ceil(min(duration_s / slot_s, 2.0**60) - 1e-9)

    return Plant(
        rating_kw=fleet.rating_kw,
        schedule_kw=schedule_kw,
        energy_kws=3600 * replace(fleet, spec=spec.fleet).energy_kwh,
        efficiency=np.where(fleet.kind == STORAGE, float(spec.fleet.efficiency), 1.0),
        ramp_kw_per_s=tracking.ramp_per_s * fleet.rating_kw,
        weight=-linear.by_site.input_per_kw[fleet.sites()[1]],
        cluster=fleet.cluster,
        kind=fleet.kind,
        initial_charge=float(spec.fleet.initial_charge),
        lag_s=float(tracking.lag_s),
        slot_s=slot_s,
        delay_slots=slots(tracking.delay_s),
        backup_slots=slots(tracking.backup_s),
        timeout_slots=slots(tracking.timeout_s or math.inf),
    )
