"""Running a whole-message schedule through the simulator, which enforces every rule."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.schedulers.base import Scheduler, compiled
from lyapunov_qkd.simulation.simulator import Run, simulate
from oracle.hindsight.problem import Plan, Problem
from oracle.hindsight.repair import repair, urgent_first


@compiled
class HindsightReplay(Scheduler):
    """Plays back a schedule that was made with the whole run in view."""

    name = "hindsight"
    _reads_links = True

    def __init__(self, refused: FloatArray, sends: IntArray, **parameters: Any) -> None:
        super().__init__(**parameters)
        # A scheduler is deep-copied for each run; a function is not.
        self._schedule: Callable[[], tuple[FloatArray, IntArray]] = lambda: (refused, sends)

    def foresee(self, trace: Trace) -> None:
        refused, sends = self._schedule()
        self.refused = np.ascontiguousarray(refused.T, dtype=np.int64)
        self.sends = sends[np.argsort(sends[:, 0], kind="stable")]
        self.first_send = np.append(0, np.bincount(sends[:, 0], minlength=trace.slots).cumsum())

    @property
    def causal(self) -> bool:
        return False

    def send(self, slot: Slot) -> None:
        for n in range(self.first_send[slot.t], self.first_send[slot.t + 1]):
            slot.route_otp[self.sends[n, 1]] += self.sends[n, 2]
            slot.route_aes[self.sends[n, 1]] += self.sends[n, 3]

    def admit(self, slot: Slot) -> None:
        for c in range(len(slot.queue)):
            slot.refuse[c] = self.refused[slot.t, c]


def rounded_run(problem: Problem, plan: Plan, record: bool) -> Run:
    """Round a plan and run it. While a quota is missed, its class is moved to the front."""
    order, tried, trace = urgent_first(problem), [], problem.trace
    for _ in range(3):
        schedule, sends = repair(problem, plan, order, whole=True)
        excess = problem.excess(schedule, whole=True)
        tried.append((float(excess.sum()), schedule.refused, sends))
        if not excess.any():
            break
        order.sort(key=lambda c: bool(excess[c] == 0))
    _, refused, sends = min(tried, key=lambda found: found[0])
    # A plan for the quotas alone knows one mode, the cheapest.
    by_aes = problem.table.otp_bits < trace.scenario.table.otp_bits
    swapped = by_aes[plan.network.route_class[sends[:, 1]]]
    sends[swapped, 2:] = sends[swapped, :1:-1]
    routed = replace(trace, scenario=trace.scenario.with_routes(plan.network.by_class))
    return simulate(routed, HindsightReplay(refused, sends), record=record)
