"""The long-run estimator and the Markov chain of a system, within the verifier's budget."""

import math
from collections.abc import Sequence

from analysis.chains.chain import Chain, build_chain
from analysis.chains.errors import NoFiniteChain
from analysis.longrun.control_variate import FluidPrices
from analysis.longrun.cycles import why_no_long_run
from analysis.longrun.estimator import EvaluationEffort, evaluate_cases, review_slots
from analysis.longrun.own_state import reads_the_clock
from analysis.longrun.replicas import Case
from analysis.longrun.results import Evaluation
from analysis.verification.system import Environment, SystemUnderTest, if_possible, remembered
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, at_confidence, joint_confidence
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.dpp import Dpp

RAISE_THE_BUDGET = "A larger --budget may settle it."
_ROOM = 2.25  # over the estimator's shortest runs: two more stretches, for a longer warm-up
_LEAST_SEEDS, _PATIENCE = 6, 4
_SLOTS_PER_STATE, _LEAST_STATES = 16, 2_000


class BudgetTooSmall(InputError):
    """The scenario's cycles would take runs far beyond the budget."""


def effort_for(system: SystemUnderTest) -> EvaluationEffort:
    shortest = review_slots(system.scenario, EvaluationEffort(usual_slots=0), True)[-1]
    needed, compiled = math.ceil(_ROOM * shortest), system.scheduler.is_compiled
    if (excess := needed / system.most_slots) > 1:
        budget = 2 ** math.ceil(math.log2(system.sampling.budget_slots * excess))
        quicker = "" if compiled else ", or mark the scheduler @compiled"
        raise BudgetTooSmall(f"it needs runs of {needed:,} slots; give --budget {budget}{quicker}")
    slots = max(needed, system.longest_slots)
    seeds = system.seeds_for(slots, _LEAST_SEEDS)
    if system.environment.is_iid and compiled:
        seeds = system.sampling.seeds
    return EvaluationEffort(seeds, slots, _most_states(system))


def _most_states(system: SystemUnderTest) -> int:
    return max(_LEAST_STATES, system.longest_slots // _SLOTS_PER_STATE)


def evaluated(
    system: SystemUnderTest, prices: FluidPrices, cases: Sequence[Case], effort: EvaluationEffort
) -> list[Evaluation]:
    """As `evaluate_cases`, but no case is run twice. `dpp` shares its runs with the witness."""
    memory = (system.environment if type(system.scheduler) is Dpp else system).memory
    keys = [(case.scenario, repr(case.scheduler), case.needs_backlog, effort) for case in cases]
    new = {key: case for key, case in zip(keys, cases, strict=True) if key not in memory}
    found = dict(zip(new, evaluate_cases(prices, list(new.values()), effort), strict=True))
    memory |= {key: e for key, e in found.items() if not (new[key].until_short and e.ran_short)}
    return [found.get(key) or memory[key] for key in keys]


def long_run(
    system: SystemUnderTest, scenario: Scenario, scheduler: Scheduler, debts: bool = True
) -> Evaluation:
    """Of the system, or of a variant of it. Without `debts`, a chain that leaves U out will do."""
    prices = system.environment.prices if scenario is system.scenario else FluidPrices(scenario)
    case = Case(scenario, scheduler, needs_backlog=debts)
    return evaluated(system, prices, [case], effort_for(system))[0]


def long_run_with_patience(system: SystemUnderTest) -> Evaluation:
    """A large V makes a long start-up. Unless the user set the budget, the runs get more time."""
    found, effort = long_run(system, system.scenario, system.scheduler), effort_for(system)
    slots, seeds = effort.budget_slots or 0, system.sampling.seeds[:_LEAST_SEEDS]
    while not found.settled and system.may_run_longer and slots < system.most_slots:
        slots = min(_PATIENCE * slots, system.most_slots)
        case, longer = Case(system.scenario, system.scheduler), EvaluationEffort(seeds, slots, 0)
        (found,) = evaluated(system, system.environment.prices, [case], longer)
    return found


@remembered
def chain_of(system: SystemUnderTest) -> Chain | None:
    """The solved chain, if all of its states can be listed or U is cut off where it is rare."""
    if not system.scheduler.resolved(system.scenario).causal:
        return None
    try:
        chain = build_chain(system.scenario, system.scheduler, max_states=_most_states(system))
        return chain if chain.classes else None
    except NoFiniteChain:
        return None


def witnessed(environment: Environment, scenario: Scenario) -> Evaluation | None:
    """The long run of `dpp`, if its debts are seen to be stable.

    The quotas are then feasible with that store, and J* is at most its cost.
    """
    if why_no_long_run(scenario):
        return None
    witness = environment.witness
    found = if_possible(lambda: long_run(witness, scenario, witness.scheduler))
    return found if found and found.settled and found.quotas_met and not found.open_debts else None


def shares_of(found: Evaluation, level: float) -> dict[str, Estimate]:
    """Of the classes that have traffic, with intervals that hold together."""
    shares = {name: share for name, share in found.delivered_share.items() if share.mean >= 0}
    confidence = joint_confidence(level, len(shares))
    return {name: at_confidence(share, confidence) for name, share in shares.items()}


def why_not_final(system: SystemUnderTest, found: Evaluation) -> str | None:
    """Why a longer run could overturn these values; None if there is no sign that it could."""
    if not found.settled:
        return f"{found.notes[0]} {RAISE_THE_BUDGET}"
    if found.method != "simulated" or system.is_built_in:
        return None
    if found.growing_state:
        return (
            f"The scheduler's own {found.growing_state} was still drifting, so it may act "
            f"otherwise later. {RAISE_THE_BUDGET}"
        )
    if reads_the_clock(system.scheduler):
        return (
            "The scheduler reads the clock, so no run shows what it does later. A counter of its "
            "own that wraps around would settle it."
        )
    return None
