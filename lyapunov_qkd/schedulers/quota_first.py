"""A causal scheduler that spends as little key as the quotas allow, whatever that costs.

The schedulers that minimise cost spend spare key on the one-time pad, and meet a quota only in the
long run. Sizing asks another question: how little key can meet the quotas on a run of given length.
"""

import math

import numpy as np

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.scenario.logs import LogArrivals
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.stochastic import Markov, Mmpp
from lyapunov_qkd.scenario.traffic import FaultBursts
from lyapunov_qkd.schedulers.base import Scheduler, compiled
from lyapunov_qkd.schedulers.budgets import pay_for
from lyapunov_qkd.schedulers.ranking import rank_descending
from lyapunov_qkd.spec import NonNegative, Share

_UNPREDICTABLE = (FaultBursts, Markov, Mmpp, LogArrivals)
_DEVIATIONS = 4


@compiled
class QuotaFirst(Scheduler):
    """Cheapest mode, earliest deadline first; refuses what the quotas allow when key is low."""

    name = "quota-first"
    shed_below: Share = 0.9  # the share of the store at or under which arrivals are refused
    guard: Share = 0.02  # the share of the store kept for messages in their last slot
    cushion: NonNegative = 0.0  # allowed discards held back, in square roots of their number
    borrow: bool = True  # also use the discards that the rest of the run is all but sure to allow

    def setup(self, scenario: Scenario) -> None:
        table, frame = scenario.table, scenario.frame
        self.bits, self.slots = np.array(table.cheapest_bits), scenario.slots
        self.expected, self.peak = np.zeros(len(table)), np.zeros(len(table))
        for c, message_class in enumerate(scenario.classes):
            if self.borrow and not isinstance(arrivals := message_class.arrivals, _UNPREDICTABLE):
                self.expected[c], self.peak[c] = arrivals.mean(frame), arrivals.usual_peak(frame)
        self.arrived, self.discarded = np.zeros(len(table)), np.zeros(len(table))
        self.order, self.urgency = np.zeros(len(table), np.int64), np.zeros(len(table))
        self.sent = np.zeros(len(table), np.int64)

    def spare_discards(self, slot: Slot, c: int) -> float:
        coming = self.expected[c] * (self.slots - 1 - slot.t)
        coming -= self.peak[c] + _DEVIATIONS * math.sqrt(coming * self.peak[c])
        allowed = (1 - slot.quota[c]) * (self.arrived[c] + max(0.0, coming)) * (1 - 1e-12)
        return float(allowed - self.cushion * math.sqrt(allowed) - self.discarded[c])

    def admit(self, slot: Slot) -> None:
        low = slot.store_bits <= self.shed_below * slot.capacity_bits
        for c in range(len(slot.queue)):
            self.arrived[c] += slot.arrivals[c]
            if slot.quota[c] == 0:
                slot.refuse[c] = slot.arrivals[c]
            elif low and slot.arrivals[c]:
                slot.refuse[c] = max(0, min(slot.arrivals[c], int(self.spare_discards(slot, c))))
            self.discarded[c] += slot.refuse[c]

    def send(self, slot: Slot) -> None:
        waiting = 0
        for c in range(len(slot.queue)):
            if slot.queue[c]:
                self.urgency[c] = slot.oldest_age(c) - slot.horizon[c]
                if self.urgency[c] == 0 and self.spare_discards(slot, c) < slot.expiring(c):
                    self.urgency[c] = 1  # this class cannot afford the loss
                self.order[waiting] = c
                waiting += 1
        rank_descending(self.order, self.urgency, waiting)
        budget, noncritical = slot.budget_bits, slot.noncritical_budget_bits
        for place in range(waiting):
            c = self.order[place]
            due = slot.expiring(c)
            sent, budget, noncritical = pay_for(slot, c, due, self.bits[c], budget, noncritical)
            self.sent[c] = sent
            self.discarded[c] += due - sent
        budget -= int(self.guard * slot.capacity_bits)
        for place in range(waiting):
            c = self.order[place]
            unsent = slot.queue[c] - self.sent[c]
            sent, budget, noncritical = pay_for(slot, c, unsent, self.bits[c], budget, noncritical)
            if self.bits[c] < slot.otp_bits[c]:
                slot.send_aes[c] = self.sent[c] + sent
            else:
                slot.send_otp[c] = self.sent[c] + sent
