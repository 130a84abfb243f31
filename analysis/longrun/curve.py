"""Long-run values at each V, and their gaps to a bound. `sweep` and `verify` both rest on this."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from analysis.bounds.drift import pad_bits_by_link
from analysis.bounds.optimum import optimum
from analysis.longrun.control_variate import FluidPrices
from analysis.longrun.estimator import EvaluationEffort, evaluate_cases
from analysis.longrun.replicas import Case
from analysis.longrun.results import Evaluation
from analysis.longrun.store import total_capacity_bits, with_store
from analysis.longrun.stretches import reading, run_side_by_side
from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.estimates import Estimate, at_confidence, estimate, joint_confidence
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.simulation.driver import Driver
from lyapunov_qkd.simulation.seeds import choosing_seeds
from oracle.states.cycles import cycle_slots

Stores = Mapping[float, IntArray]  # by V, each link's capacity
Evaluator = Callable[[FluidPrices, Sequence[Case], EvaluationEffort], list[Evaluation]]

_ENLARGEMENT, _MOST_FACTOR = 4, 256
_PILOT_SEEDS, _PILOT_SLOTS = choosing_seeds(4, judged_on=()), 4_000
_ROUNDING = 1e-7  # of the cost, by which an LP's value or a solved chain's may be off
_TRUNCATION = 100  # a chain's error from cutting U off, over the cost and the mass at the edge
UNSEEN = 0.01  # of the cost: the widest interval in which "no gap" still says something
_OPTIMUM = "exact J*"


@dataclass(frozen=True)
class LowerBound:
    """A lower bound on the cost per slot, and its name."""

    name: str
    cost: float

    @property
    def is_optimum(self) -> bool:
        return self.name == _OPTIMUM


def long_run_bound(prices: FluidPrices, grow_store: bool, quotas: bool = True) -> LowerBound:
    """For a fixed store, the exact oracle's value if it is in reach. Otherwise the fluid value.

    That is J* for a store without a cap, and only a lower bound for a fixed one.
    """
    quotas = quotas and bool(prices.with_quotas.feasible)
    suffix = "" if quotas else " without quotas"
    if not grow_store:
        exact = optimum(prices.scenario, quotas)
        if quotas and exact.feasible is False:
            return long_run_bound(prices, grow_store, quotas=False)
        if exact.lower is not None:
            name = "lower bound on J*" if exact.cost is None else _OPTIMUM
            return LowerBound(name + suffix, exact.lower)
    return LowerBound(f"fluid bound{suffix}", prices.lower_bound(quotas))


def gap_to(cost: Estimate, bound: float) -> Estimate:
    """An exact cost that differs from the bound only by rounding has no gap."""
    gap = cost.scaled(1, -bound)
    return Estimate.exactly(0.0) if not gap.runs and abs(gap.mean) < _ROUNDING * bound else gap


@dataclass(frozen=True, eq=False)
class GapPoint:
    """One V. `gap` is the cost less `bound`, at the confidence that its curve needs."""

    V: float
    found: Evaluation
    bound: float
    confidence: float

    @property
    def gap(self) -> Estimate:
        return gap_to(at_confidence(self.found.cost, self.confidence), self.bound)

    @property
    def rounding(self) -> float:
        share = _ROUNDING + _TRUNCATION * (self.found.edge_mass or 0.0)
        return share * max(self.found.cost.mean, self.bound) + 1e-12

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
    def shows_no_gap(self) -> bool:
        return not self.is_resolved and self.most <= UNSEEN * self.found.cost.mean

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


def settled_gaps(
    found: Mapping[float, Evaluation], bound: float, level: float
) -> tuple[GapPoint, ...]:
    """By rising V. Their intervals all hold together, but for a chance of `level`."""
    confidence = joint_confidence(level, len(found))
    return tuple(
        GapPoint(V, found[V], bound, confidence) for V in sorted(found) if found[V].settled
    )


@dataclass(frozen=True)
class CurveRunner:
    """Evaluates schedulers, by their V, on the same traces."""

    prices: FluidPrices
    schedulers: Mapping[float, Scheduler]
    effort: EvaluationEffort
    evaluate: Evaluator = evaluate_cases

    def in_own_store(self) -> dict[float, Evaluation]:
        return self._run(dict.fromkeys(self.schedulers, self.prices.scenario))

    def in_stores(self, stores: Stores) -> dict[float, Evaluation]:
        return self._run({V: with_store(self.prices.scenario, stores[V]) for V in self.schedulers})

    def in_ample_stores(self, least: Stores) -> dict[float, Evaluation]:
        """The theorem needs a store that is never short.

        Where a run is short and a larger store can help, the store is enlarged and the runs begin
        again. Otherwise `short_share` tells how short it is. No store is left under that of a
        smaller V.
        """
        scenario, reserve_bits = self.prices.scenario, self.prices.scenario.network.reserve_bits

        def enlarged(V: float, factor: int) -> Scenario:
            return with_store(scenario, reserve_bits + factor * (least[V] - reserve_bits))

        def can_help(V: float) -> bool:
            large, feasible = enlarged(V, _MOST_FACTOR), self.prices.with_quotas.feasible
            return bool(feasible) and _refills(large, self.schedulers[V])

        found: dict[float, Evaluation] = {}
        factors = dict.fromkeys(self.schedulers, 1)
        helped = {V for V in factors if can_help(V)}  # the others would be run twice
        while factors:
            found |= self._run({V: enlarged(V, factor) for V, factor in factors.items()}, helped)
            short = {V: factors[V] for V in factors if V in helped and found[V].ran_short}
            helped -= {V for V, factor in short.items() if factor >= _MOST_FACTOR}
            factors = {V: _ENLARGEMENT * short[V] if V in helped else 1 for V in short}
        stores = rising({V: capacities(found[V]) for V in found})
        raised = [V for V in found if (capacities(found[V]) < stores[V]).any()]
        return found | self._run({V: with_store(scenario, stores[V]) for V in raised})

    def _run(
        self, scenarios: Mapping[float, Scenario], until_short: Collection[float] = ()
    ) -> dict[float, Evaluation]:
        values = sorted(scenarios)
        cases = [
            Case(scenarios[V], self.schedulers[V], until_short=V in until_short, needs_backlog=True)
            for V in values
        ]
        return dict(zip(values, self.evaluate(self.prices, cases, self.effort), strict=True))


def capacities(found: Evaluation) -> IntArray:
    return found.scenario.network.capacity_bits


def rising(stores: Stores) -> dict[float, IntArray]:
    """With each store at least as large as those of smaller V."""
    values = sorted(stores)
    return dict(zip(values, np.maximum.accumulate([stores[V] for V in values]), strict=True))


def _refills(large: Scenario, scheduler: Scheduler) -> bool:
    """Whether the scheduler lets large, half-empty stores fill. If not, it drains any store."""
    drivers = [Driver(large, scheduler, None, seed=seed) for seed in _PILOT_SEEDS]
    first, cycle = reading(large, drivers), cycle_slots(large)
    run_side_by_side(large, _PILOT_SEEDS)([drivers], round(np.ceil(_PILOT_SLOTS / cycle) * cycle))
    gained_bits = first.deficit_rise_bits - reading(large, drivers).deficit_rise_bits
    in_use = pad_bits_by_link(large).any(axis=0) & (large.mean_link_bits > 0)
    return estimate(gained_bits[:, in_use].sum(axis=1)).low > 0
