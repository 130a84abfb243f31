"""The values of V at which Theorem 2 is tested, and the sweep over them."""

import math
from dataclasses import dataclass, replace
from functools import partial

from analysis.bounds.drift import dpp_constant
from analysis.longrun.curve import (
    GapPoint,
    LowerBound,
    evaluate_at_each_V,
    long_run_bound,
    settled_gaps,
)
from analysis.longrun.cycles import cycle_slots
from analysis.longrun.store import growing_range, link_sigmas
from analysis.verification.constants import mean_drift_constant
from analysis.verification.long_run import RAISE_THE_BUDGET, effort_for, exactly
from analysis.verification.system import REFUSALS, SystemUnderTest, if_possible

FIXED, GROWING = "Fixed store", "Growing store"
_V_RATIO = 4.0
_V_POWERS = range(-2, 6)
_LONG_CYCLE, _MOST_LONG_VALUES = 10_000, 5  # where each V is dear, every other one is tried


@dataclass(frozen=True, eq=False)
class Curve:
    """`points` have settled; the values of V in `unsettled` had not within the budget."""

    name: str
    points: tuple[GapPoint, ...]
    unsettled: tuple[float, ...]
    bound: LowerBound
    advice: str  # where too few have settled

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
    names = (GROWING, FIXED)[: 1 + both]
    return [system.once(("curve", name), partial(_measure, system, name)) for name in names]


def _measure(system: SystemUnderTest, name: str) -> Curve:
    prices, grow_store = system.environment.prices, name == GROWING
    found, advice = {}, RAISE_THE_BUDGET
    if (effort := effort_for(system)) is not None:
        schedulers = {V: system.at(V) for V in v_values(system)}
        try:
            found = evaluate_at_each_V(prices, schedulers, effort, grow_store)
        except REFUSALS as error:  # of a store or a V that we chose
            advice = f"The runs failed: {error}."
    bound = long_run_bound(prices, grow_store)
    unsettled = tuple(V for V in found if not found[V].settled)
    points = settled_gaps(found, bound.cost, system.sampling.level)
    return Curve(name, points, unsettled, bound, advice)


def with_exact_costs(system: SystemUnderTest, curve: Curve) -> Curve:
    """A chain that leaves U out gives no backlog, and so was passed over. It does give the cost."""
    points = list(curve.points)
    for index, point in enumerate(points):
        if point.found.method == "simulated":
            if (found := exactly(system, point.found.scenario, system.at(point.V))) is None:
                break  # chains only grow with V
            points[index] = replace(point, found=found)
    return replace(curve, points=tuple(points))
