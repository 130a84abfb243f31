"""`priority` with one addition each: constant quotas, or the switch to AES."""

from collections.abc import Mapping

import numpy as np

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers import scales
from lyapunov_qkd.schedulers.base import compiled
from lyapunov_qkd.schedulers.budgets import pay_for, send_on
from lyapunov_qkd.schedulers.key_aware.degradation import uses_aes, warn_if_stuck_on_aes
from lyapunov_qkd.schedulers.key_aware.settings import Exponent, Factor
from lyapunov_qkd.schedulers.key_aware.tokens import refill
from lyapunov_qkd.schedulers.search import Range
from lyapunov_qkd.schedulers.simple import Baseline
from lyapunov_qkd.schedulers.working_store import Targeted, link_targets
from lyapunov_qkd.spec import NonNegative, Positive, Share


@compiled
class StaticQuota(Baseline):
    """`priority` behind token buckets with constant rates.

    q_c = mean A_c * max(theta_c, rate_scale * w_c). For a measured log, the mean and the peak
    are those of the slots so far.
    """

    name = "static-quota"
    rate_scale: Positive = 0.944
    weight_exponent: Exponent = 1.08  # w_c = (mu_c / k_c)^exponent, the least being 1
    bucket_scale: Positive = 1.091  # B_c over the class's peak load
    rates_per_s: Mapping[str, NonNegative] = {}  # q_c in messages a second, by class name
    buckets: Mapping[str, Factor] = {}  # B_c in messages

    def search_space(self, scenario: Scenario) -> Mapping[str, Range]:
        return {
            "rate_scale": Range(0.1, 10, log=True),
            "weight_exponent": Range(0, 2),
            "bucket_scale": Range(1, 2),
        }

    def setup(self, scenario: Scenario) -> None:
        table, measured = scenario.table, scales.measured_classes(scenario)
        weight = scales.importance(table, self.weight_exponent)
        self.rate_per_mean = np.maximum(table.quota, self.rate_scale * weight)
        rates = {name: rate * scenario.slot_s for name, rate in self.rates_per_s.items()}
        rate = self.rate_per_mean * scales.declared_means(scenario)
        self.rate = scales.by_class(rate, rates, table, "rates_per_s")
        bucket = np.maximum(1.0, self.bucket_scale * scales.declared_peaks(scenario))
        self.bucket = scales.by_class(bucket, self.buckets, table, "buckets")
        self.tokens = self.bucket.copy()
        self.learns_rate = measured & ~np.isin(table.names, list(rates))
        self.learns_bucket = measured & ~np.isin(table.names, list(self.buckets))
        self.learning = bool(measured.any())
        self.arrived = np.zeros(len(table))

    def serve(self, slot: Slot, noncritical: int) -> int:
        if self.learning:
            self.learn(slot)
        budget = slot.budget_bits
        for c in range(len(slot.queue)):
            tokens = refill(self.tokens[c], self.rate[c], self.bucket[c])
            ready = slot.queue[c] if slot.queue[c] <= tokens else int(tokens)
            sent, budget, noncritical = pay_for(
                slot, c, ready, slot.otp_bits[c], budget, noncritical
            )
            slot.send_otp[c], self.tokens[c] = sent, tokens - sent
        return budget

    def learn(self, slot: Slot) -> None:
        for c in range(len(slot.queue)):
            self.arrived[c] += slot.arrivals[c]
            if self.learns_rate[c]:
                self.rate[c] = self.rate_per_mean[c] * self.arrived[c] / max(1, slot.t)
            if self.learns_bucket[c]:
                self.bucket[c] = max(self.bucket[c], self.bucket_scale * slot.arrivals[c])


@compiled
class PriorityAes(Targeted):
    """`priority`, with non-critical classes on AES while the store is low.

    On a network a route takes AES while any of its links is low, and the gauge is their share.
    """

    name = "priority-aes"
    _reads_links = True
    gauges = ("aes_mode",)
    low_share: Share = 0.858  # h_down over K_max - R
    hysteresis_band: Share = 0.14  # h_up - h_down, likewise
    _set_the_scale = ("low_share", "hysteresis_band")

    def search_space(self, scenario: Scenario) -> Mapping[str, Range]:
        return {
            "low_share": Range(0, 0.95),
            "hysteresis_band": Range(0.001, 0.2, log=True),
        }

    def setup(self, scenario: Scenario) -> None:
        targets = link_targets(scenario, self.target_bits)
        self.usable_link_bits = scales.usable_link_bits(scenario, targets)
        table, usable_bits = scenario.table, int(self.usable_link_bits.max())
        self.link_is_low = np.zeros(len(self.usable_link_bits), np.bool_)
        self.low_bits = self.low_share * usable_bits
        self.high_bits = (self.low_share + self.hysteresis_band) * usable_bits
        self.switches = (table.aes_bits > 0) & ~table.critical
        self.can_switch = bool(self.switches.any())
        if self.can_switch:
            warn_if_stuck_on_aes(self.name, self.high_bits, usable_bits, usable_bits)
        self.aes_mode = False

    def send_on_links(self, slot: Slot) -> None:
        low_links = 0
        for link in range(slot.links):
            usable = self.usable_link_bits[link]
            self.link_is_low[link] = self.can_switch and uses_aes(
                self.link_is_low[link],
                slot.link_noncritical_budget_bits[link],
                self.low_share * usable,
                (self.low_share + self.hysteresis_band) * usable,
            )
            low_links += self.link_is_low[link]
        slot.gauges[0] = low_links / slot.links
        for c in range(len(slot.queue)):
            waiting, route = slot.queue[c], slot.first_route[c]
            while waiting and route < slot.first_route[c + 1]:
                low = False
                for hop in range(slot.first_hop[route], slot.first_hop[route + 1]):
                    low |= self.link_is_low[slot.hop_link[hop]]
                waiting -= send_on(slot, route, waiting, low and self.switches[c])
                route += 1

    def send(self, slot: Slot) -> None:
        if slot.is_network:
            self.send_on_links(slot)
            return
        budget, noncritical = slot.budget_bits, slot.noncritical_budget_bits
        self.aes_mode = aes_mode = self.can_switch and uses_aes(
            self.aes_mode, noncritical, self.low_bits, self.high_bits
        )
        slot.gauges[0] = 1.0 if aes_mode else 0.0
        for c in range(len(slot.queue)):
            if aes_mode and self.switches[c]:
                slot.send_aes[c], budget, noncritical = pay_for(
                    slot, c, slot.queue[c], slot.aes_bits[c], budget, noncritical
                )
            else:
                slot.send_otp[c], budget, noncritical = pay_for(
                    slot, c, slot.queue[c], slot.otp_bits[c], budget, noncritical
                )
