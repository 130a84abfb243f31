"""The sections of the `study` report. Each module has `section(study) -> Section | None`.

`StudyContext` holds what several sections need, computed once. A section returns None where it
does not apply. One whose solver fails, or that is too large, is reported as not computed.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from analysis.bounds.scenario_bounds import RunBounds, quick_exact, run_bounds
from lyapunov_qkd.comparison import Comparison, compare
from lyapunov_qkd.errors import LqkdError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import COMPARED, get_scheduler
from lyapunov_qkd.trace import Trace, make_trace
from oracle.exact import ExactBound
from oracle.hindsight import HindsightBound


@dataclass(frozen=True)
class StudyContext:
    """`schedulers` are all that are compared, by label; `own` names those the user asked for."""

    scenario: Scenario
    seeds: tuple[int, ...]
    schedulers: Mapping[str, Scheduler]
    own: tuple[str, ...] = ()

    @classmethod
    def of(cls, scenario: Scenario, seeds: tuple[int, ...], *own: Scheduler) -> "StudyContext":
        """The usual schedulers, and the user's beside them or in their place."""
        schedulers = {name: get_scheduler(name) for name in COMPARED}
        extra = {scheduler.name: scheduler for scheduler in own}
        return cls(scenario, seeds, schedulers | extra, tuple(extra))

    @cached_property
    def trace(self) -> Trace:
        """The first seed's trace, for figures of a single run."""
        return make_trace(self.scenario, self.seeds[0])

    @cached_property
    def comparison(self) -> Comparison:
        return compare(self.scenario, self.schedulers, self.seeds)

    @cached_property
    def run_bounds(self) -> RunBounds:
        return run_bounds(self.scenario, self.seeds)

    @cached_property
    def exact(self) -> ExactBound | None:
        """J* with quotas, where it is quick to find."""
        try:
            return quick_exact(self.scenario)
        except LqkdError:  # the section on bounds says why
            return None

    @property
    def hindsight(self) -> tuple[HindsightBound, ...]:
        """Each seed's bound without quotas, which holds for every scheduler."""
        return self.run_bounds.free
