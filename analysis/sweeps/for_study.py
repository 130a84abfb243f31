"""The sweeps of a study, with less effort than `lqkd sweep` spends."""

from collections.abc import Mapping
from functools import cache, partial

from analysis.bounds.scenario_bounds import RunBounds
from analysis.longrun.cycles import why_no_long_run
from analysis.longrun.estimator import EvaluationEffort, review_slots
from analysis.sweeps.results import Sweep
from analysis.sweeps.runner import sweep
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.simulation.driver import may_run_on
from oracle.states.cycles import cycle_slots

_SLOTS, _CYCLES, _MOST_SLOTS = 2**17, 64, 2_400_000
_MOST_STATES = 2_000
_LAW_PRESET, _LAW_VALUES, _LAW_SLOTS = "balanced", [2.0**power for power in range(-1, 6)], 700_000


def sweeps_of(
    scenario: Scenario, schedulers: Mapping[str, Scheduler], bounds: RunBounds
) -> tuple[Sweep, ...]:
    """Each scheduler that has a V, with this store and with a growing one.

    Most scenarios have one optimal key price, and so never show the 1/V law that the theorem is
    known for. A preset that does show it then comes last.
    """
    cycle = cycle_slots(scenario)
    most_slots = _MOST_SLOTS // len(scenario.stores)  # a slot takes time for each link
    effort = EvaluationEffort(usual_slots=min(max(_SLOTS, round(_CYCLES * cycle)), most_slots))
    found = []
    for scheduler in schedulers.values():
        if "V" not in scheduler.parameter_names() or not may_run_on(scenario, scheduler):
            continue
        slots = review_slots(scenario, effort, scheduler.is_compiled)[-1]
        swept = partial(sweep, scenario, scheduler, budget_slots=slots, max_states=_MOST_STATES)
        found.append(swept(bounds=bounds))
        quick = scheduler.is_compiled or cycle < _SLOTS / 128
        can_grow = not (scenario.has_lifetime or why_no_long_run(scenario, scheduler))
        if quick and 8 * cycle <= most_slots and can_grow:
            found.append(swept(grow_store=True))
    growing = [result for result in found if result.grow_store]
    if growing and not any(result.law.shape == "power" for result in growing):
        found.append(law_on_preset())
    return tuple(found)


@cache
def law_on_preset() -> Sweep:
    return sweep(
        _LAW_PRESET, V=_LAW_VALUES, grow_store=True, simulate=True, budget_slots=_LAW_SLOTS
    )
