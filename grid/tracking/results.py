"""What tracking a run gives: the response in time, and the figures that judge it."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grid.fleet import Fleet, totals
from grid.tracking.feeder_state import FeederState
from grid.tracking.kernel import FULL
from grid.tracking.score import HOUR_S, HourScore, over_hours, score_hours
from lyapunov_qkd.arrays import FloatArray, IntArray

MINUTE_S = 60.0


@dataclass(frozen=True)
class TrackingMetrics:
    """`nrmse` is the RMSE over the fleet's regulation.

    A violation is an unbroken stretch with |P - P_ref| > epsilon. A voltage violation is one in
    which some phase of some bus is outside its limits, and an overload one in which some branch is.
    The times of `shortage_` are those that lost and late messages cause: they count only a bus or
    branch that at the same instant is within its limits with unbounded key.

    `regulation_score` and its three parts are means over `Response.hours`, and
    `share_of_hours_passed` is the share of those that score at least 0.75. A part of an hour
    counts by its length. They are NaN where no hour has a score.
    """

    rmse_kw: float
    nrmse: float
    max_error_kw: float
    violations: int
    violation_s: float
    voltage_violations: int
    voltage_violation_s: float
    min_voltage_pu: float
    max_voltage_pu: float
    shortage_voltage_violation_s: float
    overloads: int
    overload_s: float
    shortage_overload_s: float
    max_loading_percent: float
    tap_changes: int
    regulation_score: float
    correlation_score: float
    delay_score: float
    precision_score: float
    share_of_hours_passed: float


@dataclass(frozen=True, eq=False)
class Response:
    """`power_kw` is how far the import at the head is below its schedule, by slot.

    The other arrays are sampled about once a second. `der_kw` is each terminal's output.
    `feeder` has the voltages, loadings and taps. `hours` has the regulation score of each hour,
    from the start of the window. `reached` counts, by minute, the DERs that got a set-point.
    """

    metrics: TrackingMetrics
    power_kw: FloatArray = field(repr=False)
    der_kw: NDArray[np.float32] = field(repr=False)
    store_charge: NDArray[np.uint16] = field(repr=False)
    feeder: FeederState = field(repr=False)
    hours: tuple[HourScore, ...] = field(repr=False)
    fleet: Fleet = field(repr=False)
    reached: IntArray = field(repr=False)

    @cached_property
    def charge(self) -> NDArray[np.float32]:
        """The share of its energy that each DER holds; NaN for PV and wind."""
        charge = np.full_like(self.der_kw, np.nan)
        charge[:, self.fleet.energy_kwh > 0] = self.store_charge / np.float32(FULL)
        return charge

    @property
    def site_kw(self) -> FloatArray:
        """The output of each kind of DER at each bus."""
        return self.fleet.by_site(self.der_kw)

    @cached_property
    def cluster_kw(self) -> FloatArray:
        return np.asarray(self.der_kw @ totals(self.fleet.cluster).T)

    @property
    def min_voltage_pu(self) -> FloatArray:
        return np.asarray(self.feeder.lowest_pu.min(axis=1))

    @property
    def max_voltage_pu(self) -> FloatArray:
        return np.asarray(self.feeder.highest_pu.max(axis=1))

    def to_dict(self) -> dict[str, Any]:
        """The metrics and the hours, without the time series."""
        return {"metrics": asdict(self.metrics), "hours": [hour.to_dict() for hour in self.hours]}


@dataclass(frozen=True, eq=False)
class Tracking:
    """The fleet's response to one run, beside its response with unbounded key.

    Attributes
    ----------
    window : range
        The slots that were tracked.
    slot_s : float
        The length of a slot, in seconds.
    sample_every : int
        The slots between two samples of the voltages and of the DERs' outputs.
    tolerance_kw : float
        epsilon. A stretch with a greater error is a violation.
    reference_kw : ndarray of float
        The power that was asked for, by slot, as import below the schedule.
    actual : Response
        The response to the messages that the run delivered. It has `power_kw` by slot, the score of
        each of its `hours`, and `metrics` such as `rmse_kw`, `violations` and `regulation_score`.
        By sample it has each terminal's `der_kw` and `charge`, and in `feeder` each phase's
        `lowest_pu`, `highest_pu` and `loading_percent`, and the regulators' `taps`.
    ideal : Response
        The same with every message delivered.
    phases : tuple of str
        The feeder's phases. A balanced feeder has one, whose name is empty.
    start_time_s : float
        The time of day at which the run began, in seconds since midnight.

    Examples
    --------
    >>> from grid import prepare_case
    >>> from lyapunov_qkd import simulate
    >>> case = prepare_case({"extends": "vpp50", "duration_s": 60})
    >>> tracking = case.track(simulate(case.scenario, "ideal", record=True))
    >>> tracking.window, tracking.shortage_rmse_kw
    (range(0, 600), 0.0)
    """

    window: range
    slot_s: float
    sample_every: int
    tolerance_kw: float
    reference_kw: FloatArray = field(repr=False)
    actual: Response
    ideal: Response
    phases: tuple[str, ...] = ("",)
    start_time_s: float = 0.0

    @property
    def time_s(self) -> FloatArray:
        """The start of each tracked slot, in seconds since the run began."""
        return np.arange(self.window.start, self.window.stop, dtype=np.float64) * self.slot_s

    @property
    def shortage_rmse_kw(self) -> float:
        """The RMS distance from the ideal response: the part that key shortage alone causes."""
        return root_mean_square(self.actual.power_kw - self.ideal.power_kw)

    def shortage_at_kw(self, clusters: Sequence[int]) -> float:
        """The same distance for the output of these clusters' DERs alone, such as one site's."""
        change_kw = (self.actual.cluster_kw - self.ideal.cluster_kw)[:, list(clusters)]
        return root_mean_square(change_kw.sum(axis=1, dtype=np.float64))

    def silence(self) -> dict[str, float]:
        """The minutes whose set-points miss most DERs: in all, and at most in an hour that passes.

        A silent fleet still drifts with the weather, which the regulation score takes for a
        response. `flat_score` is the score with the response held still in those minutes, and
        `passes_by_drift` counts the hours that then pass no longer.
        """
        meant, slots = self.ideal.reached, np.arange(len(self.window))
        latest = np.maximum.accumulate(np.where(meant > 0, np.arange(len(meant)), 0))
        silent = (2 * self.actual.reached < meant)[latest][
            slots // math.ceil(MINUTE_S / self.slot_s)
        ]
        flat = hours = self.actual.hours
        if silent.any():
            held_kw = self.actual.power_kw[np.maximum.accumulate(np.where(silent, 0, slots))]
            flat = score_hours(self.reference_kw, held_kw, self.slot_s)
        by_hour_s = np.bincount((slots * self.slot_s // HOUR_S).astype(int), silent) * self.slot_s
        passed = [number for number, hour in enumerate(hours) if hour.passed]
        return {
            "silent_s": float(by_hour_s.sum()),
            "silent_in_a_pass_s": float(by_hour_s[passed].max(initial=0)),
            "flat_score": over_hours(flat, "score"),
            "passes_by_drift": sum(not flat[number].passed for number in passed),
        }

    def to_dict(self) -> dict[str, Any]:
        return {
            **self.silence(),
            "window_s": [self.window.start * self.slot_s, self.window.stop * self.slot_s],
            "tolerance_kw": self.tolerance_kw,
            "shortage_rmse_kw": self.shortage_rmse_kw,
            "actual": self.actual.to_dict(),
            "ideal": self.ideal.to_dict(),
        }


@dataclass(frozen=True)
class AcCheck:
    """The largest errors of the linearisation at the instants that AC power flow solved."""

    instants: int
    voltage_error_pu: float
    power_error_kw: float
    not_converged_s: tuple[float, ...]
    loading_error_percent: float


def root_mean_square(values: FloatArray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def count_stretches(flags: NDArray[np.bool_]) -> int:
    """The number of unbroken runs of true values."""
    return int(np.count_nonzero(flags[1:] & ~flags[:-1]) + flags[0])
