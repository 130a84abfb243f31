"""Drift-plus-penalty with the key store in the Lyapunov function.

The empty part of the store, Z = K_max - K, is a queue: Z(t+1) = max(0, Z + spent - G). With

    L = (sum_c U_c^2 + (Z / sigma)^2) / 2

a key bit has the price Z / sigma^2. An arrival is admitted if, for its best mode m,

    V (mu - lambda - nu_m) + U_c > price * k_m,

and is sent in the next slot. While the store does not run empty, J <= J_fluid + B / V
(docs/background/theorems.md has the exact statement).
That needs a store that grows with V; with a fixed store the cost is U-shaped in V.

With `target_bits`, Z counts down from that level in place of K_max, and key above it is free. The
default V comes with one, so that a vast store is not filled at the cost of messages.

With `debt_cap_per_V`, a debt W that stops at V times that number takes the place of U. A store
linear in V is then never short, even with quotas (docs/background/theorems.md).

On a network each link has its own Z and price, and a message takes the route and mode that leave
the greatest surplus. What that route cannot pay for takes the next best, while any is left.
"""

from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.engine.links import affordable, span
from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers import scales
from lyapunov_qkd.schedulers.base import compiled
from lyapunov_qkd.schedulers.budgets import pay_for, send_on
from lyapunov_qkd.schedulers.ranking import rank_descending
from lyapunov_qkd.schedulers.working_store import Targeted, link_targets
from lyapunov_qkd.spec import Positive


def scaled_settings(
    scenario: Scenario,
    sigma: float | None = None,
    span_bits: int | None = None,
    *,
    sigma_in_messages: float = 1.4,
    over_clearing: float = 2.82,
    over_least_worth: float = 1.93,
) -> dict[str, float]:
    """sigma follows the size of a message, and V sets the price of key `span_bits` below the
    level at which it is free. By default that is the price of an empty store."""
    means = scales.declared_means(scenario)
    message_bits = np.average(scenario.table.otp_bits, weights=means if means.any() else None)
    sigma = sigma or sigma_in_messages * float(message_bits)
    clearing, least_worth = scales.clearing_price(scenario), scales.least_worth_per_bit(scenario)
    empty_price = max(over_clearing * clearing, over_least_worth * least_worth)
    span_bits = span_bits or max(1, int(scales.usable_link_bits(scenario).max()))
    return {"V": float(f"{span_bits / (sigma**2 * empty_price):.4g}"), "sigma": sigma}


@lru_cache
def _as_ratio(quota: float) -> Fraction:
    return Fraction(quota).limit_denominator(10**6)


