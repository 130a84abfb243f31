"""The bracket on J*: a lower bound, and the best causal scheduler above it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from analysis.bounds import trials
from analysis.bounds.optimum import Optimum, optimum
from analysis.bounds.scenario_bounds import RunBounds
from analysis.bounds.trials import Contender, Trial, tabled, trials_on
from lyapunov_qkd.display.tables import Percent, Table, Tabulated, listing
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, estimate, ratio_of_means
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import Policy
from lyapunov_qkd.simulation.threads import AT_ONCE, shared_out
from oracle.causal.relaxed import most_steps, step_slots
from oracle.causal.solve import (
    LEAST_RUNS,
    CausalBound,
    Horizon,
    Relaxation,
    RelaxedRun,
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
_HINDSIGHT_WORK, _LEAST_HINDSIGHT_RUNS, _MOST_HINDSIGHT_RUNS = 5_000_000, 3, 10
_WIDE = 0.1  # a bracket that the hindsight bound may narrow
_PRECISE, _OF_THE_GAP = 0.0025, 0.25  # an end is decided within this share of it, or of the gap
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
    caveats : tuple of str
        It says so if `max_routes` restricts the problem.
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
    caveats: tuple[str, ...] = ()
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
    run_scale: float = 1.0,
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
        scenario with no long run, such as a measured log.
    policies : sequence of str or Scheduler, optional
        Schedulers of your own, which compete for the upper end.
    exact : bool, default True
        Whether the exact oracle may be used.
    runs : RunBounds, optional
        Hindsight bounds that are at hand, such as `Ladder.runs`, in case they are needed.
    samples : int, optional
        How many runs a sampled bracket on J* rests on; at least 10. By default as many as take a
        few seconds, or a third of them if those decide both ends.
    run_scale : float, default 1
        Scales the length of those runs. They always hold whole cycles of the scenario.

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
    if not 0 < run_scale <= _MOST_RECORDED / _LONG_RUN:
        raise InputError(f"run_scale = {run_scale}: give up to {_MOST_RECORDED // _LONG_RUN}")
    own = trials.causal_schedulers(scenario, policies)
    search = _Search(own, not why and horizon != "run", samples)
    if not search.long_run:
        return search.of_a_run(scenario, runs)
    attempt = partial(search.of_the_long_run, exact=exact, run_scale=run_scale)
    return attempt(scenario) or _without_quotas(attempt, scenario, feasible=False)


def why_no_long_run_bracket(scenario: Scenario) -> str | None:
    """Why only the cost of one run can be bracketed; None if J* can."""
    if why := why_one_history(scenario):
        return why
    if cycle_slots(scenario) * len(scenario.classes) > _MOST_RECORDED:
        return f"its cycle of {cycle_slots(scenario):,.0f} slots is too long to sample"
    return None


def _without_quotas(
    attempt: Callable[[Scenario], Bracket | None], scenario: Scenario, feasible: bool | None
) -> Bracket:
    free = attempt(scenario.with_quotas(0))
    assert free  # refusing every message is feasible
    return replace(free, quotas=False, holds_with_quotas=False, feasible=feasible, causal=None)


@dataclass(frozen=True, eq=False)
class _Hindsight(Relaxation):
    """The relaxation that has no penalty, with its bounds by seed."""

    costs: Sequence[float] = ()

    def run(self, trace: Trace, by_part: object = ()) -> RelaxedRun:
        return RelaxedRun(trace, self.costs[trace.seed or 0], self.multipliers)


@dataclass(frozen=True)
class _Search:
    """What `bracket` was asked with."""

    own: Sequence[Scheduler]
    long_run: bool
    samples: int | None

    @property
    def at_once(self) -> int:
        """The user's schedulers keep it to one thread."""
        return 1 if self.own else AT_ONCE

    def of_the_long_run(self, scenario: Scenario, exact: bool, run_scale: float) -> Bracket | None:
        """None if the quotas cannot be met.

        Full stores with empty queues are the best start, so a bound on a run of whole cycles from
        there holds for the long run too.
        """
        best = optimum(scenario) if exact else Optimum(None)
        if best.lower is not None and best.upper is not None:
            lower, upper = Estimate.exactly(best.lower), Estimate.exactly(best.upper)
            closed = math.isclose(best.lower, best.upper, rel_tol=OPTIMAL_GAP)
            width = Estimate.exactly(0.0 if closed else 1 - best.lower / best.upper)
            return Bracket("long run", True, lower, "exact", upper, "exact-oracle", width)
        cycle = cycle_slots(scenario, _MOST_RECORDED / len(scenario.classes))
        slots = min(_LONG_RUN / len(scenario.classes), most_steps(scenario) * step_slots(scenario))
        slots = round(math.ceil(run_scale * slots / cycle) * cycle)
        full = scenario.with_stores(initial_bits=scenario.network.capacity_bits)
        sampled = full.override({"duration_s": round(slots * scenario.slot_s, 9)})
        fluid = fluid_bound(sampled)
        if fluid.feasible is False or best.feasible is False:
            return None
        relaxation = Relaxation.of(sampled, True, runs=self.samples, end_prices=fluid.link_prices)
        found = self._sampled(relaxation, {"fluid": fluid.cost, "exact": best.lower})
        # No scheduler costs this much, so only quotas that cannot be met lift the bound so high.
        beyond_any = 1.1 * sampled.mean_arrivals @ scenario.table.dearest
        return None if found.lower.low > beyond_any else found

    def of_a_run(self, scenario: Scenario, at_hand: RunBounds | None) -> Bracket:
        """With the quotas if some scheduler meets them. The narrower of two brackets is taken."""

        def bracketed(relax: Callable[[Scenario], Relaxation]) -> Bracket:
            found = self._sampled(relax(scenario), {})
            if found.feasible:
                return found
            return _without_quotas(lambda free: self._sampled(relax(free), {}), scenario, None)

        found, size = [], scenario.slots * len(scenario.classes)
        if size <= _MOST_RECORDED and not why_no_distribution(scenario):
            found.append(bracketed(partial(Relaxation.of, quotas=True, runs=self.samples)))
        if not found or found[0].width.mean > _WIDE:
            known = dict(zip(at_hand.seeds, at_hand.free, strict=True)) if at_hand else {}
            count = _HINDSIGHT_WORK // (scenario.slots * len(scenario.network.routes))
            seeds = range(max(min(count, _MOST_HINDSIGHT_RUNS), _LEAST_HINDSIGHT_RUNS, len(known)))
            more = [seed for seed in seeds if seed not in known]
            solved = shared_out(
                lambda s: hindsight_bound(scenario, seed=s, replay=False), more, "Hindsight bounds"
            )
            known |= zip(more, solved, strict=True)
            costs = [known[seed].cost or 0.0 for seed in seeds]
            found.append(bracketed(lambda own: _Hindsight(own, True, [], len(costs), costs=costs)))
        return min(found, key=lambda each: (not each.quotas, each.width.high))

    def _sampled(self, relaxation: Relaxation, proved: Mapping[str, float | None]) -> Bracket:
        """On a third of the runs, and then on all unless those have decided both ends."""
        seeds, field = range(relaxation.runs), trials.finalists(relaxation, self.own, self.long_run)
        first = seeds[: self.samples or max(LEAST_RUNS, len(seeds) // 3)]
        while True:
            fewer = replace(relaxation, runs=len(first))
            judge = partial(trials_on, relaxation.scenario, fewer, field)
            runs = shared_out(judge, first, "Bracketing the optimum", self.at_once)
            tried, field = field, [*map(Contender.sustained, field, tabled(runs, "final_bits"))]
            if field == tried:
                break
        found = self._ends(relaxation, proved, field, runs)
        allowed = found.upper.mean * max(_PRECISE, _OF_THE_GAP * found.width.mean)
        decided = found.feasible and max(found.lower.half_width, found.upper.half_width) <= allowed
        if decided or first == seeds:
            return found
        runs += shared_out(judge, seeds[len(first) :], "Narrowing it", self.at_once)
        return self._ends(relaxation, proved, field, runs)

    def _ends(
        self,
        relaxation: Relaxation,
        proved: Mapping[str, float | None],
        field: Sequence[Contender],
        runs: Sequence[Sequence[Trial]],
    ) -> Bracket:
        """The lower end is the bound with the highest lower limit."""
        horizon: Horizon = "long run" if self.long_run else "run"
        missed = Unvisited.of(scenario := relaxation.scenario, len(runs)).messages
        costs, excess = trials.steadied(relaxation, runs, missed)
        if others := trials.either_side(field[-1], excess[-1], relaxation.multipliers > 0):
            judge = partial(trials_on, scenario, None, others)
            more = zip(runs, shared_out(judge, range(len(runs)), "Other quotas"), strict=True)
            runs = [[*run, *(trial.beside(run[-1]) for trial in added)] for run, added in more]
            field, (costs, excess) = [*field, *others], trials.steadied(relaxation, runs, missed)
        shares, upper, doubt = trials.safe_turns(field, costs, excess, tabled(runs, "has_lost"))
        met, lower = bool(np.isfinite(upper).all()), tabled(runs, "lower")[0]

        causal = relaxation.bound(lower, 2 * doubt, horizon) if relaxation.parts else None
        bounds = {kind: Estimate.exactly(cost) for kind, cost in proved.items() if cost}
        bounds |= {"causal": causal.estimate} if causal else {"hindsight": estimate(lower)}
        kind = max(bounds, key=lambda kind: bounds[kind].low)
        low_end = _at_least(bounds[kind], 0.0)
        lower = lower if bounds[kind].runs else np.full(len(runs), low_end.mean)
        high_end, width = Estimate.exactly(math.inf), Estimate.exactly(1.0)
        if met:
            upper = np.where(np.isclose(upper, lower, rtol=_ROUNDING, atol=0), lower, upper)
            unseen = float(tabled(runs, "unseen_cost")[0].mean() + missed @ scenario.table.dearest)
            high_end = _at_least(_widened(estimate(upper), doubt), low_end.low)
            high_end = replace(high_end, high=high_end.high + unseen)
            width = ratio_of_means(upper - lower, upper) if upper.any() else Estimate.exactly(0.0)
            width = _widened(width, doubt and doubt / high_end.high)
        best = int(shares.argmax())
        turns = {c.scheduler.name + c.aim: s for c, s in zip(field, shares, strict=True) if s > 0}
        return Bracket(
            horizon=horizon,
            quotas=True,
            lower=low_end,
            lower_bound=kind,
            upper=high_end,
            scheduler=(name := field[best].scheduler.name),
            width=_at_least(width, 0.0),
            runs=len(runs),
            runs_meeting_quotas=sum(run[best].quotas_met for run in runs),
            holds_with_quotas=met,
            feasible=met or None,
            turns={} if [*turns] == [name] else turns,
            caveats=tuple(scenario.route_caveats),
            causal=causal,
        )


def _widened(found: Estimate, by: float) -> Estimate:
    return replace(found, low=found.low - by, high=found.high + by)


def _at_least(found: Estimate, least: float) -> Estimate:
    mean, low, high = (max(value, least) for value in (found.mean, found.low, found.high))
    return replace(found, mean=mean, low=low, high=high)
