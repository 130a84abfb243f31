"""What a study's questions share, each part computed once."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from analysis.bounds.scenario_bounds import RunBounds, run_bounds
from lyapunov_qkd.comparison import Comparison, compare
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import COMPARED, get_scheduler

FEWER_SEEDS = 30


@dataclass(frozen=True)
class StudyInputs:
    """`schedulers` are all that are compared, by label; `own` names those the user asked for."""

    scenario: Scenario
    seeds: tuple[int, ...]
    schedulers: Mapping[str, Scheduler]
    own: tuple[str, ...] = ()

    @classmethod
    def of(cls, scenario: Scenario, seeds: tuple[int, ...], *own: Scheduler) -> "StudyInputs":
        """The usual schedulers, and the user's beside them or in their place."""
        schedulers = {name: get_scheduler(name) for name in COMPARED}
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
