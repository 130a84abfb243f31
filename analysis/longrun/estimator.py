"""The long-run values of a scheduler: from its Markov chain where it has one, or else from runs."""

import math
from collections.abc import Sequence
from typing import Any

from analysis.longrun.control_variate import FluidPrices
from analysis.longrun.cycles import cycle_slots, why_no_long_run
from analysis.longrun.lockstep import Lockstep
from analysis.longrun.replicas import Case, Replicas
from analysis.longrun.results import Evaluation
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.paired import Seeds, seed_list
from lyapunov_qkd.progress import steps
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.registry import Policy, check_scheduler_settings, get_scheduler

SEEDS = 16
BUDGET_SLOTS = 2**23
_PLAIN_PYTHON_SHARE = 128  # a scheduler that is not compiled gets runs this much shorter
_GROWTH = 1.5  # of the runs' length, from one review to the next
_FIRST_SLOTS, _FIRST_DEADLINES = 1_000, 10
_LEAST_STRETCHES = 5  # two to warm up, two to measure, and one to spare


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

    `simulate` asks for runs even where the scheduler's Markov chain could be solved. They use
    `seeds`, by default 16, and grow until they have settled and the cost is precise, or until each
    has `budget_slots` slots. Other keywords are the scheduler's parameters.
    """
    scenario = load_scenario(scenario)
    case = Case(scenario, get_scheduler(policy, **parameters))
    return evaluate_cases(FluidPrices(scenario), [case], seeds, budget_slots)[0]


def evaluate_cases(
    prices: FluidPrices, cases: Sequence[Case], seeds: Seeds = None, budget_slots: int | None = None
) -> list[Evaluation]:
    """Several cases on the same traces. They differ from `prices.scenario` in their store alone."""
    scenario = prices.scenario
    check_scheduler_settings(scenario)
    for case in cases:
        if why := why_no_long_run(case.scenario, case.scheduler):
            raise InputError(f"there is no long run to evaluate: {why}")
    chosen = seed_list(SEEDS if seeds is None else seeds, scenario)
    compiled = all(case.scheduler.is_compiled for case in cases)
    reviews = review_slots(scenario, budget_slots, compiled)
    everyone = [Replicas(case, prices, chosen, reviews[0]) for case in cases]
    traces = Lockstep(scenario, chosen)
    for stop in steps(reviews, "Long run"):
        running = [replicas for replicas in everyone if not replicas.finished]
        if not running:
            break
        traces.advance([group for replicas in running for group in replicas.groups], stop)
        for replicas in running:
            replicas.review()
    return [replicas.result() for replicas in everyone]


def review_slots(scenario: Scenario, budget_slots: int | None, compiled: bool = True) -> list[int]:
    """The slots at which the runs are looked at: whole cycles, further and further apart."""
    cycle = cycle_slots(scenario)
    first = max(_FIRST_SLOTS, _FIRST_DEADLINES * int(scenario.table.horizon.max()))
    cycles = [math.ceil(first / cycle)]
    while len(cycles) < _LEAST_STRETCHES:
        cycles.append(math.ceil(cycles[-1] * _GROWTH))
    least = round(cycles[-1] * cycle)
    if budget_slots is None:
        budget_slots = max(least, BUDGET_SLOTS // (1 if compiled else _PLAIN_PYTHON_SHARE))
    elif budget_slots < least:
        raise InputError(
            f"a budget of {budget_slots:,} slots leaves no room for a warm-up and a measurement "
            f"here; give at least {least:,}"
        )
    most = math.floor(budget_slots / cycle + 1e-9)
    while cycles[-1] * _GROWTH**0.5 < most:
        cycles.append(min(most, math.ceil(cycles[-1] * _GROWTH)))
    return [round(count * cycle) for count in cycles]
