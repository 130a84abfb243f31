"""Searching a scheduler's parameters on some seeds, and judging the result on others."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution
from scipy.stats import qmc

from analysis.longrun.store import with_sigmas_held
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.progress import report
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace, make_trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.key_aware.degradation import StuckOnAesWarning
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler
from lyapunov_qkd.schedulers.search import Range
from lyapunov_qkd.schedulers.working_store import Targeted
from lyapunov_qkd.simulation.comparison import Comparison, compare
from lyapunov_qkd.simulation.driver import prepared_for
from lyapunov_qkd.simulation.paired import Seeds, runs_at_once, seed_list
from lyapunov_qkd.simulation.seeds import FIRST_CHOOSING_SEED, choosing_seeds
from lyapunov_qkd.simulation.simulator import Run, simulate
from lyapunov_qkd.simulation.threads import in_threads

LEAST_BUDGET = 10
BEFORE, TUNED = "before", "tuned"
_SMALLEST_POPULATION, _GENERATIONS_WANTED = 5, 12

Values = dict[str, float]


@dataclass(frozen=True)
class TriedSetting:
    """One setting on the tuning seeds. Its cost flatters the winner, which was chosen by it."""

    parameters: Mapping[str, float]
    cost: float
    quota_shortfall: float


@dataclass(frozen=True)
class Tuning:
    """The best setting that a search found, judged on seeds that the search never saw.

    Attributes
    ----------
    scheduler : Scheduler
        The scheduler with the tuned parameters.
    space : mapping of str to Range
        The range of each parameter that was searched.
    tuning_seeds : tuple of int
        The seeds of the search.
    trials : tuple of TriedSetting
        Each setting that was tried, from the starting point on. It has its `parameters` and, as
        means over the tuning seeds, its `cost` per slot and its `quota_shortfall`. That is the
        share of its arrivals by which a class misses its quota, summed over the classes.
    best : TriedSetting
        The winner. Its cost flatters it, since it was chosen by that cost.
    comparison : Comparison
        The runs labelled ``before`` and ``tuned``, on the other seeds. Report these.

    See Also
    --------
    tune
    """

    scheduler: Scheduler
    space: Mapping[str, Range]
    tuning_seeds: tuple[int, ...]
    trials: tuple[TriedSetting, ...]
    best: TriedSetting
    comparison: Comparison

    @property
    def parameters(self) -> Mapping[str, float]:
        """The tuned value of each parameter that was searched."""
        return self.best.parameters

    @property
    def change(self) -> Estimate:
        """Cost tuned less cost before, paired by seed."""
        return self.comparison.difference(TUNED, BEFORE)

    def to_dict(self) -> dict[str, Any]:
        def judged(label: str, trial: TriedSetting) -> dict[str, Any]:
            return {
                "parameters": dict(trial.parameters),
                "cost": self.comparison.estimate(label).to_dict(),
                "runs_meeting_quotas": int(self.comparison.values(label, "quotas_met").sum()),
                "tuning_cost": trial.cost,
                "tuning_quota_shortfall": trial.quota_shortfall,
            }

        return {
            "scenario": self.comparison.scenario.name,
            "policy": self.scheduler.name,
            "parameters": dict(self.parameters),
            "space": {name: [limits.low, limits.high] for name, limits in self.space.items()},
            "trials": len(self.trials),
            "tuning_seeds": self.tuning_seeds,
            "seeds": self.comparison.seeds,
            BEFORE: judged(BEFORE, self.trials[0]),
            TUNED: judged(TUNED, self.best),
            "change": self.change.to_dict(),
        }


def tune(
    scenario: ScenarioLike,
    policy: Policy,
    *,
    budget: int = 200,
    tuning_seeds: int | Iterable[int] = 5,
    seeds: Seeds = None,
    space: Mapping[str, Range | None] | None = None,
    quotas: bool = True,
) -> Tuning:
    """Search a scheduler's parameters on some seeds, and judge the result on others.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    policy : str, Scheduler or type
        A built-in name, ``FILE.py:CLASS``, or a scheduler or its class.
    budget : int, default 200
        The most settings to try, each on every tuning seed; at least 10.
    tuning_seeds : int or iterable of int, default 5
        The seeds of the search. A count of them starts at 1000, or at 1,000,000 if that would
        overlap `seeds`.
    seeds : int or iterable of int, optional
        The seeds that judge the result. A count of them starts at 0. By default the scenario's
        count.
    space : dict of str to Range or None, optional
        The parameters to search, each with its range, or None for the usual one. By default it is
        the scheduler's `search_space`, without the parameters that were given to the scheduler
        itself.
    quotas : bool, default True
        If True, a setting that misses the quotas by less always wins, and cost decides between
        equals.

    Returns
    -------
    Tuning
        The tuned scheduler, and the `~Tuning.change` in its cost per slot.

    Examples
    --------
    >>> from analysis import tune
    >>> short = {"extends": "tiny", "duration_s": 60}
    >>> found = tune(short, "dpp", budget=10, tuning_seeds=2, seeds=3, space={"V": None})
    >>> list(found.parameters), found.tuning_seeds, found.comparison.seeds
    (['V'], (1000, 1001), (0, 1, 2))
    """
    scenario, scheduler = load_scenario(scenario), get_scheduler(policy)
    judged_on = seed_list(seeds, scenario)
    if isinstance(tuning_seeds, int | np.integer):
        tuning_seeds = choosing_seeds(tuning_seeds, judged_on)
    searched_on = seed_list(tuning_seeds, scenario)
    if shared := set(searched_on) & set(judged_on):
        raise InputError(f"seed {min(shared)} would both tune and judge; keep the two sets apart")
    if scenario.is_network:
        prepared_for(scenario, scheduler)  # refuses a scheduler of one store
    scheduler = with_sigmas_held(scenario, scheduler)
    if isinstance(scheduler, Targeted) and (target := scheduler.resolved(scenario).target_bits):
        scheduler = scheduler.with_parameters(target_bits=target)  # a given V would unset it
    ranges = _space_of(scheduler, scenario, space)
    traces = [make_trace(scenario, seed) for seed in searched_on]
    start = scheduler.resolved(scenario).parameters
    trials = [measure_trial(scheduler, traces, {name: start[name] for name in ranges})]

    def score(values: Values) -> float:
        trials.append(measure_trial(scheduler, traces, values))
        # The search only compares scores, so any increasing function of the cost will do.
        cost = trials[-1].cost / (trials[-1].cost + trials[0].cost or 1)
        shortfall = trials[-1].quota_shortfall if quotas else 0
        return 1 + shortfall + 1e-9 * cost if shortfall else cost

    search(ranges, score, budget, trials[0].parameters)
    best = min(trials, key=lambda trial: (trial.quota_shortfall if quotas else 0, trial.cost))
    tuned = scheduler.with_parameters(**best.parameters)
    comparison = compare(scenario, {BEFORE: scheduler, TUNED: tuned}, judged_on)
    return Tuning(tuned, ranges, searched_on, tuple(trials), best, comparison)


def measure_trial(
    scheduler: Scheduler, traces: Sequence[Trace], parameters: Mapping[str, float]
) -> TriedSetting:
    try:
        candidate = scheduler.with_parameters(**parameters)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StuckOnAesWarning)  # the winner's own runs give it
            threads = runs_at_once(traces[0].scenario, candidate)
            runs = list(in_threads(partial(simulate, policy=candidate), traces, threads))
    except Exception as error:
        error.add_note(f"while trying {dict(parameters)}")
        raise
    cost, shortfall = np.mean([(run.cost, quota_shortfall(run)) for run in runs], axis=0).tolist()
    return TriedSetting(parameters, cost, shortfall)


def quota_shortfall(run: Run) -> float:
    """The share of its arrivals by which a class misses its quota, summed over the classes."""
    missed = [c for c in run.classes.values() if not c.quota_met]
    return sum(c.discarded / c.arrived - (1 - c.quota) for c in missed)


def search(
    space: Mapping[str, Range],
    score: Callable[[Values], float],
    budget: int,
    start: Mapping[str, float] | None = None,
) -> Values:
    """The lowest-scoring of fewer than `budget` settings, by differential evolution."""
    if budget < LEAST_BUDGET:
        raise InputError(f"budget = {budget}: allow at least {LEAST_BUDGET} trials")
    names, scores = list(space), dict[tuple[float, ...], float]()

    def score_at(positions: FloatArray) -> float:
        values = {n: space[n].value_at(p) for n, p in zip(names, positions.tolist(), strict=True)}
        if (key := tuple(values.values())) not in scores and len(scores) < budget - 1:
            report("Tuning", len(scores), budget)
            scores[key] = score(values)
        return scores.get(key, math.inf)

    size = max(_SMALLEST_POPULATION, min(8 * len(names), budget // _GENERATIONS_WANTED))
    population = qmc.LatinHypercube(len(names), seed=FIRST_CHOOSING_SEED).random(size)
    if start is not None:
        population[0] = [space[name].position_of(start[name]) for name in names]
    try:
        differential_evolution(
            score_at,
            [(0, 1)] * len(names),
            init=population,
            maxiter=(budget - 1) // size,
            tol=0,
            polish=False,
            seed=FIRST_CHOOSING_SEED,
        )
    except RuntimeError as error:  # scipy wraps a ValueError or TypeError from `score`
        raise (error.__cause__ or error) from None
    finally:
        report("Tuning", budget, budget)
    return dict(zip(names, min(scores, key=scores.__getitem__), strict=True))


def _space_of(
    scheduler: Scheduler, scenario: Scenario, asked: Mapping[str, Range | None] | None
) -> dict[str, Range]:
    values, own = scheduler.resolved(scenario).parameters, scheduler.search_space(scenario)
    numbers = [name for name, value in values.items() if type(value) in (int, float)]
    usual = {**Scheduler.search_space(scheduler, scenario), **own}
    if not (asked := asked or {name: None for name in own if name not in vars(scheduler)}):
        hint = "" if numbers else "; declare one as `gain: float = 1.0`"
        raise InputError(f"{scheduler.name} has no numeric parameter left to tune{hint}")
    space = {}
    for name, limits in asked.items():
        if name not in numbers or (limits := limits or usual.get(name)) is None:
            known = ", ".join(numbers) or "none"
            raise InputError(f"{scheduler.name} has no number {name!r} to tune; it has {known}")
        whole = limits.whole or isinstance(values[name], int)
        space[name] = replace(limits, whole=whole)
        for end in 0, 1:
            scheduler.with_parameters(**{name: space[name].value_at(end)})
    return space
