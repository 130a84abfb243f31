"""The long-run values of a scheduler: from its Markov chain where it has one, or else from runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from analysis.chains.errors import NoFiniteChain
from analysis.chains.values import chain_values
from analysis.longrun.control_variate import FluidPrices
from analysis.longrun.cycles import why_no_long_run
from analysis.longrun.replicas import Case, Replicas
from analysis.longrun.results import Evaluation, Samples
from analysis.longrun.stretches import run_side_by_side
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.display.tables import show
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.quota_first import QuotaFirst
from lyapunov_qkd.schedulers.registry import Policy, check_scheduler_settings, get_scheduler
from lyapunov_qkd.schedulers.working_store import for_the_long_run
from lyapunov_qkd.simulation.driver import prepared_for
from lyapunov_qkd.simulation.paired import Seeds, seed_list
from oracle.states.cycles import cycle_slots

SEEDS = 16
BUDGET_SLOTS = 2**23
_PLAIN_PYTHON_SHARE = 128  # a scheduler that is not compiled gets runs this much shorter
_GROWTH = 1.5  # of the runs' length, from one review to the next
_FIRST_SLOTS, _FIRST_DEADLINES = 1_000, 10
_SHARE_ROUNDING, _SOLVED_DECIMALS = 1e-9, 12
_LEAST_STRETCHES = 5  # two to warm up, two to measure, and one to spare


@dataclass(frozen=True)
class EvaluationEffort:
    """How much work an evaluation may take.

    Without a `budget_slots`, a run may have `usual_slots`: fewer for a scheduler in plain Python,
    and more if the scenario's cycles need them. A `max_states` of 0 asks for simulation.
    """

    seeds: Seeds = None
    budget_slots: int | None = None
    max_states: int | None = None
    usual_slots: int = BUDGET_SLOTS


def evaluate(
    scenario: ScenarioLike,
    policy: Policy = "dpp",
    *,
    simulate: bool = False,
    seeds: Seeds = None,
    budget_slots: int | None = None,
    **parameters: Any,
) -> Evaluation:
    """The long-run cost, backlog and delivered shares of a scheduler, whatever `duration_s` is.

    They come from its Markov chain where that can be solved. Otherwise runs grow until they have
    settled and the cost is precise, or until the budget ends. Losses that the runs are too short to
    see are then estimated by importance sampling, down to a share of 1e-9.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    policy : str, Scheduler or type, default "dpp"
        A built-in name, ``FILE.py:CLASS``, or a scheduler or its class.
    simulate : bool, default False
        Use runs even where the chain could be solved.
    seeds : int or iterable of int, optional
        A count N, which means seeds 0 to N - 1, or the seeds themselves. By default 16.
    budget_slots : int, optional
        The most slots of each run. By default 2^23, or 2^16 for a scheduler that is not compiled,
        and more if the scenario's cycles need it.
    **parameters
        The scheduler's parameters, such as ``V=100``.

    Returns
    -------
    Evaluation
        Means per slot. They are long-run values only if `Evaluation.settled`.

    Examples
    --------
    >>> from analysis import evaluate
    >>> found = evaluate("tiny", "priority")
    >>> found.method, round(found.cost.mean, 4), found.quotas_met
    ('exact', 0.7989, True)
    """
    scenario = load_scenario(scenario)
    case = Case(scenario, get_scheduler(policy, **parameters), needs_every_share=True)
    effort = EvaluationEffort(seeds, budget_slots, 0 if simulate else None)
    return evaluate_cases(FluidPrices(scenario), [case], effort)[0]


def evaluate_cases(
    prices: FluidPrices, cases: Sequence[Case], effort: EvaluationEffort
) -> list[Evaluation]:
    """Several cases on the same traces. They differ from `prices.scenario` in their store alone."""
    check_scheduler_settings(prices.scenario)
    for case in cases:
        if case.scenario.is_network:
            prepared_for(case.scenario, case.scheduler)  # refuses a scheduler of one store
        if why := why_no_long_run(case.scenario, case.scheduler):
            raise InputError(f"there is no long run to evaluate: {why}")
    cases = [replace(case, scheduler=_for_an_endless_run(case)) for case in cases]
    found: dict[int, Evaluation] = {}
    notes: dict[int, list[str]] = {index: [] for index in range(len(cases))}  # of the simulated
    for index, case in enumerate(cases if effort.max_states != 0 else []):
        try:
            found[index] = _from_chain(case, effort.max_states)
            del notes[index]
        except NoFiniteChain as error:
            notes[index].append(f"Simulated, since it has no chain to solve: {error}.")
    if notes:
        seeds = seed_list(SEEDS if effort.seeds is None else effort.seeds, prices.scenario)
        compiled = all(cases[index].scheduler.is_compiled for index in notes)
        reviews = review_slots(prices.scenario, effort, compiled)
        everyone = {index: Replicas(cases[index], prices, seeds, reviews) for index in notes}
        advance = run_side_by_side(prices.scenario, seeds)
        for stop in steps(reviews, "Long run"):
            if running := [replicas for replicas in everyone.values() if not replicas.finished]:
                advance([group for replicas in running for group in replicas.groups], stop)
            for replicas in running:
                replicas.review()
        found |= {index: replicas.result(notes[index]) for index, replicas in everyone.items()}
    return [found[index] for index in range(len(cases))]


def _from_chain(case: Case, max_states: int | None) -> Evaluation:
    """Raises `NoFiniteChain` with the reason where the case must be simulated."""
    scenario, table = case.scenario, case.scenario.table
    values = chain_values(scenario, case.scheduler, max_states=max_states)
    backlog = float(values.mean_queue.sum() + values.mean_debt.sum())
    notes = []
    if np.isinf(values.mean_debt).any():
        backlog = np.inf
    elif np.isnan(backlog):
        if case.needs_backlog:
            raise NoFiniteChain("its chain leaves out U, which the backlog counts")
        notes.append("The scheduler never reads U, so the chain has no U and gives no backlog.")
    if values.truncated:
        notes.append(f"U is cut off, in a share {values.edge_mass:.1e} of the slots.")
    low, high = values.cost_range
    if high - low > 1e-9 * high:
        notes.append(
            f"A run settles by chance at a cost from {show(low)} to {show(high)}; this is the mean."
        )
    deficit_bits = scenario.keys.capacity_bits - values.mean_store_bits
    lost = values.dropped + values.expired + values.refused
    lost_share = lost / (lost + values.served).clip(1e-300)
    missed = np.isinf(values.mean_debt) | (
        values.delivered_share < table.quota - _SHARE_ROUNDING - 100 * values.edge_mass
    )
    sampled = values.cost, backlog, deficit_bits, values.mean_debt
    return Evaluation(
        scenario=scenario,
        policy=case.scheduler.name,
        parameters=case.scheduler.resolved(scenario).parameters,
        method="truncated" if values.truncated else "exact",
        settled=True,
        cost=Estimate.exactly(values.cost),
        plain_cost=Estimate.exactly(values.cost),
        backlog=Estimate.exactly(backlog),
        deficit_bits=Estimate.exactly(deficit_bits),
        short_share=Estimate.exactly(round(values.short_share, _SOLVED_DECIMALS)),
        lost_share=dict(zip(table.names, map(Estimate.exactly, lost_share.tolist()), strict=True)),
        missed_quotas=tuple(table.names[c] for c in np.flatnonzero(missed)),
        notes=tuple(notes),
        states=values.states,
        edge_mass=values.edge_mass if values.truncated else None,
        samples=Samples(*(np.array([each]) for each in sampled)),
    )


def _for_an_endless_run(case: Case) -> Scheduler:
    """Spending the discards of the rest of `duration_s` early would pass for a missed quota."""
    scheduler = for_the_long_run(case.scheduler, case.scenario)
    if isinstance(scheduler, QuotaFirst):
        return scheduler.with_parameters(borrow=False)
    return scheduler


def review_slots(scenario: Scenario, effort: EvaluationEffort, compiled: bool) -> list[int]:
    """The slots at which the runs are looked at: whole cycles, further and further apart."""
    cycle = cycle_slots(scenario)
    first = max(_FIRST_SLOTS, _FIRST_DEADLINES * int(scenario.table.horizon.max()))
    cycles = [math.ceil(first / cycle)]
    while len(cycles) < _LEAST_STRETCHES:
        cycles.append(math.ceil(cycles[-1] * _GROWTH))
    least = round(cycles[-1] * cycle)
    if (budget_slots := effort.budget_slots) is None:
        budget_slots = max(least, effort.usual_slots // (1 if compiled else _PLAIN_PYTHON_SHARE))
    elif budget_slots < least:
        raise InputError(
            f"a budget of {budget_slots:,} slots leaves no room for a warm-up and a measurement "
            f"here; give at least {least:,}"
        )
    most = math.floor(budget_slots / cycle + 1e-9)
    while cycles[-1] * _GROWTH**0.5 < most:
        cycles.append(min(most, math.ceil(cycles[-1] * _GROWTH)))
    return [round(count * cycle) for count in cycles]
