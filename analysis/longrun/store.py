"""The store that grows with V, and the values of V over which its effect shows."""

import math

from analysis.longrun.cycles import at_long_run_rates, cycle_slots
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import get_scheduler
from lyapunov_qkd.schedulers.scales import key_demand, least_worth_per_bit
from oracle.fluid.prices import optimal_key_prices

_SPAN_DOUBLINGS = 10
_BUSY_SLOTS = 8


def grown_store(scenario: Scenario, scheduler: Scheduler, V: float, factor: int = 1) -> Scenario:
    """The scenario with a store that grows with V, starting half full.

    Under `dpp` the store settles V sigma^2 p bits below full, where p is an optimal key price. The
    capacity is twice that for the highest such price, and some busy slots more, times `factor`.
    A scheduler's own V counts before the one given, which may be a value of another parameter.
    """
    V = vars(scheduler).get("V", V)
    bits = 2 * V * sigma_for(scenario, scheduler) ** 2 * _highest_price(scenario)
    bits += _BUSY_SLOTS * busy_slot_bits(scenario)
    return with_store(scenario, scenario.keys.reserve_bits + factor * math.ceil(bits))


def with_store(scenario: Scenario, capacity_bits: int) -> Scenario:
    return scenario.override({"keys.capacity_bits": capacity_bits, "keys.initial_bits": None})


def growing_range(scenario: Scenario, scheduler: Scheduler) -> list[float]:
    """Values of V, from a store of a few busy slots to one that evens out a whole cycle."""
    per_price = sigma_for(scenario, scheduler) ** 2
    lowest = max(1, busy_slot_bits(scenario)) / 4 / (per_price * _highest_price(scenario))
    rates = at_long_run_rates(scenario)
    steps, _ = key_demand(rates.table, rates.mean_arrivals)
    least_price = max([(optimal_key_prices(rates) or [0.0])[0], *steps[1:2]]) or 1.0
    highest = cycle_slots(scenario) * rates.mean_supply_bits / 4 / (per_price * least_price)
    first = round(math.log2(lowest))
    doublings = max(_SPAN_DOUBLINGS, round(math.log2(max(highest, lowest))) - first)
    stride = math.ceil(doublings / _SPAN_DOUBLINGS)
    return [2.0**power for power in range(first, first + doublings + stride, stride)]


def busy_slot_bits(scenario: Scenario) -> float:
    return sum(c.key_bits * c.arrivals.usual_peak(scenario.frame) for c in scenario.classes)


def sigma_for(scenario: Scenario, scheduler: Scheduler) -> float:
    """The scheduler's own sigma, or else that of `dpp`."""
    sized_for = scheduler if "sigma" in scheduler.parameter_names() else get_scheduler("dpp")
    sigma: float = sized_for.resolved(scenario).parameters["sigma"]
    return sigma


def _highest_price(scenario: Scenario) -> float:
    """At least the price at which a first class is refused, so that the store grows with V."""
    rates = at_long_run_rates(scenario)
    _, highest = optimal_key_prices(rates) or (0, math.inf)
    steps, _ = key_demand(rates.table, rates.mean_arrivals)
    return max(min(highest, float(steps[-1])), least_worth_per_bit(scenario))
