"""The simple rules with one addition each: constant quotas, the switch to AES, or a reserve."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers import scales
from lyapunov_qkd.schedulers.base import compiled
from lyapunov_qkd.schedulers.budgets import pay_for, send_on
from lyapunov_qkd.schedulers.key_aware.arbiter import regular_bits
from lyapunov_qkd.schedulers.key_aware.degradation import uses_aes, warn_if_stuck_on_aes
from lyapunov_qkd.schedulers.key_aware.foreknowledge import Forewarned
from lyapunov_qkd.schedulers.key_aware.reserve import preempt, reserve_target
from lyapunov_qkd.schedulers.key_aware.settings import Exponent, Factor
from lyapunov_qkd.schedulers.key_aware.tokens import refill
from lyapunov_qkd.schedulers.search import Range
from lyapunov_qkd.schedulers.simple import Baseline, Fifo, Priority
from lyapunov_qkd.schedulers.working_store import Targeted, link_targets, usable_bits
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
        return {"low_share": Range(0, 0.95), "hysteresis_band": Range(0.001, 0.2, log=True)}

    def setup(self, scenario: Scenario) -> None:
        span_bits = scales.usable_link_bits(scenario, link_targets(scenario, self.target_bits))
        self.low_bits = self.low_share * span_bits
        self.high_bits = (self.low_share + self.hysteresis_band) * span_bits
        self.is_low = np.zeros(len(span_bits), np.bool_)
        self.switches = (scenario.table.aes_bits > 0) & ~scenario.table.critical
        self.can_switch = bool(self.switches.any())
        if self.can_switch:
            warn_if_stuck_on_aes(self.name, self.high_bits.max(), span_bits.max(), span_bits.max())

    def send(self, slot: Slot) -> None:
        low_links = 0
        for link in range(slot.links):
            key_bits = slot.link_noncritical_budget_bits[link]
            self.is_low[link] = self.can_switch and uses_aes(
                self.is_low[link], key_bits, self.low_bits[link], self.high_bits[link]
            )
            low_links += self.is_low[link]
        slot.gauges[0] = low_links / slot.links
        for c in range(len(slot.queue)):
            waiting, route = slot.queue[c], slot.first_route[c]
            while waiting and route < slot.first_route[c + 1]:
                low = False
                for hop in range(slot.first_hop[route], slot.first_hop[route + 1]):
                    low |= self.is_low[slot.hop_link[hop]]
                waiting -= send_on(slot, route, waiting, low and self.switches[c])
                route += 1


class Reserving(Forewarned):
    """Runs a baseline's `serve` with the non-critical classes kept out of a reserve.

    Critical messages that the baseline leaves waiting then preempt from the part of the reserve
    above the scenario's own R. Without such a part, the decisions are the baseline's.
    """

    gauges = ("reserve_bits", "reserve_drawn_bits")
    reserve_share: Share = 0.0  # the standing reserve above R, over K_max - R
    beta_ahead: Share = 0.987
    _store_fills = 15.0
    _set_the_scale = ("reserve_share",)

    def setup(self, scenario: Scenario) -> None:
        super().setup(scenario)
        standing_bits = int(self.reserve_share * usable_bits(scenario, self.target_bits))
        self.reserve_bits = self.least_reserve_bits = scenario.keys.reserve_bits + standing_bits

    def send(self: Any, slot: Slot) -> None:
        regular = regular_bits(slot.store_bits, self.reserve_bits)
        unspent = self.serve(slot, regular)
        reserve, critical_bits = min(self.reserve_bits - slot.reserve_bits, unspent), 0
        for c in range(len(slot.queue)):
            if slot.critical[c]:
                if slot.queue[c] > slot.send_otp[c]:
                    waiting = slot.queue[c] - slot.send_otp[c]
                    count, reserve = preempt(waiting, slot.otp_bits[c], reserve)
                    slot.send_otp[c] += count
                critical_bits += slot.send_otp[c] * slot.otp_bits[c]
        slot.gauges[0] = self.reserve_bits
        slot.gauges[1] = max(0, critical_bits - slot.fresh_bits - regular)
        if self.foreknowledge:
            beta = self.beta_ahead if self.switch_is_near(slot) else 0.0
            self.reserve_bits = reserve_target(
                beta, slot.budget_bits, self.least_reserve_bits, slot.capacity_bits
            )

    def search_space(self, scenario: Scenario) -> Mapping[str, Range]:
        return {"beta_ahead": Range(0.1, 1)}


@compiled
class PriorityReserve(Reserving, Priority):
    """`priority`, with the bottom of the store kept for the critical classes."""

    name = "priority-reserve"
    reserve_share: Share = 0.554

    def search_space(self, scenario: Scenario) -> Mapping[str, Range]:
        return {"reserve_share": Range(0, 0.95)}


@compiled
class FifoForeknowledge(Reserving, Fifo):
    """`fifo` told of regime switches, ahead of which it holds a reserve. It is not causal."""

    name = "fifo-foreknowledge"
    foreknowledge: bool = True


@compiled
class PriorityForeknowledge(Reserving, Priority):
    """`priority` told of regime switches, ahead of which it holds a reserve. It is not causal."""

    name = "priority-foreknowledge"
    foreknowledge: bool = True


@compiled
class StaticQuotaForeknowledge(Reserving, StaticQuota):
    """`static-quota`, likewise. It follows the scenario's settings for `static-quota`."""

    name = "static-quota-foreknowledge"
    foreknowledge: bool = True

    def settings_in(self, scenario: Scenario) -> dict[str, Any]:
        return StaticQuota().settings_in(scenario) | super().settings_in(scenario)

    def search_space(self, scenario: Scenario) -> Mapping[str, Range]:
        return {**StaticQuota().search_space(scenario), **super().search_space(scenario)}
