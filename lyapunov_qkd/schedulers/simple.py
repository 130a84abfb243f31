"""Baselines that use the one-time pad alone, and never drop or refuse."""

import numpy as np

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler, compiled
from lyapunov_qkd.schedulers.budgets import pay_for, send_in_order


class Baseline(Scheduler):
    """A rule that works within any budget for the non-critical classes, and so with a reserve."""

    def send(self, slot: Slot) -> None:
        self.serve(slot, 0 if slot.is_network else slot.noncritical_budget_bits)

    def serve(self, slot: Slot, noncritical: int) -> int:
        """Set `slot.send_otp`, and return what is left of K + G.

        On a network the budgets are by link, so neither number has a meaning.
        """
        raise NotImplementedError


@compiled
class Priority(Baseline):
    """Classes in order, each as many as can be paid for, on its routes in order."""

    name = "priority"
    _reads_links = True

    def serve(self, slot: Slot, noncritical: int) -> int:
        if slot.is_network:
            for c in range(len(slot.queue)):
                send_in_order(slot, c, slot.queue[c])
            return 0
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
    _reads_links = True


@compiled
class Fifo(Baseline):
    """Oldest message first, ties by class order; stops at the first that cannot be paid for."""

    name = "fifo"
    _reads_links = True
    _scratch = ("next_age", "sent")

    def setup(self, scenario: Scenario) -> None:
        self.next_age = np.zeros(len(scenario.classes), np.int64)
        self.sent = np.zeros(len(scenario.classes), np.int64)

    def serve(self, slot: Slot, noncritical: int) -> int:
        budget = 0 if slot.is_network else slot.budget_bits
        for c in range(slot.classes):
            self.next_age[c], self.sent[c] = slot.oldest_age(c), 0
        while True:
            first = 0
            for c in range(1, slot.classes):
                if self.next_age[c] > self.next_age[first]:
                    first = c
            if self.next_age[first] == 0:
                return budget
            batch = slot.aged_at_least(first, self.next_age[first]) - self.sent[first]
            if slot.is_network:
                paid = send_in_order(slot, first, batch)
            else:
                paid, budget, noncritical = pay_for(
                    slot, first, batch, slot.otp_bits[first], budget, noncritical
                )
                slot.send_otp[first] += paid
            if paid < batch:
                return budget
            self.sent[first] += paid
            self.next_age[first] = slot.age_of(first, self.sent[first])
