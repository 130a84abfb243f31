"""Cost and backlog against V, each point warmed up and lengthened as far as it needs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from analysis.bounds.drift import dpp_constant
from analysis.longrun.store import grown_store
from analysis.verification.constants import mean_drift_constant
from analysis.verification.control_variate import ControlVariate
from analysis.verification.replicas import Replicas, replicate_changed
from analysis.verification.statistics import joint_confidence
from analysis.verification.system import LEAST_BUDGET_SLOTS, SystemUnderTest
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.progress import steps
from lyapunov_qkd.scenario.model import Scenario

_V_RATIO = 4.0
_V_POWERS = range(-2, 6)
_SHORTENINGS = (16, 4, 1)  # of the longest run, in the order tried
_WANTED_PRECISION = 0.1  # an interval's half-width, as a share of the gap


@dataclass(frozen=True, eq=False)
class Point:
    """`gaps` has each seed's estimate of J_V less the optimum."""

    V: float
    replicas: Replicas
    gaps: FloatArray
    gap: Estimate

    @property
    def is_resolved(self) -> bool:
        """Whether the gap stands clear of the noise, and of one discard more or less a class."""
        granule = self.replicas.scenario.table.drop_weight.sum() / self.replicas.warm_up_slots
        return self.gap.low > 0 and self.gap.mean > granule

    @property
    def late_messages(self) -> int:
        """Those admitted and not sent in the next slot, in all runs from their first slot."""
        tallies = self.replicas.tallies(0, self.replicas.slots)
        sent_late = sum(counts[1:].sum() for t in tallies for counts in t.delay_counts)
        return int(sent_late + sum(t.expired.sum() + t.dropped.sum() for t in tallies))

    def to_dict(self) -> dict[str, object]:
        return {
            "V": self.V,
            "capacity_bits": self.replicas.scenario.keys.capacity_bits,
            "slots": self.replicas.slots,
            "warm_up_slots": self.replicas.warm_up_slots,
            "gap": self.gap,
            "backlog": estimate(self.replicas.backlog, self.gap.confidence),
        }


@dataclass(frozen=True, eq=False)
class Curve:
    """`points` have settled; the values of V in `unsettled` had not within the budget."""

    points: tuple[Point, ...]
    unsettled: tuple[float, ...]
    optimum: float
    constant: float  # B
    confidence: float

    def against(self, optimum: float) -> "Curve":
        """The same runs, with gaps to another value."""
        shifted = ((point, point.gaps + self.optimum - optimum) for point in self.points)
        points = (replace(p, gaps=gaps, gap=estimate(gaps, self.confidence)) for p, gaps in shifted)
        return replace(self, points=tuple(points), optimum=optimum)


def proof_constant(system: SystemUnderTest) -> float:
    """The B of the proof that is offered for this scheduler."""
    if system.is_dpp:
        return dpp_constant(system.scenario, system.parameters["sigma"])
    return mean_drift_constant(system.scenario)


def v_values(system: SystemUnderTest) -> list[float]:
    """From where B / V says nothing to where it is a thousandth of the cost of sending nothing."""
    scenario = system.scenario
    scale = scenario.mean_arrivals @ (scenario.table.drop_weight + scenario.table.delay_weight)
    unit = 2.0 ** round(math.log2(proof_constant(system) / scale)) if scale > 0 else 1.0
    return [unit * _V_RATIO**power for power in _V_POWERS]


def v_curve(system: SystemUnderTest, optimum: float, grow_store: bool) -> Curve:
    """The gaps to `optimum`. A scheduler without V has one point, unless V sizes the store."""

    def measure() -> Curve:
        values = v_values(system) if system.has_v or grow_store else [math.inf]
        # Two more intervals are for the slope and the test of a level gap.
        confidence = joint_confidence(system.sampling.level, len(_SHORTENINGS) * len(values) + 2)
        points, unsettled, least_slots = [], [], LEAST_BUDGET_SLOTS // 2
        for V in steps(values, "V"):
            point = _point(system, V, grow_store, optimum, confidence, least_slots)
            if point is not None:
                points.append(point)
            else:
                unsettled.append(V)
                least_slots = system.longest_slots  # the start-up only lengthens with V
        return Curve(tuple(points), tuple(unsettled), optimum, proof_constant(system), confidence)

    return system.once(("curve", optimum, grow_store), measure)


def _point(
    system: SystemUnderTest,
    V: float,
    grow_store: bool,
    optimum: float,
    confidence: float,
    least_slots: int,
) -> Point | None:
    """The shortest runs that settle and give a precise gap, or else the longest that settle."""

    def variant() -> Scenario:
        return grown_store(system.scenario, system.scheduler, V) if grow_store else system.scenario

    point = None
    for slots in (system.longest_slots // shortening for shortening in _SHORTENINGS):
        if slots < least_slots:
            continue
        replicas = replicate_changed(system, variant, slots, V)
        if replicas is None or not replicas.has_settled:
            point = None
            continue
        gaps = steady_costs(system, replicas) - optimum
        point = Point(V, replicas, gaps, gap := estimate(gaps, confidence))
        precise = gap.half_width <= _WANTED_PRECISION * abs(gap.mean)
        if precise and not replicas.debt_is_moving.any():
            break
    return point


def steady_costs(system: SystemUnderTest, replicas: Replicas) -> FloatArray:
    """Each run's cost after its warm-up, with the control variates taken out."""
    control = ControlVariate.of(system.scenario, system.environment.fluid)
    span = replicas.warm_up_slots, replicas.slots
    if replicas.debt_is_moving.any():  # the change in U has mean zero only while U is stable
        runs = replicas.runs
        return np.array([r.between(*span).cost - control.input_noise(r, *span) for r in runs])
    return np.array([control.steady_cost(run, *span) for run in replicas.runs])
