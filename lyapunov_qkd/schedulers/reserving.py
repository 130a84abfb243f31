"""The baselines with an emergency reserve: a standing one, or one held ahead of a known switch."""

from collections.abc import Mapping
from typing import Any

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers import scales
from lyapunov_qkd.schedulers.base import compiled
from lyapunov_qkd.schedulers.baselines import StaticQuota
from lyapunov_qkd.schedulers.key_aware.arbiter import regular_bits
from lyapunov_qkd.schedulers.key_aware.foreknowledge import Forewarned
from lyapunov_qkd.schedulers.key_aware.reserve import preempt, reserve_target
from lyapunov_qkd.schedulers.search import Range
from lyapunov_qkd.schedulers.simple import Fifo, Priority
from lyapunov_qkd.schedulers.working_store import shares_of_working_store
from lyapunov_qkd.spec import Share

RESERVE, DRAWN = range(2)
_AHEAD = {"beta_ahead": Range(0.1, 1)}


class Reserving(Forewarned):
    """Runs a baseline's `serve` with the non-critical classes kept out of a reserve.

    Critical messages that the baseline leaves waiting then preempt from the part of the reserve
    above the scenario's own R. Without such a part, the decisions are the baseline's.
    """

    gauges = ("reserve_bits", "reserve_drawn_bits")
    reserve_share: Share = 0.0  # the standing reserve above R, over K_max - R
    beta_ahead: Share = 0.987
    _store_fills = 15.0

    def setup(self, scenario: Scenario) -> None:
        super().setup(scenario)
        standing_bits = int(self.reserve_share * scales.usable_bits(scenario))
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
        slot.gauges[RESERVE] = self.reserve_bits
        slot.gauges[DRAWN] = max(0, critical_bits - slot.fresh_bits - regular)
        if self.foreknowledge:
            beta = self.beta_ahead if self.switch_is_near(slot) else 0.0
            self.reserve_bits = reserve_target(
                beta, slot.budget_bits, self.least_reserve_bits, slot.capacity_bits
            )


@compiled
class PriorityReserve(Reserving, Priority):
    """`priority`, with the bottom of the store kept for the critical classes."""

    name = "priority-reserve"
    reserve_share: Share = 0.554

    def defaults(self, scenario: Scenario, given: Mapping[str, Any]) -> Mapping[str, Any]:
        shares = shares_of_working_store(self, scenario, "reserve_share")
        return {**shares, **super().defaults(scenario, given)}

    def search_space(self, scenario: Scenario) -> Mapping[str, Range]:
        return {"reserve_share": Range(0, 0.95)}


@compiled
class FifoForeknowledge(Reserving, Fifo):
    """`fifo` told of regime switches, ahead of which it holds a reserve. It is not causal."""

    name = "fifo-foreknowledge"
    foreknowledge: bool = True

    def search_space(self, scenario: Scenario) -> Mapping[str, Range]:
        return _AHEAD


@compiled
class PriorityForeknowledge(Reserving, Priority):
    """`priority` told of regime switches, ahead of which it holds a reserve. It is not causal."""

    name = "priority-foreknowledge"
    foreknowledge: bool = True

    def search_space(self, scenario: Scenario) -> Mapping[str, Range]:
        return _AHEAD


@compiled
class StaticQuotaForeknowledge(Reserving, StaticQuota):
    """`static-quota`, likewise. It follows the scenario's settings for `static-quota`."""

    name = "static-quota-foreknowledge"
    foreknowledge: bool = True

    def settings_in(self, scenario: Scenario) -> dict[str, Any]:
        return StaticQuota().settings_in(scenario) | super().settings_in(scenario)

    def search_space(self, scenario: Scenario) -> Mapping[str, Range]:
        return {**super().search_space(scenario), **_AHEAD}
