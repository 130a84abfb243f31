"""The values of V and the stores with which Theorem 2 is tested. All schedulers share them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from analysis.bounds.drift import dpp_constant
from analysis.longrun.curve import (
    CurveRunner,
    GapPoint,
    LowerBound,
    Stores,
    capacities,
    long_run_bound,
    rising,
    settled_gaps,
)
from analysis.longrun.results import Evaluation
from analysis.longrun.store import (
    growing_bits,
    growing_range,
    link_sigmas,
    with_sigmas_held,
    with_store,
)
from analysis.verification.assumptions import all_hold, of_the_theorems
from analysis.verification.long_run import RAISE_THE_BUDGET, effort_for, exactly
from analysis.verification.system import REFUSALS, SystemUnderTest, if_possible
from lyapunov_qkd.schedulers.base import Scheduler
from oracle.states.cycles import cycle_slots

FIXED, GROWING = "Fixed store", "Growing store"
_V_RATIO = 4.0
_MOST_STORES, _PATIENCE = 6, 8
_V_POWERS = range(-2, 7)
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
    """The common values that the scheduler accepts. Without a V, only large stores matter."""
    values = _common_values(system)
    if system.weight is None and system.sampling.V is None:
        return values[-_MOST_STORES:]
    return [V for V in values if if_possible(partial(system.at, V)) is not None]


def _common_values(system: SystemUnderTest) -> list[float]:
    given = system.sampling.V
    return _usual_values(system) if given is None else sorted(set(given))


def _usual_values(system: SystemUnderTest) -> list[float]:
    """From where B / V says nothing to where it is 1 / 4096 of the cost of sending nothing.
    With cycles: up to a store that evens out a whole one."""
    system = system.peers[0] if system.peers else system
    scenario = system.scenario
    if system.environment.not_iid:
        lowest, *_, highest = growing_range(scenario, _sized_for(system))
        values = [lowest * _V_RATIO**p for p in range(round(math.log(highest / lowest, 4)) + 1)]
        is_dear = len(values) > _MOST_LONG_VALUES and cycle_slots(scenario) > _LONG_CYCLE
        return values[::2] if is_dear else values
    constant = dpp_constant(scenario, link_sigmas(scenario, _sized_for(system)))
    scale = scenario.mean_arrivals @ (scenario.table.drop_weight + scenario.table.delay_weight)
    unit = 2.0 ** round(math.log2(constant / scale)) if scale > 0 else 1.0
    return [unit * _V_RATIO**power for power in _V_POWERS]


def _sized_for(system: SystemUnderTest) -> Scheduler:
    """The scheduler under test with the largest sigma, or `dpp` if none has one."""
    schedulers = [peer.scheduler for peer in system.peers or [system]]
    return max(
        (each for each in schedulers if "sigma" in each.parameter_names()),
        key=lambda each: link_sigmas(system.scenario, each).sum(),
        default=system.environment.witness.scheduler,
    )


def curves(system: SystemUnderTest) -> list[Curve]:
    """The growing store, which decides, and then the fixed one where that is quick."""
    both = system.sampling.variants and not system.environment.not_iid and bool(system.weight)
    names = (GROWING, FIXED)[: 1 + both]
    return [system.once(("curve", name), partial(_measure, system, name)) for name in names]


def _measure(system: SystemUnderTest, name: str) -> Curve:
    found, advice = {}, RAISE_THE_BUDGET
    if runner := _runner(system):
        try:
            if name == FIXED:
                found = runner.in_own_store()
            else:
                first, *_ = peers = system.peers or [system]
                stores, known = first.once("stores", partial(_common_stores, peers))
                found = runner.in_stores(stores, known.get(system))
                found |= _with_patience(system, runner, stores, found)
        except REFUSALS as error:  # of a store or a V that we chose
            advice = f"The runs failed: {error}."
    bound = long_run_bound(system.environment.prices, name == GROWING)
    unsettled = tuple(V for V in found if not found[V].settled)
    points = settled_gaps(found, bound.cost, system.sampling.level)
    return Curve(name, points, unsettled, bound, advice)


def least_large_V(system: SystemUnderTest) -> float:
    """From here on the stores count as large. Over smaller ones a gap may be level, and yet end."""
    return _usual_values(system)[-1] / _V_RATIO**2


def _with_patience(
    system: SystemUnderTest, runner: CurveRunner, stores: Stores, found: Mapping[float, Evaluation]
) -> dict[float, Evaluation]:
    """A verdict without a V needs one large store. Unless the user set the budget, it gets time."""
    large = [V for V in found if least_large_V(system) <= V]
    may_go_on = system.may_run_longer and not system.weight and not system.environment.not_iid
    if not may_go_on or not large or any(found[V].settled for V in large):
        return {}
    effort = replace(runner.effort, budget_slots=_PATIENCE * system.longest_slots, max_states=0)
    first = {large[0]: runner.schedulers[large[0]]}
    return replace(runner, schedulers=first, effort=effort).in_stores(stores)


def _runner(system: SystemUnderTest) -> CurveRunner | None:
    if (effort := effort_for(system)) is None:
        return None
    schedulers = {V: _for_any_store(system, system.at(V)) for V in v_values(system)}
    return CurveRunner(system.environment.prices, schedulers, effort)


def _for_any_store(system: SystemUnderTest, scheduler: Scheduler) -> Scheduler:
    """With levels that follow the whole store, as that of `dpp` does at a given V.

    The defaults of a built-in scheduler stop at a working store, and would leave more key unused.
    """
    if system.weight or not system.is_built_in:
        return with_sigmas_held(system.scenario, scheduler)
    small = with_store(system.scenario, growing_bits(system.scenario, scheduler, 0))
    usual = scheduler.resolved(small).parameters
    levels = [name for name in usual if name.endswith("_share") or name == "target_bits"]
    return scheduler.with_parameters(**{name: usual[name] for name in levels})


def _common_stores(
    peers: Sequence[SystemUnderTest],
) -> tuple[Stores, dict[SystemUnderTest, dict[float, Evaluation]]]:
    """At each V, the largest store that any of them needs; and what was measured on the way."""
    scenario, sized_for, known = peers[0].scenario, _sized_for(peers[0]), {}
    stores = {V: growing_bits(scenario, sized_for, V) for V in _common_values(peers[0])}
    for peer in peers:
        runner = _runner(peer) if peer.weight and all_hold(of_the_theorems(peer)) else None
        if runner and (found := if_possible(partial(runner.in_ample_stores, stores))):
            known[peer] = found
            stores = rising(stores | {V: capacities(found[V]) for V in found})
    return stores, known


def with_exact_costs(system: SystemUnderTest, curve: Curve) -> Curve:
    """A chain that leaves U out gives no backlog, and so was passed over. It does give the cost."""
    points = list(curve.points)
    for index, point in enumerate(points):
        if point.found.method == "simulated":
            if (found := exactly(system, point.found.scenario, system.at(point.V))) is None:
                break  # chains only grow with V
            points[index] = replace(point, found=found)
    return replace(curve, points=tuple(points))
