"""The exact minimiser of the paper's one-slot drift-plus-penalty bound.

With L = (sum Q^2 + sum U^2) / 2, sending a message is worth U + V mu in its last slot and
U + min(Q, V mu) before. Choosing what to send is a bounded integer knapsack under the two key
budgets, solved here by branch and bound. What is left is dropped when Q > V mu.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler, compiled
from lyapunov_qkd.schedulers.budgets import pay_for
from lyapunov_qkd.schedulers.ranking import rank_descending
from lyapunov_qkd.schedulers.scales import declared_means, declared_peaks
from lyapunov_qkd.spec import Positive

_ROUNDING = 1 + 1e-12


def scaled_settings(scenario: Scenario, *, over_backlog: float = 0.108) -> dict[str, float]:
    """V, as a multiple of the least at which no class is dropped for a backlog of one busy slot
    or one deadline."""
    table = scenario.table
    backlog = np.maximum(declared_peaks(scenario), declared_means(scenario) * table.horizon)
    valued = table.drop_weight > 0
    least = float((backlog[valued] / table.drop_weight[valued]).max(initial=0)) or 1.0
    return {"V": float(f"{over_backlog * least:.4g}")}


@compiled
class DppLiteral(Scheduler):
    """Item 2c is class c's messages in their last slot, and item 2c + 1 is its others."""

    name = "dpp-literal"
    V: Positive
    _scratch = ("worth", "worth_per_bit", "offered", "order", "trial", "best", "worth_above")

    def defaults(self, scenario: Scenario, given: Mapping[str, Any]) -> Mapping[str, Any]:
        return scaled_settings(scenario)

    def setup(self, scenario: Scenario) -> None:
        items = 2 * len(scenario.classes)
        self.bits_step = int(np.gcd.reduce(scenario.table.otp_bits))
        self.worth, self.worth_per_bit = np.zeros(items), np.zeros(items)
        self.offered, self.order = np.zeros(items, np.int64), np.zeros(items, np.int64)
        # By depth in the search: the count being tried, the best count, and the worth above it.
        self.trial, self.best = np.zeros(items, np.int64), np.zeros(items, np.int64)
        self.worth_above = np.zeros(items + 1)

    def send(self, slot: Slot) -> None:
        items = self.list_items(slot)
        self.pack(slot, items)
        for depth in range(items):
            slot.send_otp[self.order[depth] // 2] += self.best[depth]
        for c in range(slot.classes):
            if slot.queue[c] > self.V * slot.drop_weight[c]:
                slot.drop[c] = slot.queue[c] - slot.send_otp[c]

    def list_items(self, slot: Slot) -> int:
        """Fill `order` with the items on offer, best worth per bit first; returns their number."""
        items = 0
        for c in range(slot.classes):
            waiting, last = slot.queue[c], slot.expiring(c)
            loss = self.V * slot.drop_weight[c]
            for item, count, saved in (
                (2 * c, last, loss),
                (2 * c + 1, waiting - last, min(float(waiting), loss)),
            ):
                if count:
                    self.offered[item] = count
                    self.worth[item] = slot.virtual_queue[c] + saved
                    self.worth_per_bit[item] = self.worth[item] / slot.otp_bits[c]
                    self.order[items] = item
                    items += 1
        rank_descending(self.order, self.worth_per_bit, items)
        return items

    def relaxed_worth(
        self, slot: Slot, depth: int, items: int, budget: int, noncritical: int
    ) -> float:
        """The most that the items from `depth` on could add if messages were divisible."""
        worth = 0.0
        for position in range(depth, items):
            item = self.order[position]
            c = item // 2
            limit = budget if slot.critical[c] else min(budget, noncritical)
            bits = min(limit, self.offered[item] * slot.otp_bits[c])
            worth += bits * self.worth_per_bit[item]
            budget -= bits
            noncritical -= 0 if slot.critical[c] else bits
        return worth

    def pack(self, slot: Slot, items: int) -> None:
        """Depth-first search from the greedy packing; leaves the optimum in `best`."""
        # No packing can use the bits beyond a multiple of the key costs' common divisor.
        budget = slot.budget_bits - slot.budget_bits % self.bits_step
        noncritical = slot.noncritical_budget_bits
        noncritical -= noncritical % self.bits_step
        best_worth, depth = -1.0, 0
        while True:
            whole = True
            while depth < items:
                item = self.order[depth]
                count, budget, noncritical = pay_for(
                    slot,
                    item // 2,
                    self.offered[item],
                    slot.otp_bits[item // 2],
                    budget,
                    noncritical,
                )
                whole &= count == self.offered[item]
                self.trial[depth] = count
                self.worth_above[depth + 1] = self.worth_above[depth] + count * self.worth[item]
                depth += 1
            if self.worth_above[items] > best_worth * _ROUNDING:
                nothing_left_out = whole and best_worth < 0
                best_worth = self.worth_above[items]
                for position in range(items):
                    self.best[position] = self.trial[position]
                if nothing_left_out:
                    return
            depth, budget, noncritical = self.back_up(slot, items, best_worth, budget, noncritical)
            if depth == 0:
                return

    def back_up(
        self, slot: Slot, items: int, best_worth: float, budget: int, noncritical: int
    ) -> tuple[int, int, int]:
        """Take out one message where that could still beat the best; depth 0 if nowhere."""
        for depth in range(items - 1, -1, -1):
            if self.trial[depth] == 0:
                continue
            item = self.order[depth]
            bits = slot.otp_bits[item // 2]
            shared = 0 if slot.critical[item // 2] else bits
            self.trial[depth] -= 1
            budget, noncritical = budget + bits, noncritical + shared
            worth = self.worth_above[depth] + self.trial[depth] * self.worth[item]
            hope = worth + self.relaxed_worth(slot, depth + 1, items, budget, noncritical)
            if hope > best_worth * _ROUNDING:
                self.worth_above[depth + 1] = worth
                return depth + 1, budget, noncritical
            # Taking out more frees bits for items that are worth no more per bit.
            budget += self.trial[depth] * bits
            noncritical += self.trial[depth] * shared
        return 0, budget, noncritical
