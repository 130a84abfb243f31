"""Running a whole-message schedule through the simulator, which enforces every rule."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.schedulers.base import Scheduler, compiled
from lyapunov_qkd.simulation.simulator import Run, simulate
from oracle.hindsight.problem import Problem, Schedule
from oracle.hindsight.repair import repair, urgent_first


@compiled
class HindsightReplay(Scheduler):
    """Plays back a schedule that was made with the whole run in view."""

    name = "hindsight"
    _reads_links = True

    def __init__(self, schedule: Schedule, **parameters: Any) -> None:
        super().__init__(**parameters)
        # A scheduler is deep-copied for each run; a function is not.
        self._schedule: Callable[[], Schedule] = lambda: schedule

    def foresee(self, trace: Trace) -> None:
        schedule = self._schedule()
        self.refused, self.otp, self.aes = (
            np.ascontiguousarray(counts.T, dtype=np.int64)
            for counts in (schedule.refused, schedule.otp, schedule.aes)
        )

    @property
    def causal(self) -> bool:
        return False

    def send(self, slot: Slot) -> None:
        for route in range(len(slot.route_class)):
            slot.route_otp[route] = self.otp[slot.t, route]
            slot.route_aes[route] = self.aes[slot.t, route]

    def admit(self, slot: Slot) -> None:
        for c in range(len(slot.queue)):
            slot.refuse[c] = self.refused[slot.t, c]


def whole_schedule(problem: Problem, plan: Schedule) -> Schedule:
    """Round a plan. While a quota is missed, its class is moved to the front."""
    order, tried = urgent_first(problem), []
    for _ in range(3):
        schedule = repair(problem, plan, order, whole=True)
        excess = problem.excess(schedule, whole=True)
        tried.append((float(excess.sum()), schedule))
        if not excess.any():
            break
        order.sort(key=lambda c: bool(excess[c] == 0))
    return min(tried, key=lambda pair: pair[0])[1]


def replay_schedule(trace: Trace, schedule: Schedule, record: bool = False) -> Run:
    return simulate(trace, HindsightReplay(schedule), record=record)
