"""The parameters of `key-aware`, and the state of a run that follows from them."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from lyapunov_qkd.arrays import BoolArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.schedulers import scales
from lyapunov_qkd.schedulers.key_aware.degradation import warn_if_stuck_on_aes
from lyapunov_qkd.schedulers.key_aware.foreknowledge import Forewarned
from lyapunov_qkd.schedulers.key_aware.reserve import reserve_floor, reserve_target
from lyapunov_qkd.schedulers.search import Range
from lyapunov_qkd.schedulers.working_store import top_bits, usable_bits
from lyapunov_qkd.spec import NonNegative, Number, Positive, Share, Whole

Fraction = Annotated[Number, Field(gt=0, le=1)]
Factor = Annotated[Number, Field(ge=1)]
Exponent = Annotated[Number, Field(ge=0, le=4)]
Weight = Annotated[Number, Field(ge=1e-12, le=1e12)]
SCHEME = "key-aware"
_LONGEST_WINDOW_SLOTS = 10_000


class KeyAwareSettings(Forewarned):
    """A `_share` is of K_max - R unless stated. A mapping goes by class name."""

    alpha: Fraction = 0.6
    rho: Fraction = 0.85
    weight_exponent: Exponent = 0.687  # w_c = (mu_c / k_c)^exponent
    weights: Mapping[str, Weight] = {}  # w_c, where the least by the rule above is 1
    bucket_scale: Positive = 1.357  # B_c over the class's peak load
    buckets: Mapping[str, Factor] = {}  # B_c in messages
    arbiter: Literal["drr", "wrr", "priority"] = "drr"

    beta: Share = 0.1
    reserve_min_scale: NonNegative = 1.51  # R_min over the key for a busy slot of critical traffic
    reserve_max_share: Share = 0.206  # R_max over K_max
    emergency_classes: tuple[str, ...]  # preempt on arrival; by default the first critical class
    preempt_ttl_share: Share = 0.972  # others preempt with this share of tau left, or less

    aes: bool = True
    low_share: Share = 0.788  # h_down
    hysteresis_band: Share = 0.00406  # h_up - h_down, as a share
    hold_switch_point: bool = False  # whether low_share follows the reserve and the band
    m_max: Annotated[Whole, Field(ge=1, le=1_000_000)] = 2
    gamma_up: Factor = 1.000119
    gamma_down: Factor = 1.082
    soft_drop: bool = True
    soft_drop_share: Share = 0.0145  # h_drop
    queue_cap_scale: NonNegative = 0.918  # Q_max over the peak load
    queue_caps: Mapping[str, NonNegative] = {}  # Q_max in messages

    window_share: Share = 0.0788  # H over tau
    drop_margin: Share = 0.15  # "well below"; 0 switches active drops off
    _set_the_scale = ("low_share",)

    def defaults(self, scenario: Scenario, given: Mapping[str, Any]) -> Mapping[str, Any]:
        critical = tuple(c.name for c in scenario.classes if c.critical)
        found = {"emergency_classes": critical[:1], **super().defaults(scenario, given)}
        supply, target_bits = scenario.keys.supply, found["target_bits"]
        if target_bits and not isinstance(supply, LogSupply):
            # In an overload, m must reach 2 before half of the working store is gone.
            demand_bits = scales.declared_means(scenario) @ scenario.table.cheapest_bits
            overload_bits = float(demand_bits) - supply.mean(scenario.frame)
            doublings = 2 * overload_bits / max(1, usable_bits(scenario, target_bits))
            found["gamma_up"] = max(self.gamma_up, round(math.exp2(min(1, doublings)), 6))
        return found

    def search_space(self, scenario: Scenario) -> Mapping[str, Range]:
        """What the paper leaves open. It states alpha, rho and beta."""
        return {
            "weight_exponent": Range(0, 2),
            "bucket_scale": Range(1, 2),
            "reserve_min_scale": Range(0.1, 10, log=True),
            "reserve_max_share": Range(0.01, 0.5, log=True),
            "preempt_ttl_share": Range(0, 1),
            "low_share": Range(0, 0.95),
            "hysteresis_band": Range(0.001, 0.2, log=True),
            "m_max": Range(1, 8, log=True, whole=True),
            "gamma_up": Range(1.0001, 2, log=True, origin=1),
            "gamma_down": Range(1.01, 4, log=True, origin=1),
            "soft_drop_share": Range(0.001, 0.3, log=True),
            "queue_cap_scale": Range(0.25, 8, log=True),
            "window_share": Range(0.01, 1, log=True),
            "drop_margin": Range(0.01, 1, log=True),
        }

    def resolved(self, scenario: Scenario) -> Self:
        own = super().resolved(scenario)
        if own.hold_switch_point:
            own.low_share = own._low_share_that_holds(scenario)
        return own

    def setup(self, scenario: Scenario) -> None:
        super().setup(scenario)
        table = scenario.table
        self._set_up_tokens(scenario, table)
        self._set_up_arbiter(table.critical)
        self._set_up_reserve(scenario, table)
        self._set_up_degradation(scenario, table)
        self._set_up_drops(table)

    def _set_up_tokens(self, scenario: Scenario, table: ClassTable) -> None:
        weight = scales.importance(table, self.weight_exponent)
        self.weight = scales.by_class(weight, self.weights, table, "weights")
        self.peak = scales.declared_peaks(scenario)
        self.learns_peak = scales.measured_classes(scenario)
        self.learning = bool(self.learns_peak.any())
        self.bucket_per_peak = np.full(len(table), self.bucket_scale)
        bucket = np.maximum(1.0, self.bucket_scale * self.peak)
        self.bucket = scales.by_class(bucket, self.buckets, table, "buckets")
        scales.by_class(self.bucket_per_peak, dict.fromkeys(self.buckets, 0), table, "buckets")
        self.tokens = self.bucket.copy()
        self.supply_forecast = 0.0
        self.arrival_forecast = np.zeros(len(table))
        self.demand_weight = self.weight.copy()  # w_c / m_c

    def _set_up_arbiter(self, critical: BoolArray) -> None:
        self.critical_classes = np.flatnonzero(critical).astype(np.int64)
        self.other_classes = np.flatnonzero(~critical).astype(np.int64)
        self.in_rounds, self.by_bits = self.arbiter != "priority", self.arbiter == "drr"
        self.ready = np.zeros(len(critical), np.int64)
        self.sent = np.zeros(len(critical), np.int64)
        self.deficit = np.zeros(len(critical))
        self.turn, self.contended = 0, False

    def _set_up_reserve(self, scenario: Scenario, table: ClassTable) -> None:
        keys = scenario.keys
        self.least_reserve_bits, self.most_reserve_bits = self._reserve_limits(scenario)
        first_bits = min(int(self.beta * keys.start_bits), self.most_reserve_bits)
        self.reserve_bits = max(self.least_reserve_bits, first_bits)

        age = table.horizon - (self.preempt_ttl_share * table.horizon).astype(np.int64)
        at_once = dict.fromkeys(self.emergency_classes, 1)
        self.urgent_age = scales.by_class(np.maximum(age, 1), at_once, table, "emergency_classes")
        if wrong := [name for name in at_once if not table.critical[table.index(name)]]:
            raise InputError(f"parameter emergency_classes: {wrong[0]} is not a critical class")

    def _set_up_degradation(self, scenario: Scenario, table: ClassTable) -> None:
        span_bits = usable_bits(scenario, self.target_bits)
        self.low_bits = self.low_share * span_bits
        self.high_bits = (self.low_share + self.hysteresis_band) * span_bits
        self.switches = (table.aes_bits > 0) & ~table.critical & self.aes
        self.can_switch = bool(self.switches.any())
        if self.can_switch:
            most_bits = self._regular_bits_at(scenario.keys.capacity_bits, scenario)
            warn_if_stuck_on_aes(self.name, self.high_bits, most_bits, span_bits)
        regular_bits = scenario.keys.start_bits - self.reserve_bits
        self.aes_mode = self.can_switch and regular_bits <= self.low_bits
        self.bits = np.where(self.switches & self.aes_mode, table.aes_bits, table.otp_bits)
        self.m, self.factor = 1.0, 1
        self.skipped = np.zeros(len(table), np.int64)

        self.soft_drop_bits = self.soft_drop_share * span_bits if self.soft_drop else -1.0
        self.capping = False
        self.cap_per_peak, cap = np.zeros(len(table)), np.full(len(table), np.inf)
        bulk = self.other_classes[1:]  # the paper's market and log classes
        self.cap_per_peak[bulk] = self.queue_cap_scale
        cap[bulk] = self.queue_cap_scale * self.peak[bulk]
        self.cap = scales.by_class(cap, self.queue_caps, table, "queue_caps")
        scales.by_class(self.cap_per_peak, dict.fromkeys(self.queue_caps, 0), table, "queue_caps")
        if wrong := [name for name in self.queue_caps if table.critical[table.index(name)]]:
            raise InputError(f"parameter queue_caps: {wrong[0]} is critical, and is never capped")

    def _set_up_drops(self, table: ClassTable) -> None:
        window = np.ceil(self.window_share * table.horizon - 1e-9)
        self.window = window.clip(1, _LONGEST_WINDOW_SLOTS).astype(np.int64)
        self.past = np.ones((len(window), self.window.max()), np.bool_)
        self.oldest = np.zeros(len(window), np.int64)
        self.chances = self.window.copy()

    def _reserve_limits(self, scenario: Scenario) -> tuple[int, int]:
        """R_min and R_max. A measured log raises R_min during the run."""
        keys, table = scenario.keys, scenario.table
        busy_bits = float((scales.declared_peaks(scenario) * table.otp_bits)[table.critical].sum())
        most = int(self.reserve_max_share * top_bits(scenario, self.target_bits))
        return reserve_floor(self.reserve_min_scale, busy_bits, most, keys.reserve_bits), most

    def _regular_bits_at(self, store_bits: float, scenario: Scenario) -> float:
        """Ktilde, while the store stays at this level."""
        reserve_bits = reserve_target(self.beta, int(store_bits), *self._reserve_limits(scenario))
        return store_bits - reserve_bits

    def _low_share_that_holds(self, scenario: Scenario) -> float:
        """The h_down that keeps the switch point: the level of the store at the band's middle.

        The thresholds apply to the store less the reserve, so otherwise a larger reserve or a
        wider band also means more AES. The level kept is that of the scenario's own `key-aware`.
        """
        settings = {**scenario.schedulers.get(SCHEME, {}), "target_bits": self.target_bits}
        usual = KeyAwareSettings(**settings)
        span_bits = max(1, usable_bits(scenario, self.target_bits))
        middle_bits = (usual.low_share + usual.hysteresis_band / 2) * span_bits
        least, most = usual._reserve_limits(scenario)
        # The reserve at the level K that solves K - clip(beta K, R_min, R_max) = middle.
        unclipped = middle_bits * usual.beta / (1 - usual.beta) if usual.beta < 1 else most
        level_bits = middle_bits + max(least, min(unclipped, most))
        share = self._regular_bits_at(level_bits, scenario) / span_bits
        return min(max(share - self.hysteresis_band / 2, 0.0), 1.0)
