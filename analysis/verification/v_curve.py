"""Long-run cost and backlog against V, with the scenario's store or with one that grows."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from analysis.bounds.drift import dpp_constant
from analysis.longrun.cycles import cycle_slots
from analysis.longrun.estimator import evaluate_cases
from analysis.longrun.growing import with_growing_store
from analysis.longrun.replicas import Case
from analysis.longrun.results import Evaluation
from analysis.longrun.store import growing_range, link_sigmas, total_capacity_bits
from analysis.verification.constants import mean_drift_constant
from analysis.verification.long_run import RAISE_THE_BUDGET, effort_for, exactly
from analysis.verification.statistics import at_confidence, joint_confidence
from analysis.verification.system import REFUSALS, SystemUnderTest, if_possible
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.estimates import Estimate

FIXED, GROWING = "Fixed store", "Growing store"
_V_RATIO = 4.0
_V_POWERS = range(-2, 6)
_ROUNDING = 1e-7  # of the cost, by which an LP's value or a solved chain's may be off
_TRUNCATION = 100  # a chain's error from cutting U off, over the cost and the mass at the edge
_LONG_CYCLE, _MOST_LONG_VALUES = 10_000, 5  # where each V is dear, every other one is tried


@dataclass(frozen=True, eq=False)
class Point:
    """One V. `gap` is the cost less `optimum`, at the confidence that its curve needs."""

    V: float
    found: Evaluation
    optimum: float
    confidence: float

    @property
    def gap(self) -> Estimate:
        gap = at_confidence(self.found.cost, self.confidence).scaled(1, -self.optimum)
        return Estimate.exactly(0.0) if max(-gap.low, gap.high) < 1e-12 else gap

    @property
    def gaps(self) -> FloatArray:
        """By seed; a single one if it is exact."""
        return self.found.samples.cost - self.optimum

    @property
    def rounding(self) -> float:
        share = _ROUNDING + _TRUNCATION * (self.found.edge_mass or 0.0)
        return share * max(self.found.cost.mean, self.optimum) + 1e-12

    @property
    def least(self) -> float:
        """A lower limit on the gap."""
        return self.gap.low - self.rounding

    @property
    def most(self) -> float:
        """An upper limit on the gap, but for rounding."""
        return self.gap.high - self.rounding

    @property
    def is_resolved(self) -> bool:
        return self.least > 0

    @property
    def is_never_short(self) -> bool:
        return not self.found.ran_short

    def to_dict(self) -> dict[str, object]:
        return {
            "V": self.V,
            "capacity_bits": total_capacity_bits(self.found.scenario),
            "method": self.found.method,
            "slots": self.found.slots,
            "warm_up_slots": self.found.warm_up_slots,
            "gap": self.gap,
            "backlog": self.found.backlog,
        }


@dataclass(frozen=True, eq=False)
class Curve:
    """`points` have settled; the values of V in `unsettled` had not within the budget.

    `optimum` is the exact J* if `is_exact`, and else the fluid value. That is J* for a store
    without a cap, and only a lower bound for a fixed one.
    """

    name: str
    points: tuple[Point, ...]
    unsettled: tuple[float, ...]
    optimum: float
    is_exact: bool
    advice: str = RAISE_THE_BUDGET  # where too few have settled

    @property
    def left_out(self) -> str:
        return f" Left out, not settled: V = {v_list(self.unsettled)}." if self.unsettled else ""


def v_list(values: tuple[float, ...] | list[float]) -> str:
    return ", ".join(f"{V:.6g}" for V in values)


def v_values(system: SystemUnderTest) -> list[float]:
    """The user's, or from where B / V says nothing to where it is a thousandth of the cost of
    sending nothing. With cycles: up to a store that evens out a whole one."""
    if system.sampling.V is not None:
        return sorted(set(system.sampling.V))
    scenario = system.scenario
    if system.environment.not_iid:
        lowest, *_, highest = growing_range(scenario, system.scheduler)
        values = [lowest * _V_RATIO**p for p in range(round(math.log(highest / lowest, 4)) + 1)]
        if len(values) > _MOST_LONG_VALUES and cycle_slots(scenario) > _LONG_CYCLE:
            values = values[::2]
    else:
        if system.is_dpp:
            constant = dpp_constant(scenario, link_sigmas(scenario, system.scheduler))
        else:
            constant = mean_drift_constant(scenario)
        scale = scenario.mean_arrivals @ (scenario.table.drop_weight + scenario.table.delay_weight)
        unit = 2.0 ** round(math.log2(constant / scale)) if scale > 0 else 1.0
        values = [unit * _V_RATIO**power for power in _V_POWERS]
    return [V for V in values if if_possible(partial(system.at, V)) is not None]


def curves(system: SystemUnderTest) -> list[Curve]:
    """The growing store, which decides, and then the fixed one where that is quick."""
    both = system.sampling.variants and not system.environment.not_iid
    return [v_curve(system, name) for name in (GROWING, FIXED)[: 1 + both]]


def fixed_optimum(system: SystemUnderTest) -> tuple[float, bool]:
    """A lower bound on J* for the scenario's own store, and whether it is J* itself."""
    exact = system.environment.exact(system.scenario)
    if exact is not None and exact.feasible and exact.lower is not None:
        return exact.lower, exact.status == "optimal" and not exact.phase_hidden
    return system.environment.prices.lower_bound(quotas_met=True), False


def v_curve(system: SystemUnderTest, name: str) -> Curve:
    """`name` is `FIXED` or `GROWING`."""

    def evaluate(values: list[float]) -> dict[float, Evaluation]:
        prices, schedulers = system.environment.prices, {V: system.at(V) for V in values}
        if (effort := effort_for(system)) is None:
            return {}
        if name == GROWING:
            return with_growing_store(prices, schedulers, effort)
        cases = [Case(system.scenario, each, needs_backlog=True) for each in schedulers.values()]
        return dict(zip(values, evaluate_cases(prices, cases, effort), strict=True))

    def measure() -> Curve:
        values = v_values(system)
        try:
            found, advice = evaluate(values), RAISE_THE_BUDGET
        except REFUSALS as error:  # of a store or a V that we chose
            found, advice = {}, f"The runs failed: {error}."
        fluid = system.environment.prices.lower_bound(quotas_met=True)
        optimum, is_exact = (fluid, False) if name == GROWING else fixed_optimum(system)
        confidence = joint_confidence(system.sampling.level, len(values))
        settled = [V for V in values if V in found and found[V].settled]
        points = tuple(Point(V, found[V], optimum, confidence) for V in settled)
        unsettled = tuple(V for V in found if V not in settled)
        return Curve(name, points, unsettled, optimum, is_exact, advice)

    return system.once(("curve", name), measure)


def with_exact_costs(system: SystemUnderTest, curve: Curve) -> Curve:
    """A chain that leaves U out gives no backlog, and so was passed over. It does give the cost."""
    points = list(curve.points)
    for index, point in enumerate(points):
        if point.found.method == "simulated":
            if (found := exactly(system, point.found.scenario, system.at(point.V))) is None:
                break  # chains only grow with V
            points[index] = replace(point, found=found)
    return replace(curve, points=tuple(points))


def by_seed(samples: list[FloatArray]) -> FloatArray:
    """A column for each V. An exact value is the same on every seed."""
    rows = max(3, *map(len, samples))
    return np.column_stack([np.resize(column, rows) for column in samples])
