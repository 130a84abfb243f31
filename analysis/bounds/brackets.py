"""The bracket on J*: a lower bound, and the best causal scheduler above it."""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from analysis.bounds.optimum import optimum
from analysis.bounds.scenario_bounds import RunBounds, run_bounds
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.display.tables import Percent, Table, Tabulated
from lyapunov_qkd.errors import InputError, SolverError
from lyapunov_qkd.estimates import Estimate, estimate, ratio_of_means
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.registry import COMPARED, Policy, get_scheduler
from lyapunov_qkd.simulation.paired import seed_list
from lyapunov_qkd.simulation.seeds import choosing_seeds
from lyapunov_qkd.simulation.simulator import Run, simulate
from oracle.causal.solve import CausalBound, Relaxation, RelaxedRun, why_no_distribution

_MOST_RECORDED = 10_000_000  # slots times classes; pairing with the causal bound records each run
_MOST_HINDSIGHT_RUNS = 10  # where the caller has none at hand
_PILOT_WORK = 1_000_000  # slots times classes, for each scheduler
_ROUNDING = 1e-9  # ends that differ by less than this share are the same
Horizon = Literal["long run", "run"]
_Pilot = TypeVar("_Pilot")


@dataclass(frozen=True)
class Bracket(Tabulated):
    """``lower <= J* <= upper``, where J* is the least cost per slot of a causal scheduler.

    Attributes
    ----------
    horizon : {"long run", "run"}
        Whether J* is a long-run mean, or the expected cost of one run.
    quotas : bool
        Whether J* is among the schedulers that meet the quotas on average.
    lower, upper : Estimate
        The two ends in cost per slot, with 95% intervals unless they are exact.
    lower_bound : {"exact", "causal", "hindsight"}
        The kind of bound at the lower end.
    scheduler : str
        The scheduler whose cost is the upper end.
    width : Estimate
        ``1 - lower / upper``. Both ends come from the same runs, so its interval is narrow.
    runs : int
        How many runs the intervals rest on; 0 if the ends are exact.
    runs_meeting_quotas : int
        On how many of them the scheduler met every quota.
    holds_with_quotas : bool
        Whether it met the quotas on average over those runs.
    causal : CausalBound or None
        The causal bound in full, if it is the lower end.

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
    causal: CausalBound | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.repr}

    def overview(self) -> Table:
        rows = [
            {"end": "lower", "from": f"{self.lower_bound} bound", "value": self.lower},
            {"end": "upper", "from": self.scheduler, "value": self.upper},
            {"end": "width", "from": "1 - lower / upper", "value": Percent(self.width)},
        ]
        span = "in the long run" if self.horizon == "long run" else "for a run"
        return Table("bracket", f"J* {span}, with{'' if self.quotas else 'out'} quotas.", rows)


class _Trial(NamedTuple):
    """A scheduler on one run. `cost` has the mean of its cost, but may have a penalty added."""

    cost: float
    excess: FloatArray  # by class: discards less the quota's allowance, per slot
    quotas_met: bool

    @classmethod
    def of(cls, run: Run, penalty: float = 0.0) -> "_Trial":
        excess = [c.discarded - (1 - c.quota) * c.arrived for c in run.classes.values()]
        return cls(run.cost + penalty, np.array(excess) / run.slots, run.quotas_met)


def bracket(
    scenario: ScenarioLike,
    *,
    horizon: Horizon | None = None,
    policies: Sequence[Policy] = (),
    exact: bool = True,
    runs: RunBounds | None = None,
) -> Bracket:
    """Bracket J* between a lower bound and the best built-in causal scheduler.

    The lower end is the exact optimum where the states are few. Otherwise it is the causal bound,
    or the hindsight bound for a measured log, a network, a key lifetime or a very long run.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    horizon : {"long run", "run"}, optional
        With "run", bracket the best cost of one run instead.
    policies : sequence of str or Scheduler, optional
        Schedulers of your own, which compete for the upper end.
    exact : bool, default True
        Whether the exact oracle may be used.
    runs : RunBounds, optional
        Hindsight bounds that are at hand, such as `Ladder.runs`, in case they are needed.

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
    # The exact optimum is for the long run, which leaves a cut-off out.
    uncut = all(keys.cut_off_s is None for keys in scenario.stores)
    best = optimum(scenario) if uncut and exact and horizon != "run" else None
    if best and best.lower is not None and best.upper is not None:
        lower, upper = Estimate.exactly(best.lower), Estimate.exactly(best.upper)
        closed = math.isclose(best.lower, best.upper, rel_tol=_ROUNDING)
        width = Estimate.exactly(0.0 if closed else 1 - best.lower / best.upper)
        return Bracket("long run", True, lower, "exact", upper, "exact-oracle", width)
    cells = scenario.slots * len(scenario.classes)
    if why_no_distribution(scenario) or cells > _MOST_RECORDED:
        seeds = seed_list(None, scenario)[:_MOST_HINDSIGHT_RUNS]
        return _from_hindsight(scenario, runs or run_bounds(scenario, seeds), policies)
    relaxation = Relaxation.of(scenario, quotas=True)
    if not relaxation.rule.multipliers.any():
        return _from_causal(replace(relaxation, quotas=False), policies)
    found = _from_causal(relaxation, policies)
    return found if found.holds_with_quotas else _from_causal(Relaxation.of(scenario), policies)


