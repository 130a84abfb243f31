"""The store that grows with V."""

import math

from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import get_scheduler
from lyapunov_qkd.schedulers.scales import clearing_price, least_worth_per_bit


def grown_store(scenario: Scenario, scheduler: Scheduler, V: float) -> Scenario:
    """The scenario with a store that grows with V, starting half full.

    `dpp` settles where the key price Z / (V sigma^2) clears the market. The store holds twice
    that Z, and two busy slots more, so that it seldom runs empty.
    """
    bits = 2 * V * settled_bits_per_v(scenario, scheduler) + 2 * busy_slot_bits(scenario)
    capacity_bits = scenario.keys.reserve_bits + math.ceil(bits)
    return scenario.override({"keys.capacity_bits": capacity_bits, "keys.initial_bits": None})


def settled_bits_per_v(scenario: Scenario, scheduler: Scheduler) -> float:
    sized_for = scheduler if "sigma" in scheduler.parameter_names() else get_scheduler("dpp")
    sigma: float = sized_for.resolved(scenario).parameters["sigma"]
    return sigma**2 * max(clearing_price(scenario), least_worth_per_bit(scenario))


def busy_slot_bits(scenario: Scenario) -> float:
    return sum(c.key_bits * c.arrivals.usual_peak(scenario.frame) for c in scenario.classes)
