"""The bracket on J*: a lower bound, and the best causal scheduler above it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from analysis.bounds.optimum import optimum
from analysis.bounds.scenario_bounds import RunBounds
from analysis.bounds.trials import (
    Contender,
    Judged,
    best_turns,
    causal_schedulers,
    either_side,
    finalists,
    judged,
    steadied,
    with_quotas,
)
from analysis.workers.pool import Pool, worker_count
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.tables import Percent, Table, Tabulated, listing
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, estimate, ratio_of_means
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.planner.scheduler import Planner
from lyapunov_qkd.schedulers.registry import Policy
from lyapunov_qkd.simulation.seeds import choosing_seeds
from oracle.causal.penalty import MOST_STEPS, step_slots
from oracle.causal.solve import (
    LEAST_RUNS,
    CausalBound,
    Horizon,
    Relaxation,
    Unvisited,
    why_no_distribution,
)
from oracle.fluid.solve import fluid_bound
from oracle.hindsight.solve import hindsight_bound
from oracle.solving.columns import OPTIMAL_GAP
from oracle.states.cycles import cycle_slots, why_one_history

# Sizes of runs, in slots times classes.
_MOST_RECORDED = 10_000_000  # pairing with the causal bound records each run
_LONG_RUN = 2_000_000
_PILOT_WORK = 1_000_000  # for each scheduler
_HINDSIGHT_WORK, _LEAST_HINDSIGHT_RUNS, _MOST_HINDSIGHT_RUNS = 5_000_000, 3, 10
_WIDE = 0.1  # a bracket that the hindsight bound may narrow
_PRECISE, _OF_THE_GAP = 0.0025, 0.25  # an end is decided within this share of it, or of the gap
_ROUNDING = 1e-9  # ends that differ by less than this share are the same
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Bracket(Tabulated):
    """``lower <= J* <= upper``, where J* is the optimum of problem P in cost per slot.

    Attributes
    ----------
    horizon : {"long run", "run"}
        With "run" it brackets not J*, but the least expected cost of one run.
    quotas : bool
        Whether it is among the schedulers that meet the quotas: in the long run, or on average.
    lower, upper : Estimate
        The two ends in cost per slot, with 95% intervals unless they are exact. `upper` is infinite
        unless the runs show that the quotas can be met.
    lower_bound : {"exact", "causal", "hindsight", "fluid"}
        The kind of bound at the lower end.
    scheduler : str
        The scheduler whose cost is the upper end, or else the one that came nearest. Where several
        take turns to meet the quotas, it is the one with the most time.
    width : Estimate
        ``1 - lower / upper``. Both ends come from the same runs, so its interval is narrow.
    runs : int
        How many runs the intervals rest on; 0 if the ends are exact.
    runs_meeting_quotas : int
        On how many of them the scheduler met every quota.
    holds_with_quotas : bool
        Whether it meets the quotas.
    feasible : bool or None
        Whether any scheduler can meet them; None if that is open. If False there is no J*, and the
        bracket is for the long run without quotas.
    turns : mapping of str to float
        Where schedulers take turns, each one's share of the time. Else it is empty.
    causal : CausalBound or None
        The causal bound in full, if it was computed.

    See Also
    --------
    bracket
    """

    horizon: Horizon
    quotas: bool
    lower: Estimate
    lower_bound: str
    upper: Estimate
    scheduler: str
    width: Estimate
    runs: int = 0
    runs_meeting_quotas: int = 0
    holds_with_quotas: bool = True
    feasible: bool | None = True
    turns: Mapping[str, float] = field(default_factory=dict, hash=False)
    causal: CausalBound | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.repr}

    @property
    def subject(self) -> str:
        """What is bracketed."""
        if self.horizon == "long run":
            return "J*" if self.quotas else "the best long-run cost without quotas"
        quotas = "with the quotas met on average" if self.quotas else "without quotas"
        return f"the best expected cost of one run, {quotas},"

    def overview(self) -> Table:
        turns = [f"{name} ({share:.0%} of the time)" for name, share in self.turns.items()]
        rows = [
            {"end": "lower", "from": f"{self.lower_bound} bound", "value": self.lower},
            {"end": "upper", "from": listing(turns or [self.scheduler]), "value": self.upper},
            {"end": "width", "from": "1 - lower / upper", "value": Percent(self.width)},
        ]
        return Table("bracket", f"The bracket on {self.subject.rstrip(',')}.", rows)


def bracket(
    scenario: ScenarioLike,
    *,
    horizon: Horizon | None = None,
    policies: Sequence[Policy] = (),
    exact: bool = True,
    runs: RunBounds | None = None,
    samples: int | None = None,
    workers: int | None = None,
) -> Bracket:
    """Bracket J*, the least long-run cost of a causal scheduler that meets the quotas.

    The lower end is the best of the valid bounds, and the upper end is the cost of the best
    scheduler that meets the quotas. The exact oracle closes the bracket where it is quick.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    horizon : {"long run", "run"}, optional
        With "run", bracket the best expected cost of one run instead. That is the default for a
        network, and for a scenario with no long run, such as a measured log.
    policies : sequence of str or Scheduler, optional
        Schedulers of your own, which compete for the upper end.
    exact : bool, default True
        Whether the exact oracle may be used.
    runs : RunBounds, optional
        Hindsight bounds that are at hand, such as `Ladder.runs`, in case they are needed.
    samples : int, optional
        How many runs a sampled bracket on J* rests on; at least 10. By default as many as take a
        few seconds, or a third of them if those decide both ends.
    workers : int, optional
        How many processes share the runs. By default all the cores. It changes no result.

    Returns
    -------
    Bracket
        Both ends in cost per slot, and the width between them.

    Examples
    --------
    >>> from analysis import bracket
    >>> found = bracket("tiny")
    >>> found.lower_bound, round(found.lower.mean, 4), round(found.upper.mean, 4)
    ('exact', 0.5551, 0.5551)
    """
    scenario = load_scenario(scenario)
    why = why_no_long_run_bracket(scenario)
    if horizon not in (None, "long run", "run"):
        raise InputError(f"horizon = {horizon!r}: choose 'long run' or 'run'")
    if samples is not None and samples < LEAST_RUNS:
        raise InputError(f"samples = {samples}: the intervals need at least {LEAST_RUNS}")
    if why and horizon == "long run":
        raise InputError(f"{scenario.name} has no bracket on J* in the long run: {why}")
    own = causal_schedulers(scenario, policies)
    with Pool(worker_count(workers), __name__, caller_works=True) as pool:
        search = _Search(own, exact, samples, pool)
        if not why and horizon != "run":
            if found := search.of_the_long_run(scenario):
                return found
            free = search.of_the_long_run(with_quotas(scenario, 0 * scenario.table.quota))
            assert free  # refusing every message is feasible
            return replace(free, quotas=False, holds_with_quotas=False, feasible=False, causal=None)
        return search.of_a_run(scenario, runs)


def why_no_long_run_bracket(scenario: Scenario) -> str | None:
    """Why only the cost of one run can be bracketed; None if J* can."""
    if scenario.is_network:
        return "the model of the store has one link, and this is a network"
    if why := why_one_history(scenario):
        return why
    if cycle_slots(scenario) * len(scenario.classes) > _MOST_RECORDED:
        return f"its cycle of {cycle_slots(scenario):,.0f} slots is too long to sample"
    return None


@dataclass(frozen=True)
class _Search:
    """What `bracket` was asked with. `own` are the user's schedulers."""

    own: Sequence[Scheduler]
    exact: bool
    samples: int | None
    pool: Pool

    def of_the_long_run(self, scenario: Scenario) -> Bracket | None:
        """None if the quotas cannot be met.

        Full stores with empty queues are the best start, so a bound on a run of whole cycles from
        there holds for the long run too.
        """
        best = optimum(scenario) if self.exact else None
        if best and best.lower is not None and best.upper is not None:
            lower, upper = Estimate.exactly(best.lower), Estimate.exactly(best.upper)
            closed = math.isclose(best.lower, best.upper, rel_tol=OPTIMAL_GAP)
            width = Estimate.exactly(0.0 if closed else 1 - best.lower / best.upper)
            return Bracket("long run", True, lower, "exact", upper, "exact-oracle", width)
        cycle = cycle_slots(scenario, _MOST_RECORDED / len(scenario.classes))
        slots = min(_LONG_RUN / len(scenario.classes), MOST_STEPS * step_slots(scenario))
        slots = round(math.ceil(slots / cycle) * cycle)
        full = scenario.with_stores(initial_bits=scenario.network.capacity_bits.tolist())
        sampled = full.override({"duration_s": round(slots * scenario.slot_s, 9)})
        fluid = fluid_bound(sampled)
        if fluid.feasible is False or (best and best.feasible is False):
            return None
        proved = {"fluid": fluid.cost, "exact": best.lower if best else None}
        found = self.from_causal(sampled, "long run", {k: v for k, v in proved.items() if v})
        # No scheduler costs this much, so only quotas that cannot be met lift the bound so high.
        return None if found.lower.low > 1.1 * sampled.mean_arrivals @ _dearest(scenario) else found

    def of_a_run(self, scenario: Scenario, at_hand: RunBounds | None) -> Bracket:
        """With the quotas if some scheduler meets them. The narrower of two brackets is taken."""
        if why_no_distribution(scenario) or scenario.slots * len(scenario.classes) > _MOST_RECORDED:
            return self.from_hindsight(scenario, at_hand)
        found = self.from_causal(scenario, "run", {})
        if not found.feasible:
            found = self.from_causal(with_quotas(scenario, 0 * scenario.table.quota), "run", {})
            found = replace(found, quotas=False, holds_with_quotas=False, feasible=None)
        if found.width.mean > _WIDE:
            other = self.from_hindsight(scenario, at_hand)
            if other.width.high < found.width.mean and (other.feasible or not found.quotas):
                return replace(other, quotas=other.holds_with_quotas, causal=found.causal)
        return found

    def from_causal(
        self, scenario: Scenario, horizon: Horizon, proved: Mapping[str, float]
    ) -> Bracket:
        """The planner and its best rival on pilot runs are judged on other runs."""
        relaxation = Relaxation.of(scenario, quotas=True, runs=self.samples)
        seeds, long_run = range(relaxation.runs), horizon == "long run"
        first = seeds[: self.samples or max(LEAST_RUNS, len(seeds) // 3)]
        relaxation = replace(relaxation, runs=len(first))
        pilots = _pilot_seeds(scenario, seeds)
        field = finalists(scenario, self.own, pilots, long_run, relaxation.multipliers)
        judge = partial(judged, scenario, relaxation, long_run, field)
        runs = self._each(judge, first, "Bracketing the optimum")
        found = self._ends(relaxation, horizon, proved, field, runs)
        allowed = found.upper.mean * max(_PRECISE, _OF_THE_GAP * found.width.mean)
        decided = found.feasible and max(found.lower.half_width, found.upper.half_width) <= allowed
        if decided or first == seeds:
            return found
        runs += self._each(judge, seeds[len(first) :], "Narrowing the intervals")
        return self._ends(relaxation, horizon, proved, field, runs)

    def _ends(
        self,
        relaxation: Relaxation,
        horizon: Horizon,
        proved: Mapping[str, float],
        field: Sequence[Contender],
        runs: Sequence[Judged],
    ) -> Bracket:
        """The lower end is the bound with the highest lower limit."""
        scenario, lower = relaxation.scenario, np.array([run.lower for run in runs])
        causal = replace(relaxation.bound(lower), horizon=horizon)
        bounds = {kind: Estimate.exactly(cost) for kind, cost in proved.items()}
        kind, end = max((bounds | {"causal": causal.estimate}).items(), key=lambda b: b[1].low)
        missed = Unvisited.of(scenario, len(runs)).messages
        costs, excess = _steadied(relaxation, runs, missed)
        if isinstance(field[-1].scheduler, Planner) and (
            others := either_side(field[-1], excess[-1], relaxation.multipliers > 0)
        ):
            judge = partial(judged, scenario, None, horizon == "long run", others)
            more = self._each(judge, range(len(runs)), "Shifting the quotas")
            runs, field = list(map(Judged.joined, runs, more)), [*field, *others]
            costs, excess = _steadied(relaxation, runs, missed)
        turns = best_turns(costs, excess)
        best = int(turns[0].argmax() if turns else excess.mean(axis=1).max(axis=1).argmin())
        by_run = lower if kind == "causal" else end.mean + 0 * lower
        found = _paired(kind, end, by_run, turns[1] if turns else costs[best], field, runs, best)
        unseen = float(np.mean([run.unseen_cost for run in runs]) + missed @ _dearest(scenario))
        upper = replace(found.upper, high=found.upper.high + unseen)
        found = replace(found, horizon=horizon, upper=upper, causal=causal)
        if turns:
            shares = zip(field, turns[0].tolist(), strict=True)
            named = {each.scheduler.name + each.aim: share for each, share in shares if share > 0}
            return replace(found, turns={} if [*named] == [found.scheduler] else named)
        upper, width = Estimate.exactly(math.inf), Estimate.exactly(1.0)
        return replace(found, upper=upper, width=width, holds_with_quotas=False, feasible=None)

    def from_hindsight(self, scenario: Scenario, at_hand: RunBounds | None) -> Bracket:
        """For one run, without the quotas."""
        known = {b.seed or 0: b.cost or 0.0 for b in at_hand.free} if at_hand else {}
        count = _HINDSIGHT_WORK // (scenario.slots * len(scenario.network.routes))
        least = 1 if scenario.is_network else _LEAST_HINDSIGHT_RUNS
        count = min(max(count, least), _MOST_HINDSIGHT_RUNS)
        more = [seed for seed in range(count) if seed not in known][: max(0, count - len(known))]
        bounds = self._each(partial(_hindsight_cost, scenario), more, "Hindsight bounds")
        lower, seeds = np.array([*known.values(), *bounds]), [*known, *more]
        field = finalists(scenario, self.own, _pilot_seeds(scenario, seeds), False, None)
        runs = self._each(partial(judged, scenario, None, False, field), seeds, "Schedulers")
        costs, excess = _tabled(runs, "cost"), _tabled(runs, "excess")
        best = int(costs.mean(axis=1).argmin())
        met = best_turns(costs[best, None], excess[best, None]) is not None
        found = _paired("hindsight", estimate(lower), lower, costs[best], field, runs, best)
        return replace(found, quotas=False, holds_with_quotas=met, feasible=met or None)

    def _each(
        self, work: Callable[[int], _Value], seeds: Sequence[int], title: str
    ) -> list[_Value]:
        tasks = [self.pool.submit(partial(work, seed)) for seed in seeds]
        self.pool.finish(tasks, title)
        return [task.result() for task in tasks]


def _hindsight_cost(scenario: Scenario, seed: int) -> float:
    return hindsight_bound(scenario, seed=seed, replay=False).cost or 0.0


def _pilot_seeds(scenario: Scenario, judged_on: Sequence[int]) -> range:
    count = _PILOT_WORK // (scenario.slots * len(scenario.classes))
    return choosing_seeds(min(max(count, 1), 20), judged_on)


def _dearest(scenario: Scenario) -> FloatArray:
    """By class, the most that a message can cost."""
    table = scenario.table
    leaving = np.maximum(table.drop_weight, table.aes_penalty)
    return np.asarray(leaving + table.delay_weight * table.horizon)


def _tabled(runs: Sequence[Judged], name: str) -> FloatArray:
    """An attribute of the trials, by [contender, run]."""
    return np.array([[getattr(trial, name) for trial in run.trials] for run in runs]).swapaxes(0, 1)


def _steadied(
    relaxation: Relaxation, runs: Sequence[Judged], missed: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The costs and the excess for `best_turns`, with the penalty as a control variate unless it
    adds noise. Messages that the runs may have `missed` count as lost."""
    scenario, prices, penalty = (
        relaxation.scenario,
        relaxation.multipliers,
        _tabled(runs, "penalty"),
    )
    excess = _tabled(runs, "excess") + scenario.table.quota * missed
    priced = _tabled(runs, "cost") + _tabled(runs, "carried") + excess @ prices
    priced += penalty * ((priced + penalty).var(axis=1) <= priced.var(axis=1))[:, None]
    excess, arrivals = np.array(list(map(steadied, excess, penalty))), scenario.mean_arrivals
    return priced - excess @ prices, excess / np.where(arrivals > 0, arrivals, 1.0)


def _paired(
    kind: str,
    end: Estimate,
    lower: FloatArray,
    costs: FloatArray,
    field: Sequence[Contender],
    runs: Sequence[Judged],
    best: int,
) -> Bracket:
    """From both ends by run. No limit is below 0, and none of the upper end below the lower's."""
    end = _at_least(end, 0.0)
    costs = np.where(np.isclose(costs, lower, rtol=_ROUNDING, atol=0), lower, costs)
    upper = _at_least(estimate(costs), end.low)
    width = ratio_of_means(costs - lower, costs) if upper.mean else Estimate.exactly(0.0)
    met = sum(run.trials[best].quotas_met for run in runs)
    name = field[best].scheduler.name
    return Bracket("run", True, end, kind, upper, name, _at_least(width, 0.0), len(runs), met)


def _at_least(found: Estimate, least: float) -> Estimate:
    mean, low, high = (max(value, least) for value in (found.mean, found.low, found.high))
    return replace(found, mean=mean, low=low, high=high)