@compiled
class Dpp(Targeted):
    """Admits by worth against the key price. If the store cannot pay, sends by worth per bit."""

    name = "dpp"
    V: Positive
    sigma: Positive  # in bits
    debt_cap_per_V: Positive | None = None  # the most that a quota may bid for one message
    sigma_scales: Mapping[str, Positive] | None = None  # by link name: its sigma over `sigma`
    _set_the_scale = ("V",)
    _reads_links = True
    _scratch = ("order", "worth_per_bit", "choice", "link_price", "blocked_slots")

    def defaults(self, scenario: Scenario, given: Mapping[str, Any]) -> Mapping[str, Any]:
        settings = dict(super().defaults(scenario, given))
        spans = scales.usable_link_bits(scenario, link_targets(scenario, **settings)).clip(min=1)
        settings |= scaled_settings(scenario, given.get("sigma"), int(spans.max()))
        if scenario.is_network and "sigma" not in given:  # all empty stores then have one price
            ratios = (float(f"{scale:.4g}") for scale in np.sqrt(spans / spans.max()))
            settings["sigma_scales"] = dict(zip(scenario.link_names, ratios, strict=True))
        return settings

    def setup(self, scenario: Scenario) -> None:
        classes = len(scenario.classes)
        self.price_per_empty_bit = self.sigma**-2
        network = scenario.network
        self.link_target_bits = link_targets(scenario, self.target_bits)
        self.free_above_bits = int(self.link_target_bits[0])
        self.link_sigma = np.full(len(network), self.sigma)
        for name, scale in (self.sigma_scales or {}).items():
            self.link_sigma[network.index(name)] *= scale
        self.link_price_per_empty_bit = self.link_sigma**-2
        self.link_price = np.zeros(len(network))
        if len(network) == 1 and self.sigma_scales:
            raise InputError("dpp: sigma_scales is for a network; with one link, set sigma")
        self.choice = np.zeros(classes, np.int64)  # twice the route, plus 1 for AES
        self.blocked_slots = 0  # in which some class's best route could not pay; only reported
        self.order = np.zeros(classes, np.int64)
        self.worth_per_bit = np.zeros(classes)
        # W is counted in whole steps, so that rounding cannot give it ever more values.
        quotas = [_as_ratio(spec.quota) for spec in scenario.classes]
        self.steps_per_arrival = np.array([float(quota.numerator) for quota in quotas])
        self.steps_per_message = np.array([float(quota.denominator) for quota in quotas])
        self.capped, cap = self.debt_cap_per_V is not None, self.V * (self.debt_cap_per_V or 0.0)
        self.most_steps = np.ceil(cap * self.steps_per_message) * (self.steps_per_arrival > 0)
        self.debt_steps = np.zeros(classes)

    @property
    def capped_debt(self) -> FloatArray:
        """W by class; zeros without a cap."""
        return np.asarray(self.debt_steps / self.steps_per_message)

    def _take_debts(self, debts: FloatArray) -> None:
        """When a run is displaced, W moves with U."""
        self.debt_steps[:] = np.minimum(self.most_steps, np.round(debts * self.steps_per_message))

    def debt(self, slot: Slot, c: int) -> float:
        if self.capped:
            return float(self.debt_steps[c] / self.steps_per_message[c])
        return float(slot.virtual_queue[c])

    def update_capped_debt(self, slot: Slot) -> None:
        for c in range(len(slot.queue)):
            owed = self.debt_steps[c] + self.steps_per_arrival[c] * slot.arrivals[c]
            owed -= self.steps_per_message[c] * slot.served[c]
            self.debt_steps[c] = min(self.most_steps[c], max(0.0, owed))

    def best_mode(self, slot: Slot, c: int) -> tuple[bool, int, float, float]:
        """Whether that is AES, its key cost, a message's worth in it, and the key price."""
        empty_bits = max(0, min(slot.full_bits, self.free_above_bits) - slot.store_bits)
        price = empty_bits * self.price_per_empty_bit
        worth = self.V * (slot.drop_weight[c] - slot.delay_weight[c]) + self.debt(slot, c)
        penalty, aes_bits = self.V * slot.aes_penalty[c], slot.aes_bits[c]
        if aes_bits > 0 and price * (slot.otp_bits[c] - aes_bits) > penalty:
            return True, aes_bits, worth - penalty, price
        return False, slot.otp_bits[c], worth, price

    def price_links(self, slot: Slot) -> None:
        for link in range(len(self.link_price)):
            full_bits = min(slot.link_full_bits[link], self.link_target_bits[link])
            empty_bits = max(0, full_bits - slot.link_store_bits[link])
            self.link_price[link] = empty_bits * self.link_price_per_empty_bit[link]

    def best_route(self, slot: Slot, c: int, paid: bool) -> tuple[int, bool, float, float]:
        """The route, whether the mode is AES, a message's worth in it, and its key's price.

        Ties go to the earlier route and the pad. With `paid`, only what the links can still pay
        for counts; the route is -1 if there is none.
        """
        worth = self.V * (slot.drop_weight[c] - slot.delay_weight[c]) + self.debt(slot, c)
        penalty = self.V * slot.aes_penalty[c]
        best, best_aes, least = -1, False, np.inf
        for route in range(slot.first_route[c], slot.first_route[c + 1]):
            otp_price = aes_price = 0.0
            for hop in range(*span(slot.first_hop, route)):
                price = self.link_price[np.uint64(slot.hop_link[hop])]
                otp_price += price * slot.hop_otp_bits[hop]
                aes_price += price * slot.hop_aes_bits[hop]
            aes = slot.aes_bits[c] > 0 and otp_price - aes_price > penalty
            outlay = aes_price + penalty if aes else otp_price
            if outlay < least and (not paid or affordable(slot, route, 1, aes)):
                best, best_aes, least = route, aes, outlay
        if best_aes:
            return best, True, worth - penalty, least - penalty
        return best, False, worth, least

    def send_on_links(self, slot: Slot) -> None:
        self.price_links(slot)
        waiting_classes = 0
        for c in range(len(slot.queue)):
            if slot.queue[c]:
                route, aes, worth, _ = self.best_route(slot, c, False)
                self.worth_per_bit[c] = worth / (slot.aes_bits[c] if aes else slot.otp_bits[c])
                self.choice[c] = 2 * route + aes
                self.order[waiting_classes] = c
                waiting_classes += 1
        rank_descending(self.order, self.worth_per_bit, waiting_classes)
        blocked = 0
        for position in range(waiting_classes):
            c = self.order[position]
            waiting, route, aes = slot.queue[c], self.choice[c] // 2, self.choice[c] % 2 == 1
            while True:
                waiting -= send_on(slot, route, waiting, aes)
                if waiting == 0:
                    break
                blocked = 1
                route, aes, worth, price = self.best_route(slot, c, True)
                if worth <= price:
                    break
        self.blocked_slots += blocked

    def admit(self, slot: Slot) -> None:
        if self.capped:
            self.update_capped_debt(slot)
        if slot.is_network:
            self.price_links(slot)
        for c in range(len(slot.queue)):
            if slot.arrivals[c] == 0:
                continue
            if slot.is_network:
                _, _, worth, key_price = self.best_route(slot, c, False)
            else:
                _, bits, worth, price = self.best_mode(slot, c)
                key_price = price * bits
            slot.refuse[c] = 0 if worth > key_price else slot.arrivals[c]

    def send(self, slot: Slot) -> None:
        # Z and U have not changed since `admit`, so each message gets the mode it was admitted in.
        if slot.is_network:
            self.send_on_links(slot)
            return
        waiting_classes = wanted_bits = 0
        for c in range(len(slot.queue)):
            if slot.queue[c]:
                _, bits, worth, _ = self.best_mode(slot, c)
                self.worth_per_bit[c] = worth / bits
                self.order[waiting_classes] = c
                waiting_classes += 1
                wanted_bits += bits * slot.queue[c]
        budget, noncritical = slot.budget_bits, slot.noncritical_budget_bits
        if wanted_bits > noncritical:
            rank_descending(self.order, self.worth_per_bit, waiting_classes)
        for position in range(waiting_classes):
            c = self.order[position]
            uses_aes, bits, _, _ = self.best_mode(slot, c)
            count, budget, noncritical = pay_for(slot, c, slot.queue[c], bits, budget, noncritical)
            if uses_aes:
                slot.send_aes[c] = count
            else:
                slot.send_otp[c] = count
