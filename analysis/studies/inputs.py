"""What a study's questions share, each part computed once."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from analysis.bounds.scenario_bounds import RunBounds, run_bounds
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import COMPARED, get_scheduler
from lyapunov_qkd.simulation.comparison import Comparison, compare
from lyapunov_qkd.simulation.driver import may_run_on

FEWER_SEEDS = 30
_FEWEST_SEEDS, _ROUTE_SLOTS_OVER_SEEDS = 10, 60_000_000


def usual_seeds(scenario: Scenario) -> int:
    """The scenario's. A network that names no number gets fewer, as each run's bound is dear."""
    if not scenario.is_network or "seeds" in scenario.model_fields_set:
        return scenario.seeds
    affordable = _ROUTE_SLOTS_OVER_SEEDS // (scenario.slots * len(scenario.network.routes))
    return min(scenario.seeds, max(_FEWEST_SEEDS, affordable))


@dataclass(frozen=True)
class StudyInputs:
    """`schedulers` are all that are compared, by label; `own` names those the user asked for."""

    scenario: Scenario
    seeds: tuple[int, ...]
    schedulers: Mapping[str, Scheduler]
    own: tuple[str, ...] = ()

    @classmethod
    def of(cls, scenario: Scenario, seeds: tuple[int, ...], *own: Scheduler) -> "StudyInputs":
        """The usual schedulers that can run here, and the user's beside them or in their place."""
        schedulers = {name: get_scheduler(name) for name in COMPARED}
        schedulers = {name: s for name, s in schedulers.items() if may_run_on(scenario, s)}
        extra = {scheduler.name: scheduler for scheduler in own}
        return cls(scenario, seeds, schedulers | extra, tuple(extra))

    @property
    def fewer_seeds(self) -> tuple[int, ...]:
        """For the questions whose runs cost a hundred times as much as a simulation."""
        return self.seeds[:FEWER_SEEDS]

    def own_and(self, *labels: str) -> dict[str, Scheduler]:
        """These schedulers, if they are in the study, and the user's."""
        return {k: self.schedulers[k] for k in (*labels, *self.own) if k in self.schedulers}

    @cached_property
    def comparison(self) -> Comparison:
        return compare(self.scenario, self.schedulers, self.seeds)

    @cached_property
    def run_bounds(self) -> RunBounds:
        return run_bounds(self.scenario, self.seeds)
