"""The mechanisms, run in the paper's order."""

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.schedulers.base import compiled
from lyapunov_qkd.schedulers.key_aware.arbiter import regular_bits, serve_in_order, serve_in_rounds
from lyapunov_qkd.schedulers.key_aware.degradation import (
    downsample,
    next_downsampling,
    uses_aes,
    within_cap,
)
from lyapunov_qkd.schedulers.key_aware.drops import hopeless, remember, serviceable
from lyapunov_qkd.schedulers.key_aware.reserve import preempt, reserve_floor, reserve_target
from lyapunov_qkd.schedulers.key_aware.settings import SCHEME, KeyAwareSettings
from lyapunov_qkd.schedulers.key_aware.tokens import (
    available_bits,
    ewma,
    refill,
    tokens_per_demand,
)

RESERVE, DRAWN, AES_MODE, DOWNSAMPLING = range(4)
TOKEN_LIMITED, CONTENDED, WITHHELD, DOWNSAMPLED, CAPPED = range(4, 9)


@compiled
class KeyAware(KeyAwareSettings):
    """The paper's scheme: forecast tokens, an arbiter, an emergency reserve and degradation."""

    name = SCHEME
    gauges = (
        *("reserve_bits", "reserve_drawn_bits", "aes_mode", "downsampling"),
        *("token_limited", "contended", "reserve_withheld", "downsampled", "capped"),
    )

    def send(self, slot: Slot) -> None:
        slot.gauges[RESERVE], slot.gauges[DRAWN] = self.reserve_bits, 0.0
        for gauge in range(TOKEN_LIMITED, CAPPED + 1):
            slot.gauges[gauge] = 0.0
        regular = regular_bits(slot.store_bits, self.reserve_bits)
        self.allot_tokens(slot, self.forecast(slot))
        self.note_serviceability(slot, regular)
        left, backlog = self.arbitrate(slot, regular)
        if backlog:
            self.preempt_from_reserve(slot, slot.budget_bits - (regular - left))
            self.note_waiting(slot, regular, left)
        self.resize_reserve(slot)
        self.degrade(slot, left)
        if backlog:
            self.drop_hopeless(slot)

    def forecast(self, slot: Slot) -> float:
        """Returns the forecast demand, sum_c w_c k_c Ahat_c / m_c."""
        alpha, demand_bits = self.alpha, 0.0
        self.supply_forecast = ewma(self.supply_forecast, slot.fresh_bits, alpha)
        for c in range(len(slot.queue)):
            self.arrival_forecast[c] = expected = ewma(
                self.arrival_forecast[c], slot.arrivals[c], alpha
            )
            demand_bits += self.demand_weight[c] * self.bits[c] * expected
        return demand_bits

    def allot_tokens(self, slot: Slot, demand_bits: float) -> None:
        available = available_bits(slot.store_bits, self.supply_forecast, self.reserve_bits)
        per_demand = tokens_per_demand(available, self.rho, demand_bits)
        for c in range(len(slot.queue)):
            rate = per_demand * self.demand_weight[c] * self.arrival_forecast[c]
            self.tokens[c] = refill(self.tokens[c], rate, self.bucket[c])

    def note_serviceability(self, slot: Slot, regular: int) -> None:
        for position in range(len(self.other_classes)):
            c = self.other_classes[position]
            phi = serviceable(self.tokens[c], self.bits[c], regular, 0)
            if not phi or self.chances[c] < self.window[c]:  # else the ring is all ones, and stays
                remember(c, phi, self.window, self.past, self.oldest, self.chances)

    def arbitrate(self, slot: Slot, regular: int) -> tuple[int, bool]:
        """Returns the regular key that is left, and whether any message is."""
        wanted_bits, backlog = 0.0, False
        for c in range(len(slot.queue)):
            ready = slot.queue[c]
            if ready > self.tokens[c]:
                ready, backlog = int(self.tokens[c]), True
            self.sent[c] = ready
            wanted_bits += ready * self.bits[c]
        if wanted_bits > regular:
            left, backlog = self.share_out(slot, regular), True
        else:  # every arbiter sends them all
            left = regular - int(wanted_bits)
            if self.contended:
                self.deficit[:] = 0.0
                self.contended = False
        aes_mode = self.aes_mode
        for c in range(len(slot.queue)):
            sent = self.sent[c]
            self.tokens[c] -= sent
            if aes_mode and self.switches[c]:
                slot.send_aes[c] = sent
            else:
                slot.send_otp[c] = sent
        return left, backlog

    def share_out(self, slot: Slot, regular: int) -> int:
        ready, bits, sent, others = self.ready, self.bits, self.sent, self.other_classes
        for c in range(len(slot.queue)):
            ready[c], sent[c] = sent[c], 0
        left = serve_in_order(self.critical_classes, ready, bits, regular, sent)
        self.note_contention(slot, left)
        if not self.in_rounds:
            return serve_in_order(others, ready, bits, left, sent)
        self.contended = True
        left, self.turn = serve_in_rounds(
            others, ready, bits, left, sent, self.weight, self.deficit, self.turn, self.by_bits
        )
        return left

    def note_contention(self, slot: Slot, key_bits: int) -> None:
        payable, wanted_bits = 0, 0.0
        for position in range(len(self.other_classes)):
            c = self.other_classes[position]
            if self.ready[c] and self.bits[c] <= key_bits:
                payable += 1
                wanted_bits += self.ready[c] * self.bits[c]
        slot.gauges[CONTENDED] = 1.0 if payable > 1 and wanted_bits > key_bits else 0.0

    def note_waiting(self, slot: Slot, regular: int, left: int) -> None:
        """Whether it is the tokens or the reserve that keep a message waiting."""
        without_reserve = left + slot.noncritical_budget_bits - regular
        for c in range(len(slot.queue)):
            if slot.queue[c] > slot.send_otp[c] + slot.send_aes[c]:
                if self.tokens[c] < 1 and regular >= (self.sent[c] + 1) * self.bits[c]:
                    slot.gauges[TOKEN_LIMITED] = 1.0
                if not slot.critical[c] and left < self.bits[c] <= without_reserve:
                    slot.gauges[WITHHELD] = 1.0

    def preempt_from_reserve(self, slot: Slot, unspent_bits: int) -> None:
        held = reserve = min(self.reserve_bits, unspent_bits)
        for position in range(len(self.critical_classes)):
            c = self.critical_classes[position]
            if slot.queue[c] > self.sent[c]:
                urgent = max(0, slot.aged_at_least(c, self.urgent_age[c]) - self.sent[c])
                count, reserve = preempt(urgent, self.bits[c], reserve)
                slot.send_otp[c] += count
        slot.gauges[DRAWN] = held - reserve

    def resize_reserve(self, slot: Slot) -> None:
        beta, most_bits = self.beta, self.most_reserve_bits
        if self.foreknowledge and self.switch_is_near(slot):
            beta = max(beta, self.beta_ahead)
            most_bits = max(most_bits, int(self.beta_ahead * slot.capacity_bits))
        self.reserve_bits = reserve_target(
            beta, slot.budget_bits, self.least_reserve_bits, most_bits
        )

    def degrade(self, slot: Slot, regular: int) -> None:
        slot.gauges[AES_MODE] = 1.0 if self.aes_mode else 0.0
        low, high = self.low_bits, self.high_bits
        aes_mode = self.can_switch and uses_aes(self.aes_mode, regular, low, high)
        self.m = next_downsampling(
            self.m, regular, low, high, self.gamma_up, self.gamma_down, self.m_max
        )
        if aes_mode != self.aes_mode or int(self.m) != self.factor:
            self.aes_mode, self.factor = aes_mode, int(self.m)
            for position in range(len(self.other_classes)):
                c = self.other_classes[position]
                cheap = aes_mode and self.switches[c]
                self.bits[c] = slot.aes_bits[c] if cheap else slot.otp_bits[c]
                self.demand_weight[c] = self.weight[c] / self.factor
        self.capping = regular <= self.soft_drop_bits
        slot.gauges[DOWNSAMPLING] = self.factor

    def drop_hopeless(self, slot: Slot) -> None:
        for position in range(len(self.other_classes)):
            c = self.other_classes[position]
            if self.chances[c] < self.drop_margin * (slot.queue[c] - self.sent[c]):
                due = slot.aged_at_least(c, slot.horizon[c] - self.window[c] + 1) - self.sent[c]
                slot.drop[c] = hopeless(due, self.chances[c], self.drop_margin)

    def admit(self, slot: Slot) -> None:
        if self.learning:
            self.learn_peaks(slot)
        if self.factor == 1 and not self.capping:
            return
        for position in range(len(self.other_classes)):
            c = self.other_classes[position]
            kept = slot.arrivals[c]
            if kept:
                if self.factor > 1:
                    kept, self.skipped[c] = downsample(kept, self.factor, self.skipped[c])
                    slot.gauges[DOWNSAMPLED] += slot.arrivals[c] - kept
                if self.capping:
                    fitting = within_cap(kept, slot.queue[c], self.cap[c])
                    slot.gauges[CAPPED] += kept - fitting
                    kept = fitting
                slot.refuse[c] = slot.arrivals[c] - kept

    def learn_peaks(self, slot: Slot) -> None:
        """A measured log's peak load is the greatest so far."""
        for c in range(len(slot.queue)):
            if self.learns_peak[c] and slot.arrivals[c] > self.peak[c]:
                self.peak[c] = slot.arrivals[c]
                self.bucket[c] = max(self.bucket[c], self.bucket_per_peak[c] * self.peak[c])
                self.cap[c] = max(self.cap[c], self.cap_per_peak[c] * self.peak[c])
                if slot.critical[c]:
                    self.raise_reserve_floor(slot)

    def raise_reserve_floor(self, slot: Slot) -> None:
        busy_slot_bits = 0.0
        for position in range(len(self.critical_classes)):
            c = self.critical_classes[position]
            busy_slot_bits += self.peak[c] * slot.otp_bits[c]
        self.least_reserve_bits = reserve_floor(
            self.reserve_min_scale, busy_slot_bits, self.most_reserve_bits, slot.reserve_bits
        )
        self.reserve_bits = max(self.reserve_bits, self.least_reserve_bits)
