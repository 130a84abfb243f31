"""The long-run estimator and the Markov chain of a system, within the verifier's budget."""

import math

from analysis.chains.chain import Chain, build_chain
from analysis.chains.errors import NoFiniteChain
from analysis.longrun.confidence import at_confidence, joint_confidence
from analysis.longrun.control_variate import FluidPrices
from analysis.longrun.cycles import why_no_long_run
from analysis.longrun.estimator import EvaluationEffort, evaluate_cases, review_slots
from analysis.longrun.exact import from_chain
from analysis.longrun.own_state import reads_the_clock
from analysis.longrun.replicas import Case
from analysis.longrun.results import Evaluation
from analysis.verification.system import Environment, SystemUnderTest
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler

RAISE_THE_BUDGET = "A larger --budget may settle it."
_ROOM = 2.25  # over the estimator's shortest runs: two more stretches, for a longer warm-up
_LEAST_SEEDS = 6
_SLOTS_PER_STATE, _LEAST_STATES = 16, 2_000


def effort_for(system: SystemUnderTest) -> EvaluationEffort | None:
    """None where the scenario's cycles would take runs far beyond the budget."""
    needed = _needed_slots(system)
    if needed > system.most_slots:
        return None
    slots = max(needed, system.longest_slots)
    seeds = system.seeds_for(slots, _LEAST_SEEDS)
    if not system.environment.not_iid and system.scheduler.is_compiled:
        seeds = system.sampling.seeds
    return EvaluationEffort(seeds, slots, _most_states(system))


def why_too_long(system: SystemUnderTest) -> str:
    needed = _needed_slots(system)
    budget = 2 ** math.ceil(math.log2(system.sampling.budget_slots * needed / system.most_slots))
    quicker = "" if system.scheduler.is_compiled else ", or mark the scheduler @compiled"
    return f"A long-run value needs runs of {needed:,} slots here. Give --budget {budget}{quicker}."


def _needed_slots(system: SystemUnderTest) -> int:
    return math.ceil(
        _ROOM * review_slots(system.scenario, EvaluationEffort(usual_slots=0), True)[-1]
    )


def _most_states(system: SystemUnderTest) -> int:
    return max(_LEAST_STATES, system.longest_slots // _SLOTS_PER_STATE)


def long_run(
    system: SystemUnderTest,
    variant: Scenario | None = None,
    scheduler: Scheduler | None = None,
    debts: bool = True,
) -> Evaluation | None:
    """Of the system, or of a variant of it. None where `effort_for` gives none.

    Without `debts`, a chain that leaves U out will do.
    """
    scenario, scheduler = variant or system.scenario, scheduler or system.scheduler
    if (effort := effort_for(system)) is None:
        return None

    def evaluate() -> Evaluation:
        prices = system.environment.prices if variant is None else FluidPrices(scenario)
        return evaluate_cases(prices, [Case(scenario, scheduler, needs_backlog=debts)], effort)[0]

    return _owner(system, scheduler).once(("long run", scenario, repr(scheduler), debts), evaluate)


def long_run_with_patience(system: SystemUnderTest) -> Evaluation | None:
    """A large V makes a long start-up. Unless the user set the budget, the runs get more time."""
    found, effort = long_run(system), effort_for(system)
    if found is None or effort is None or found.settled or not system.may_run_longer:
        return found
    longer = EvaluationEffort(
        system.seeds_for(system.most_slots, _LEAST_SEEDS), system.most_slots, 0
    )
    case = Case(system.scenario, system.scheduler)
    return system.once(
        "patience", lambda: evaluate_cases(system.environment.prices, [case], longer)[0]
    )


def chain_of(system: SystemUnderTest) -> Chain | None:
    """The solved chain, if all of its states can be listed or U is cut off where it is rare."""

    def build() -> Chain | None:
        try:
            chain = build_chain(system.scenario, system.scheduler, max_states=_most_states(system))
            return chain if chain.classes else None
        except NoFiniteChain:
            return None

    return (
        system.once("chain", build) if system.scheduler.resolved(system.scenario).causal else None
    )


def exactly(system: SystemUnderTest, scenario: Scenario, scheduler: Scheduler) -> Evaluation | None:
    """The values of a chain that need not hold U, if that is whole."""
    try:
        found = from_chain(Case(scenario, scheduler), _most_states(system))
    except NoFiniteChain:
        return None
    return found if found.method == "exact" else None


def _owner(system: SystemUnderTest, scheduler: Scheduler) -> SystemUnderTest:
    """`dpp` under test shares its evaluations with `dpp` as the witness."""
    witness = system.environment.witness
    return witness if type(scheduler) is type(witness.scheduler) else system


def witnessed(environment: Environment, scenario: Scenario) -> Evaluation | None:
    """The long run of `dpp`, if its debts are seen to be stable.

    The quotas are then feasible with that store, and J* is at most its cost.
    """
    if why_no_long_run(scenario):
        return None
    found = long_run(environment.witness, None if scenario == environment.scenario else scenario)
    if found is None or not found.settled:
        return None
    return None if found.missed_quotas or found.open_debts else found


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
