"""The values of V and the stores with which Theorem 2 is tested. All schedulers share them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

from analysis.bounds.drift import dpp_constant
from analysis.longrun import store
from analysis.longrun.control_variate import FluidPrices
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
from analysis.longrun.estimator import EvaluationEffort
from analysis.longrun.replicas import Case
from analysis.longrun.results import Evaluation
from analysis.verification.assumptions import all_hold, of_the_theorems
from analysis.verification.evidence import inconclusive, refuted, supported
from analysis.verification.long_run import RAISE_THE_BUDGET, effort_for, evaluated
from analysis.verification.results import Finding
from analysis.verification.system import REFUSALS, SystemUnderTest, if_possible, remembered
from lyapunov_qkd.estimates import Estimate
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
        return f"Left out, not settled: V = {v_list(self.unsettled)}." if self.unsettled else ""


def v_list(values: Iterable[float]) -> str:
    return ", ".join(f"{V:.6g}" for V in values)


def v_values(system: SystemUnderTest) -> list[float]:
    """The common values that the scheduler accepts. Without a V, only large stores matter."""
    values = sorted(set(system.sampling.V or _usual_values(system.peers[0])))
    if system.weight is None and system.sampling.V is None:
        return values[-_MOST_STORES:]
    return [V for V in values if if_possible(partial(system.at, V)) is not None]


def least_large_V(system: SystemUnderTest) -> float:
    """From here on the stores count as large. Over smaller ones a gap may be level, and yet end."""
    return _usual_values(system.peers[0])[-1] / _V_RATIO**2


@remembered
def _usual_values(first: SystemUnderTest) -> list[float]:
    """From where B / V says nothing to where it is 1 / 4096 of the cost of sending nothing.
    With cycles: up to a store that evens out a whole one."""
    scenario = first.scenario
    if not first.environment.is_iid:
        lowest, *_, highest = store.growing_range(scenario, _sized_for(first))
        values = [lowest * _V_RATIO**p for p in range(round(math.log(highest / lowest, 4)) + 1)]
        is_dear = len(values) > _MOST_LONG_VALUES and cycle_slots(scenario) > _LONG_CYCLE
        return values[::2] if is_dear else values
    constant = dpp_constant(scenario, store.link_sigmas(scenario, _sized_for(first)))
    scale = scenario.mean_arrivals @ (scenario.table.drop_weight + scenario.table.delay_weight)
    unit = 2.0 ** round(math.log2(constant / scale)) if scale > 0 else 1.0
    return [unit * _V_RATIO**power for power in _V_POWERS]


def _sized_for(first: SystemUnderTest) -> Scheduler:
    """The scheduler under test with the largest sigma, or `dpp` if none has one."""
    return max(
        (peer.scheduler for peer in first.peers if "sigma" in peer.scheduler.parameter_names()),
        key=lambda each: store.link_sigmas(first.scenario, each).sum(),
        default=first.environment.witness.scheduler,
    )


@remembered
def _common_stores(first: SystemUnderTest) -> Stores:
    """At each V, the largest store that any of the schedulers needs."""
    values, sized_for = first.sampling.V or _usual_values(first), _sized_for(first)
    stores = {V: store.growing_bits(first.scenario, sized_for, V) for V in values}

    def enlarged(peer: SystemUnderTest) -> Stores:
        found = _runner(peer, first.sampling.B is None).in_ample_stores(stores)
        return {V: capacities(found[V]) for V in found}

    for peer in first.peers:
        if peer.weight and all_hold(of_the_theorems(peer)):
            stores = rising({**stores, **(if_possible(partial(enlarged, peer)) or {})})
    return stores


def curves(system: SystemUnderTest, debts: bool) -> list[Curve]:
    """The growing store, which decides, and then the fixed one where that is quick.

    Without `debts`, a chain that leaves U out will do.
    """
    both = system.sampling.variants and system.environment.is_iid and bool(system.weight)
    return [_measure(system, name, debts) for name in (GROWING, FIXED)[: 1 + both]]


def _measure(system: SystemUnderTest, name: str, debts: bool) -> Curve:
    found, advice = {}, RAISE_THE_BUDGET
    try:
        runner = _runner(system, debts)
        found = runner.in_own_store() if name == FIXED else _in_common_stores(system, runner)
    except REFUSALS as error:  # of the budget, or of a store or a V that we chose
        advice = f"There is no long-run value: {error}."
    bound = long_run_bound(system.environment.prices, name == GROWING)
    points = settled_gaps(found, bound.cost, system.sampling.level)
    return Curve(name, points, tuple(V for V in found if not found[V].settled), bound, advice)


def _in_common_stores(system: SystemUnderTest, runner: CurveRunner) -> dict[float, Evaluation]:
    """Without a V, a large store that leaves no gap decides, so the first of them goes first.
    Unless the user set the budget, it gets more time if no large store settles."""
    stores = _common_stores(system.peers[0])
    if system.weight or not (large := [V for V in runner.schedulers if least_large_V(system) <= V]):
        return runner.in_stores(stores)
    alone = replace(runner, schedulers={large[0]: runner.schedulers[large[0]]})
    if system.sampling.V is None and system.sampling.B is None:
        found, bound = alone.in_stores(stores), long_run_bound(runner.prices, True).cost
        if any(point.shows_no_gap for point in settled_gaps(found, bound, system.sampling.level)):
            return found
    found, may_go_on = runner.in_stores(stores), system.may_run_longer and system.environment.is_iid
    if may_go_on and not any(found[V].settled for V in large):
        effort = replace(runner.effort, budget_slots=_PATIENCE * system.longest_slots, max_states=0)
        found |= replace(alone, effort=effort).in_stores(stores)
    return found


def _runner(system: SystemUnderTest, debts: bool) -> CurveRunner:
    def evaluate(
        prices: FluidPrices, cases: Sequence[Case], effort: EvaluationEffort
    ) -> list[Evaluation]:
        return evaluated(system, prices, [replace(c, needs_backlog=debts) for c in cases], effort)

    schedulers = {V: _for_any_store(system, system.at(V)) for V in v_values(system)}
    return CurveRunner(system.environment.prices, schedulers, effort_for(system), evaluate)


def _for_any_store(system: SystemUnderTest, scheduler: Scheduler) -> Scheduler:
    """With levels that follow the whole store, as that of `dpp` does at a given V.

    The defaults of a built-in scheduler stop at a working store, and would leave more key unused.
    """
    if system.weight or not system.is_built_in:
        return store.with_sigmas_held(system.scenario, scheduler)
    small = store.with_store(system.scenario, store.growing_bits(system.scenario, scheduler, 0))
    usual = scheduler.resolved(small).parameters
    levels = [name for name in usual if name.endswith("_share") or name == "target_bits"]
    return scheduler.with_parameters(**{name: usual[name] for name in levels})


@dataclass(frozen=True)
class Limit:
    """What a stated B allows at each V: a gap of B / V, or else (B + V `slope`) / `margin`."""

    B: float
    whose: str
    margin: float | None = None
    slope: float = 0.0
    quantity: str = "the gap"
    measure: Callable[[GapPoint], Estimate] = attrgetter("gap")

    def at(self, V: float) -> float:
        return self.B / V if self.margin is None else (self.B + V * self.slope) / self.margin

    def judge(self, points: Sequence[GapPoint]) -> tuple[Finding, GapPoint]:
        """Whether it is kept at every V, and the point that decides."""
        broken = [p for p in points if self.measure(p).low - p.rounding > self.at(p.V)]

        def excess(point: GapPoint) -> float:
            end = self.measure(point).low if broken else self.measure(point).high
            return (end - point.rounding) / max(self.at(point.V), 1e-30)

        point = max(broken or points, key=excess)
        text = (
            f"At V = {point.V:.6g} {self.quantity} is {self.measure(point)}, where {self.whose} "
            f"B = {self.B:.4g} allows {self.at(point.V):.3g}"
        )
        if broken:
            return refuted(f"{text}.", proved=point.found.method == "exact"), point
        if not self.measure(point).high - point.rounding <= self.at(point.V):
            return inconclusive(f"{text}: too close to tell. {RAISE_THE_BUDGET}"), point
        text += f". It is the tightest of V = {v_list(each.V for each in points)}."
        return supported(text, proved=all(p.found.method == "exact" for p in points)), point
