"""The store that grows with V, and the values of V over which its effect shows."""

import math
import re
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from analysis.bounds.drift import pad_bits_by_link
from analysis.longrun.cycles import at_long_run_rates
from analysis.longrun.link_prices import optimal_link_prices
from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.dpp import Dpp
from lyapunov_qkd.schedulers.registry import get_scheduler
from lyapunov_qkd.schedulers.scales import key_demand, least_worth_per_bit
from oracle.states.cycles import cycle_slots

StoreRule = Callable[[float], float]  # a link's capacity in bits, from V

_NUMBER = r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)"
_TERM = re.compile(rf"(?:{_NUMBER}(?:\*(?=V))?)?(V(?:(?:\^|\*\*){_NUMBER})?)?")
_SPAN_DOUBLINGS = 10
_BUSY_SLOTS = 8


def growing_bits(scenario: Scenario, scheduler: Scheduler, V: float) -> IntArray:
    """By link, a capacity that grows with V.

    Under `dpp` a store settles V sigma^2 p bits below full, where p is an optimal key price. The
    capacity is twice that for the highest such price, and some busy slots more.
    """
    bits = 2 * V * link_sigmas(scenario, scheduler) ** 2 * _highest_prices(scenario)
    bits += _BUSY_SLOTS * busy_slot_bits(scenario)
    return np.asarray(scenario.network.reserve_bits + [math.ceil(more) for more in bits])


def store_rule(text: str) -> StoreRule:
    """A sum of terms such as `80 V + 16` or `4*V^1.5`."""
    terms = [_TERM.fullmatch(term) for term in re.split(r"(?<!e)\+", text.replace(" ", ""))]
    if not all(term and term[0] for term in terms):
        raise InputError(
            f"store = {text!r}: give the capacity in bits as a sum of powers of V, "
            "such as 80*V+16 or 4*V^1.5"
        )
    parts = [(float(t[1] or 1), float(t[3] or 1) if t[2] else 0.0) for t in terms if t]
    return lambda V: sum(factor * V**power for factor, power in parts)


def with_store(scenario: Scenario, capacity_bits: ArrayLike) -> Scenario:
    """Each store starts half full."""
    return scenario.with_stores(capacity_bits=capacity_bits, initial_bits=None)


def total_capacity_bits(scenario: Scenario) -> int:
    return sum(keys.capacity_bits for keys in scenario.stores)


def with_sigmas_held(scenario: Scenario, scheduler: Scheduler) -> Scheduler:
    """`dpp` with each link's scale fixed, so that neither a new store nor a new sigma resets it."""
    if not (scenario.is_network and isinstance(scheduler, Dpp)):
        return scheduler
    return scheduler.with_parameters(sigma_scales=scheduler.resolved(scenario).sigma_scales)


def growing_range(scenario: Scenario, scheduler: Scheduler) -> list[float]:
    """Values of V, from stores of a few busy slots to ones that even out a whole cycle."""
    per_price, busy_bits = link_sigmas(scenario, scheduler) ** 2, busy_slot_bits(scenario)
    in_use = pad_bits_by_link(scenario).any(axis=0)
    lowest = (np.maximum(1, busy_bits) / 4 / (per_price * _highest_prices(scenario)))[in_use].min()
    rates = at_long_run_rates(scenario)
    steps, _ = key_demand(rates.table, rates.mean_arrivals)
    optimal = optimal_link_prices(rates)
    least_prices = np.maximum(optimal.lowest if optimal else 0.0, steps[:2].max())
    per_V = per_price * np.where(least_prices > 0, least_prices, 1.0)
    highest = (cycle_slots(scenario) * rates.mean_link_bits / 4 / per_V)[in_use].max()
    first = round(math.log2(lowest))
    doublings = max(_SPAN_DOUBLINGS, round(math.log2(max(highest, lowest))) - first)
    stride = math.ceil(doublings / _SPAN_DOUBLINGS)
    return [2.0**power for power in range(first, first + doublings + stride, stride)]


def busy_slot_bits(scenario: Scenario) -> FloatArray:
    """By link: the key of a busy slot, if every class that can take the link does."""
    peaks = np.array([c.arrivals.usual_peak(scenario.frame) for c in scenario.classes])
    return np.asarray(peaks @ pad_bits_by_link(scenario))


def link_sigmas(scenario: Scenario, scheduler: Scheduler) -> FloatArray:
    """By link: the scheduler's own sigma, or else that of `dpp`."""
    sized_for = scheduler if "sigma" in scheduler.parameter_names() else get_scheduler("dpp")
    parameters = sized_for.resolved(scenario).parameters
    scales = parameters["sigma_scales"] or {} if isinstance(sized_for, Dpp) else {}
    return np.array([parameters["sigma"] * scales.get(n, 1.0) for n in scenario.link_names])


def _highest_prices(scenario: Scenario) -> FloatArray:
    """At least the price at which a first class is refused, so that each store grows with V."""
    rates = at_long_run_rates(scenario)
    optimal = optimal_link_prices(rates)
    steps, _ = key_demand(rates.table, rates.mean_arrivals)
    highest = optimal.highest if optimal else np.full(len(scenario.stores), np.inf)
    if scenario.is_network:  # an empty store without supply must look too dear for any message
        highest = np.where(rates.mean_link_bits > 0, highest, np.inf)
    prices: FloatArray = np.maximum(np.minimum(highest, steps[-1]), least_worth_per_bit(scenario))
    return prices
