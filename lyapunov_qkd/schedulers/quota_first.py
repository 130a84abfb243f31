"""A causal scheduler that spends as little key as the quotas allow, whatever that costs.

The schedulers that minimise cost spend spare key on the one-time pad, and meet a quota only in the
long run. Sizing asks another question: how little key can meet the quotas on a run of given length.

On a network it takes the route whose key is least scarce, where the scarcity of a link's key is
1 / K^2 less that of its full store. Key is low when every route has a link that is low.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from lyapunov_qkd.engine.links import affordable, span
from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.scenario.logs import LogArrivals
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.stochastic import Markov, Mmpp
from lyapunov_qkd.scenario.traffic import FaultBursts
from lyapunov_qkd.schedulers.base import compiled
from lyapunov_qkd.schedulers.budgets import send_on
from lyapunov_qkd.schedulers.ranking import rank_descending
from lyapunov_qkd.schedulers.scales import full_link_bits
from lyapunov_qkd.schedulers.working_store import Targeted, link_targets
from lyapunov_qkd.spec import NonNegative, Share

_UNPREDICTABLE = (FaultBursts, Markov, Mmpp, LogArrivals)
_DEVIATIONS = 4


@compiled
class QuotaFirst(Targeted):
    """Cheapest mode, earliest deadline first; refuses what the quotas allow when key is low."""

    name = "quota-first"
    shed_below: Share = 0.9  # the share of the store at or under which arrivals are refused
    guard: Share = 0.02  # the share of the store kept for messages in their last slot
    cushion: NonNegative = 0.0  # allowed discards held back, in square roots of their number
    borrow: bool = True  # also use the discards that the rest of the run is all but sure to allow
    _set_the_scale = ("shed_below", "guard")
    _without_the_end: ClassVar[Mapping[str, Any]] = {"borrow": False}
    _scratch = ("scarcity", "order", "urgency", "sent")
    _reads_links = True

    def setup(self, scenario: Scenario) -> None:
        table, frame = scenario.table, scenario.frame
        self.aes, self.slots = table.cheapest_bits < table.otp_bits, scenario.slots
        targets = link_targets(scenario, self.target_bits)
        self.full_bits = np.minimum(full_link_bits(scenario), targets)
        self.guard_bits = (self.guard * self.full_bits).astype(np.int64)
        self.expected, self.peak = np.zeros(len(table)), np.zeros(len(table))
        for c, message_class in enumerate(scenario.classes):
            if self.borrow and not isinstance(arrivals := message_class.arrivals, _UNPREDICTABLE):
                self.expected[c], self.peak[c] = arrivals.mean(frame), arrivals.usual_peak(frame)
        self.arrived, self.discarded = np.zeros(len(table)), np.zeros(len(table))
        self.order, self.urgency = np.zeros(len(table), np.int64), np.zeros(len(table))
        self.sent, self.scarcity = np.zeros(len(table), np.int64), np.zeros(len(targets))
        self.low_bits = np.floor(self.shed_below * self.full_bits).astype(np.int64)
        self.least_scarcity = 1 / np.square(1.0 + self.full_bits)

    def spare_discards(self, slot: Slot, c: int) -> float:
        coming = self.expected[c] * max(0, self.slots - 1 - slot.t)
        coming -= self.peak[c] + _DEVIATIONS * math.sqrt(coming * self.peak[c])
        allowed = (1 - slot.quota[c]) * (self.arrived[c] + max(0.0, coming)) * (1 - 1e-12)
        return float(allowed - self.cushion * math.sqrt(allowed) - self.discarded[c])

    def is_low(self, slot: Slot, c: int) -> bool:
        for route in range(*span(slot.first_route, c)):
            low = False
            for hop in range(*span(slot.first_hop, route)):
                link = np.uint64(slot.hop_link[hop])
                low |= slot.link_store_bits[link] <= self.low_bits[link]
            if not low:
                return False
        return True

    def admit(self, slot: Slot) -> None:
        for c in range(len(slot.queue)):
            self.arrived[c] += slot.arrivals[c]
            if slot.quota[c] == 0:
                slot.refuse[c] = slot.arrivals[c]
            elif slot.arrivals[c] and self.is_low(slot, c):
                slot.refuse[c] = max(0, min(slot.arrivals[c], int(self.spare_discards(slot, c))))
            self.discarded[c] += slot.refuse[c]

    def allowed(self, slot: Slot, route: int, wanted: int, aes: bool, guarded: bool) -> int:
        """If `guarded`, as many as the route's links hold beyond the key kept for last slots."""
        if guarded:
            for hop in range(*span(slot.first_hop, route)):
                link = np.uint64(slot.hop_link[hop])
                bits = slot.hop_aes_bits[hop] if aes else slot.hop_otp_bits[hop]
                left = slot.link_budget_bits[link] - slot._link_spending_bits[link]
                if wanted * bits > left - self.guard_bits[link]:
                    wanted = max(0, left - self.guard_bits[link]) // bits
        return wanted

    def note_scarcity(self, slot: Slot, link: np.uint64) -> None:
        left = 1.0 + slot.link_budget_bits[link] - slot._link_spending_bits[link]
        self.scarcity[link] = max(0.0, 1 / (left * left) - self.least_scarcity[link])

    def best_route(self, slot: Slot, c: int, guarded: bool, checked: bool) -> int:
        """If `checked`, of those that can pay for a message, if any can."""
        best, least, aes = int(slot.first_route[c]), np.inf, self.aes[c]
        for route in range(*span(slot.first_route, c)):
            scarcity = 0.0
            for hop in range(*span(slot.first_hop, route)):
                scarcity += self.scarcity[np.uint64(slot.hop_link[hop])]
            if scarcity < least and (
                not checked
                or affordable(slot, route, self.allowed(slot, route, 1, aes, guarded), aes)
            ):
                best, least = int(np.int64(route)), scarcity
        return best

    def send_some(self, slot: Slot, c: int, wanted: int, guarded: bool) -> int:
        sent, route, aes = 0, slot.first_route[c], self.aes[c]
        has_choice, checked = slot.is_network and slot.first_route[c + 1] > route + 1, False
        while sent < wanted:
            count = wanted - sent
            if has_choice:  # a batch is spread over the routes, in a few steps
                route, count = self.best_route(slot, c, guarded, checked), (count + 1) // 2
            count = send_on(slot, route, self.allowed(slot, route, count, aes, guarded), aes)
            if count == 0 and (checked or not has_choice):
                break
            sent, checked = sent + count, checked or count == 0  # the best can nearly always pay
            if slot.is_network:
                for hop in range(*span(slot.first_hop, route)):
                    self.note_scarcity(slot, np.uint64(slot.hop_link[hop]))
        return sent

    def sends_all(self, slot: Slot) -> bool:
        """On one link with key for every message, which is usual, no order need be found."""
        bits = 0
        for c in range(len(slot.queue)):
            bits += slot.queue[c] * (slot.aes_bits[c] if self.aes[c] else slot.otp_bits[c])
        unguarded_bits = slot.link_budget_bits[0] - self.guard_bits[0]
        if bits > min(unguarded_bits, slot.link_noncritical_budget_bits[0]):
            return False
        for c in range(len(slot.queue)):
            slot.route_aes[c] = slot.queue[c] * self.aes[c]
            slot.route_otp[c] = slot.queue[c] - slot.route_aes[c]
        return True

    def send(self, slot: Slot) -> None:
        if slot.is_network:
            for link in range(len(self.scarcity)):
                self.note_scarcity(slot, np.uint64(link))
        elif self.sends_all(slot):
            return
        waiting = 0
        for c in range(len(slot.queue)):
            if slot.queue[c]:
                self.urgency[c] = slot.oldest_age(c) - slot.horizon[c]
                if self.urgency[c] == 0 and self.spare_discards(slot, c) < slot.expiring(c):
                    self.urgency[c] = 1  # this class cannot afford the loss
                self.order[waiting] = c
                waiting += 1
        rank_descending(self.order, self.urgency, waiting)
        for place in range(waiting):
            c = self.order[place]
            due = slot.expiring(c)
            self.sent[c] = self.send_some(slot, c, due, False) if due else 0
            self.discarded[c] += due - self.sent[c]
        for place in range(waiting):
            c = self.order[place]
            self.send_some(slot, c, slot.queue[c] - self.sent[c], True)
