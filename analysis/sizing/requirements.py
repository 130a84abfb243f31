"""Everything that can be sized in a scenario, for one target."""

from dataclasses import dataclass, replace

from analysis.sizing.answer import Frontier, Sizing, stored_bits
from analysis.sizing.outcomes import Draws, kept_draws
from analysis.sizing.runner import size_with, with_store
from analysis.sizing.sufficient import SizingEffort
from analysis.sizing.target import LONG_RUN_SLOTS, Target
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.quota_first import QuotaFirst

STUDY_TARGET = Target(share_of_runs=0.95)
# A study has many questions to answer; `lqkd size` takes longer, and is more precise.
_EFFORT = SizingEffort(
    expected_failures=25,
    most_slots=2e7,
    close_enough=1.1,
    tolerance=5e-3,
    bound_runs=28,  # the most for which four failures rule a size out
    replay=False,
    hardest_run=False,
)


@dataclass(frozen=True)
class Requirements:
    answers: tuple[Sizing, ...]
    frontier: Frontier | None


def requirements(scenario: Scenario) -> Requirements | None:
    """None where no traffic has a quota."""
    asking = scenario.quota_applies
    if not asking.any():
        return None
    draws, plain = kept_draws(scenario), replace(_EFFORT, curve=False)
    answers, curve = [], None
    if scenario.mean_link_bits.any():
        answers.append(size_with(scenario, "key-rate", STUDY_TARGET, (), _EFFORT, draws))
        if scenario.slots * len(scenario.stores) <= LONG_RUN_SLOTS and stored_bits(scenario):
            curve = _frontier_around(answers[0], plain, draws)
    answers.append(size_with(scenario, "store", STUDY_TARGET, (), _EFFORT, draws))
    if all(c.arrivals.follows_terminals for c in scenario.classes):
        answers.append(size_with(scenario, "terminals", STUDY_TARGET, (), plain, draws))
    return Requirements(tuple(answers), curve)


def _frontier_around(rate: Sizing, effort: SizingEffort, draws: Draws) -> Frontier:
    """For a quarter of the store and for four times it, with the fewest runs."""
    effort, own = replace(effort, most_runs=STUDY_TARGET.confirming_runs), rate.scenario
    # The parameters of `quota-first` are shares, so they carry over to another store.
    policies = [rate.scheduler] if isinstance(rate.scheduler, QuotaFirst) else []
    smaller, larger = (
        size_with(with_store(own, bits), "key-rate", STUDY_TARGET, policies, effort, draws)
        for bits in steps([stored_bits(own) // 4, stored_bits(own) * 4], "Frontier")
    )
    return Frontier((smaller, rate, larger))
