"""The bracket on J*: a lower bound, and the best causal scheduler above it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from analysis.bounds.optimum import optimum
from analysis.bounds.scenario_bounds import RunBounds
from analysis.bounds.trials import Record, Trial, contenders, penalised_trial, piloted
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.display.tables import Percent, Table, Tabulated
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, estimate, ratio_of_means
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.planner.scheduler import Planner
from lyapunov_qkd.schedulers.registry import Policy
from lyapunov_qkd.simulation.seeds import choosing_seeds
from lyapunov_qkd.simulation.simulator import simulate
from oracle.causal.penalty import most_slots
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
_HINDSIGHT_WORK, _LEAST_HINDSIGHT_RUNS, _MOST_HINDSIGHT_RUNS = 5_000_000, 3, 20
_PROVED = {"fluid", "exact"}
_WIDE = 0.1  # a bracket that the hindsight bound may narrow
_ROUNDING = 1e-9  # ends that differ by less than this share are the same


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
        if no scheduler that was tried meets the quotas.
    lower_bound : {"exact", "causal", "hindsight", "fluid"}
        The kind of bound at the lower end.
    scheduler : str
        The scheduler whose cost is the upper end, or else the one that came nearest.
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
        rows = [
            {"end": "lower", "from": f"{self.lower_bound} bound", "value": self.lower},
            {"end": "upper", "from": self.scheduler, "value": self.upper},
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
        few seconds.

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
    if why or horizon == "run":
        return _of_a_run(scenario, policies, runs)
    if found := _of_the_long_run(scenario, policies, exact, samples):
        return found
    free = _of_the_long_run(_without_quotas(scenario), policies, exact, samples)
    assert free  # refusing every message is feasible
    return replace(free, quotas=False, holds_with_quotas=False, feasible=False, causal=None)


def why_no_long_run_bracket(scenario: Scenario) -> str | None:
    """Why only the cost of one run can be bracketed; None if J* can."""
    if scenario.is_network:
        return "the model of the store has one link, and this is a network"
    if why := why_one_history(scenario):
        return why
    if cycle_slots(scenario) * len(scenario.classes) > _MOST_RECORDED:
        return f"its cycle of {cycle_slots(scenario):,.0f} slots is too long to sample"
    return None


def _without_quotas(scenario: Scenario) -> Scenario:
    classes = tuple(each.model_copy(update={"quota": 0.0}) for each in scenario.classes)
    return load_scenario(scenario.model_copy(update={"classes": classes}).to_dict())


def _of_the_long_run(
    scenario: Scenario, policies: Sequence[Policy], exact: bool, samples: int | None
) -> Bracket | None:
    """None if the quotas cannot be met.

    A full store with empty queues is the best start, so a bound on a run of whole cycles from there
    holds for the long run too.
    """
    if policies:
        contenders(scenario, policies)  # which refuses those that may not compete
    best = optimum(scenario) if exact else None
    if best and best.lower is not None and best.upper is not None:
        lower, upper = Estimate.exactly(best.lower), Estimate.exactly(best.upper)
        closed = math.isclose(best.lower, best.upper, rel_tol=OPTIMAL_GAP)
        width = Estimate.exactly(0.0 if closed else 1 - best.lower / best.upper)
        return Bracket("long run", True, lower, "exact", upper, "exact-oracle", width)
    cycle = cycle_slots(scenario, _MOST_RECORDED / len(scenario.classes))
    slots = min(_LONG_RUN / len(scenario.classes), most_slots(scenario))
    slots = round(math.ceil(slots / cycle) * cycle)
    full = {"keys.initial_bits": scenario.keys.capacity_bits}
    sampled = scenario.override(full | {"duration_s": round(slots * scenario.slot_s, 9)})
    fluid = fluid_bound(sampled)
    if fluid.feasible is False or (best and best.feasible is False):
        return None
    proved = {"fluid": fluid.cost, "exact": best.lower if best else None}
    found = _from_causal(
        sampled, "long run", policies, {k: v for k, v in proved.items() if v}, samples
    )
    most = sampled.mean_arrivals @ _dearest(scenario)
    return None if found.lower.low > most * (1 + _WIDE) else found


def _dearest(scenario: Scenario) -> FloatArray:
    """By class, the most that a message can cost."""
    table = scenario.table
    leaving = np.maximum(table.drop_weight, table.aes_penalty)
    return np.asarray(leaving + table.delay_weight * table.horizon)


def _of_a_run(scenario: Scenario, policies: Sequence[Policy], runs: RunBounds | None) -> Bracket:
    if why_no_distribution(scenario) or scenario.slots * len(scenario.classes) > _MOST_RECORDED:
        return _from_hindsight(scenario, policies, runs)
    found = _from_causal(scenario, "run", policies, {})
    if found.holds_with_quotas:
        return found
    free = _from_causal(_without_quotas(scenario), "run", policies, {})
    return replace(free, quotas=False, holds_with_quotas=False, feasible=None, causal=None)


def _from_causal(
    scenario: Scenario,
    horizon: Horizon,
    policies: Sequence[Policy],
    proved: dict[str, float],
    samples: int | None = None,
) -> Bracket:
    """The planner and the best rival on the pilot runs are judged on other runs."""
    relaxation = replace(Relaxation.of(scenario, quotas=True), runs=samples)
    prices = relaxation.rule.multipliers
    missed = Unvisited.of(scenario, relaxation.usual_runs).messages
    trial = partial(penalised_trial, relaxation, horizon == "long run")

    def record(scheduler: Scheduler, trials: Sequence[Trial]) -> Record:
        steers = isinstance(scheduler, Planner) and relaxation.model_meets_quotas
        return Record(scheduler, trials, prices if steers else None, scenario.table.quota * missed)

    def promise(pilot: Record) -> tuple[bool, float]:
        excess, cost = (
            pilot.excess.mean(axis=0),
            np.mean([t.cost + t.penalty for t in pilot.trials]),
        )
        misses = bool((excess > 0).any()) and not isinstance(pilot.scheduler, Planner)
        return misses, float(cost + prices @ excess)

    pilots = relaxation.pilots[: _pilot_count(scenario)]
    tried = piloted(contenders(scenario, policies), trial, pilots, len(policies))
    first = min(tried, key=promise)
    trials: dict[Record, list[Trial]] = {
        each: []
        for place, each in enumerate(tried)
        if each is first or place < len(policies) or isinstance(each.scheduler, Planner)
    }
    costs = []
    for seed in steps(range(relaxation.usual_runs), "Bracketing the optimum"):
        run = relaxation.run(seed)
        costs.append(run.cost)
        for each, own in trials.items():
            own.append(trial(run, each.scheduler))
    records = [record(each.scheduler, own) for each, own in trials.items()]
    best = min(records, key=lambda each: (not each.meets_quotas, each.costs.mean()))
    lower = {kind: np.array([cost]) for kind, cost in proved.items()} | {"causal": np.array(costs)}
    paired = partial(_paired, horizon, best=best, lower_estimate=relaxation.lower_estimate)
    found = paired(lower)
    if found.width.mean > _WIDE or found.lower.low <= 0:
        seeds = range(min(_hindsight_count(scenario), len(costs)))
        found = paired(lower | {"hindsight": _hindsight_costs(scenario, seeds)})
    highest = found.upper.high + float(missed @ _dearest(scenario))
    found = replace(found, upper=replace(found.upper, high=highest))
    if horizon == "long run" and not best.meets_quotas:
        found = replace(found, upper=Estimate.exactly(math.inf), width=Estimate.exactly(1.0))
    return replace(found, causal=replace(relaxation.bound(costs), horizon=horizon))


def _from_hindsight(
    scenario: Scenario, policies: Sequence[Policy], runs: RunBounds | None
) -> Bracket:
    def trial(seed: int, scheduler: Scheduler) -> Trial:
        return Trial.of(simulate(scenario, scheduler, seed=seed))

    seeds = [*runs.seeds] if runs else []
    known = [bound.cost or 0.0 for bound in runs.free] if runs else []
    more = [seed for seed in range(_hindsight_count(scenario)) if seed not in seeds]
    more = more[: max(0, _hindsight_count(scenario) - len(seeds))]
    pilots = choosing_seeds(_pilot_count(scenario), seeds + more)
    tried = piloted(contenders(scenario, policies), trial, pilots, len(policies))
    best = min(tried, key=lambda each: each.costs.mean()).scheduler
    lower = {"hindsight": np.append(known, _hindsight_costs(scenario, more))}
    found = _paired("run", lower, Record(best, [trial(seed, best) for seed in seeds + more]))
    return replace(found, quotas=False)


def _hindsight_costs(scenario: Scenario, seeds: Sequence[int]) -> FloatArray:
    bounds = (hindsight_bound(scenario, seed=seed) for seed in steps(seeds, "Hindsight bounds"))
    return np.array([bound.cost or 0.0 for bound in bounds])


def _hindsight_count(scenario: Scenario) -> int:
    """A large network takes so long that it gets one run."""
    count = _HINDSIGHT_WORK // (scenario.slots * len(scenario.network.route_class))
    least = 1 if scenario.is_network else _LEAST_HINDSIGHT_RUNS
    return min(max(count, least), _MOST_HINDSIGHT_RUNS)


def _pilot_count(scenario: Scenario) -> int:
    return min(max(_PILOT_WORK // (scenario.slots * len(scenario.classes)), 1), 20)


def _paired(
    horizon: Horizon,
    bounds: dict[str, FloatArray],
    best: Record,
    lower_estimate: Callable[[FloatArray], Estimate] = estimate,
) -> Bracket:
    """`bounds` has each kind's value by run, or one value if it is proved. The best is the one with
    the highest lower limit. No limit is below 0, and none of the upper end is below the lower's."""
    found = {kind: lower_estimate(values) for kind, values in bounds.items()}
    found |= {kind: Estimate.exactly(bounds[kind][0]) for kind in bounds.keys() & _PROVED}
    kind = max(found, key=lambda kind: found[kind].low)
    lower, costs = _at_least(found[kind], 0.0), best.costs
    paired = bounds[kind] if len(bounds[kind]) == len(costs) else np.full(len(costs), lower.mean)
    costs = np.where(np.isclose(costs, paired, rtol=_ROUNDING, atol=0), paired, costs)
    upper = estimate(costs)
    unseen = float(np.mean([trial.unseen_cost for trial in best.trials]))
    upper = _at_least(replace(upper, high=upper.high + unseen), lower.low)
    width = ratio_of_means(costs - paired, costs) if upper.mean else Estimate.exactly(0.0)
    return Bracket(
        horizon=horizon,
        quotas=True,
        lower=lower,
        lower_bound=kind,
        upper=upper,
        scheduler=best.scheduler.name,
        width=_at_least(width, 0.0),
        runs=len(costs),
        runs_meeting_quotas=sum(trial.quotas_met for trial in best.trials),
        holds_with_quotas=best.meets_quotas,
        feasible=best.meets_quotas or None,
    )


def _at_least(found: Estimate, least: float) -> Estimate:
    mean, low, high = (max(value, least) for value in (found.mean, found.low, found.high))
    return replace(found, mean=mean, low=low, high=high)
