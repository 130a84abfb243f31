"""Baselines that use the one-time pad alone, and never drop or refuse."""

import numpy as np

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler, compiled
from lyapunov_qkd.schedulers.budgets import pay_for


class Baseline(Scheduler):
    """A rule that works within any budget for the non-critical classes, and so with a reserve."""

    def send(self, slot: Slot) -> None:
        self.serve(slot, slot.noncritical_budget_bits)

    def serve(self, slot: Slot, noncritical: int) -> int:
        """Set `slot.send_otp`, and return what is left of K + G."""
        raise NotImplementedError


@compiled
class Priority(Baseline):
    """Classes in order, each as many as can be paid for."""

    name = "priority"

    def serve(self, slot: Slot, noncritical: int) -> int:
        budget = slot.budget_bits
        for c in range(len(slot.queue)):
            slot.send_otp[c], budget, noncritical = pay_for(
                slot, c, slot.queue[c], slot.otp_bits[c], budget, noncritical
            )
        return budget


class Ideal(Priority):
    """The run with unbounded key: every message is sent in the slot after it arrives."""

    name = "ideal"
    unbounded_key = True


@compiled
class Fifo(Baseline):
    """Oldest message first, ties by class order; stops at the first that cannot be paid for."""

    name = "fifo"
    _scratch = ("next_age",)

    def setup(self, scenario: Scenario) -> None:
        self.next_age = np.zeros(len(scenario.classes), np.int64)

    def serve(self, slot: Slot, noncritical: int) -> int:
        budget = slot.budget_bits
        for c in range(slot.classes):
            self.next_age[c] = slot.oldest_age(c)
        while True:
            first = 0
            for c in range(1, slot.classes):
                if self.next_age[c] > self.next_age[first]:
                    first = c
            if self.next_age[first] == 0:
                return budget
            batch = slot.aged_at_least(first, self.next_age[first]) - slot.send_otp[first]
            paid, budget, noncritical = pay_for(
                slot, first, batch, slot.otp_bits[first], budget, noncritical
            )
            slot.send_otp[first] += paid
            if paid < batch:
                return budget
            self.next_age[first] = slot.age_of(first, slot.send_otp[first])