def _from_causal(relaxation: Relaxation, policies: Sequence[Policy]) -> Bracket:
    scenario, costs, trials = relaxation.scenario, [], []
    pilots = [relaxation.run(seed) for seed in _pilot_seeds(scenario, relaxation.judged_on)]
    best = _best(scenario, partial(_penalised, relaxation), pilots, relaxation.quotas, policies)
    for seed in steps(range(relaxation.usual_runs), "Bracketing J*"):
        run = relaxation.run(seed)
        costs.append(run.cost)
        trials.append(_penalised(relaxation, run, best))
    return _paired(costs, "causal", trials, best, relaxation.bound(costs))


def _penalised(relaxation: Relaxation, relaxed: RelaxedRun, policy: Policy) -> _Trial:
    """The penalty has mean zero for a causal scheduler, and takes most of the noise with it."""
    run = simulate(relaxed.trace, policy, record=True)
    trial = _Trial.of(run, relaxed.penalty.paid_by(run.history))
    priced = trial.cost + float(relaxation.rule.multipliers @ trial.excess)
    scale = run.cost + abs(relaxed.penalty.constant) / run.slots
    if relaxed.cost > priced + 1e-7 * scale + 1e-12 * run.scenario.table.drop_weight.max():
        raise SolverError(
            f"on the run of seed {run.seed} the causal bound, {relaxed.cost:.10g}, is above "
            f"what {policy} paid, {priced:.10g}"
        )
    return trial


def _from_hindsight(scenario: Scenario, runs: RunBounds, policies: Sequence[Policy]) -> Bracket:
    def trial(seed: int, policy: Policy) -> _Trial:
        return _Trial.of(simulate(scenario, policy, seed=seed))

    best = _best(scenario, trial, _pilot_seeds(scenario, runs.seeds), False, policies)
    trials = [trial(seed, best) for seed in runs.seeds]
    return _paired([bound.cost or 0.0 for bound in runs.free], "hindsight", trials, best)


def _pilot_seeds(scenario: Scenario, judged_on: Collection[int]) -> range:
    """The scheduler is chosen on other runs than those that measure it."""
    count = np.clip(_PILOT_WORK // (scenario.slots * len(scenario.classes)), 1, 20)
    return choosing_seeds(int(count), judged_on)


def _best(
    scenario: Scenario,
    trial: Callable[[_Pilot, Policy], _Trial],
    pilots: Sequence[_Pilot],
    quotas: bool,
    policies: Sequence[Policy],
) -> Policy:
    """The cheapest built-in causal scheduler; with `quotas`, one that meets them comes first."""
    ranks, names = {}, [*COMPARED, *policies]
    for place, name in enumerate(names):
        with suppress(InputError):  # a scheduler that cannot take this scenario
            if get_scheduler(name).resolved(scenario).causal:
                trials = [trial(pilot, name) for pilot in pilots]
                ranks[place] = quotas and not _meet_quotas(trials), sum(t.cost for t in trials)
    if not ranks:
        simulate(scenario, COMPARED[0])  # which says what is wrong
    return names[min(ranks, key=lambda place: ranks[place])]


def _meet_quotas(trials: Sequence[_Trial]) -> bool:
    on_average = np.all(np.sum([trial.excess for trial in trials], axis=0) <= 0)
    return bool(on_average) or all(trial.quotas_met for trial in trials)


def _paired(
    lower: Sequence[float],
    lower_bound: str,
    trials: Sequence[_Trial],
    scheduler: Policy,
    causal: CausalBound | None = None,
) -> Bracket:
    upper = np.array([trial.cost for trial in trials])
    upper = np.where(np.isclose(upper, lower, rtol=_ROUNDING, atol=0), lower, upper)
    return Bracket(
        horizon="run",
        quotas=causal is not None and causal.quotas,
        lower=estimate(lower),
        lower_bound=lower_bound,
        upper=estimate(upper),
        scheduler=get_scheduler(scheduler).name,
        width=ratio_of_means(upper - lower, upper),
        runs=len(trials),
        runs_meeting_quotas=sum(trial.quotas_met for trial in trials),
        holds_with_quotas=_meet_quotas(trials),
        causal=causal,
    )
