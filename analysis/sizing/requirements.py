"""Everything that can be sized in a scenario, for one target."""

from dataclasses import dataclass

from analysis.sizing.answer import Frontier, Sizing, stored_bits
from analysis.sizing.outcomes import SizingEffort
from analysis.sizing.runner import Sizer
from analysis.sizing.target import LONG_RUN_SLOTS, Target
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
    back_to_back=False,
    hardest_run=False,
)


@dataclass(frozen=True)
class Requirements:
    answers: tuple[Sizing, ...]
    frontier: Frontier | None


def requirements(scenario: Scenario) -> Requirements | None:
    """None where no traffic has a quota."""
    if not scenario.quota_applies.any():
        return None
    own_bits, has_key = stored_bits(scenario), bool(scenario.mean_link_bits.any())
    short = scenario.slots * len(scenario.stores) <= LONG_RUN_SLOTS
    stores = [own_bits // 4, own_bits * 4] if has_key and own_bits and short else []
    fleet = all(c.arrivals.follows_terminals for c in scenario.classes)
    sizer = Sizer(scenario, STUDY_TARGET, sizings=has_key + len(stores) + 1 + fleet)
    answers, curve = [sizer.size("key-rate", _EFFORT)] if has_key else [], None
    if stores:
        (rate,), fewest = answers, _EFFORT._replace(most_runs=STUDY_TARGET.confirming_runs)
        # The parameters of `quota-first` are shares, so they carry over to another store.
        policies = [rate.scheduler] if isinstance(rate.scheduler, QuotaFirst) else []
        smaller, larger = sizer.frontier(stores, fewest._replace(policies=policies)).points
        curve = Frontier((smaller, rate, larger))
    answers.append(sizer.size("store", _EFFORT))
    if fleet:
        answers.append(sizer.size("terminals", _EFFORT._replace(curve=False)))
    return Requirements(tuple(answers), curve)
