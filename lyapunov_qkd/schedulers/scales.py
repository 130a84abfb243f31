"""A scenario's scales, as far as a scheduler may know them before the run.

A process that is described by a rule is known. A measured log is the run's future, and is not.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.limits import MAX_BITS
from lyapunov_qkd.scenario.logs import LogArrivals, LogSupply
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.scenario.site_traffic import whole_fleet
from lyapunov_qkd.schedulers.store.uses import Uses

_Array = TypeVar("_Array", bound=NDArray[Any])
_WIDEST_WEIGHT_RATIO = 1e12


def measured_classes(scenario: Scenario) -> BoolArray:
    return np.array([isinstance(whole_fleet(c.arrivals), LogArrivals) for c in scenario.classes])


def declared_peaks(scenario: Scenario) -> FloatArray:
    """Each class's messages in a busy slot: at least 1, and just 1 for a measured log."""
    frame = scenario.frame
    pairs = zip(scenario.classes, measured_classes(scenario), strict=True)
    return np.array([1.0 if log else max(1.0, c.arrivals.usual_peak(frame)) for c, log in pairs])


def declared_means(scenario: Scenario) -> FloatArray:
    """Each class's mean messages per slot; 0 for a measured log."""
    frame = scenario.frame
    pairs = zip(scenario.classes, measured_classes(scenario), strict=True)
    return np.array([0.0 if log else float(c.arrivals.mean(frame)) for c, log in pairs])


def full_link_bits(scenario: Scenario) -> IntArray:
    """What each full store holds: K_max, or the mean key of one lifetime if that is less."""
    full = []
    for keys in scenario.stores:
        lifetime, bits = scenario.lifetime_of(keys), keys.capacity_bits
        if lifetime and not isinstance(keys.supply, LogSupply):
            bits = min(bits, round(lifetime * keys.supply.mean(scenario.frame)))
        full.append(bits)
    return np.array(full, np.int64)


def usable_link_bits(scenario: Scenario, below_bits: IntArray | int = MAX_BITS) -> IntArray:
    """The part of each full store that any class may spend: K_max - R, if key keeps."""
    top_bits = np.minimum(full_link_bits(scenario), below_bits)
    return np.asarray(np.maximum(0, top_bits - [k.reserve_bits for k in scenario.stores]))


def importance(table: ClassTable, exponent: float) -> FloatArray:
    """w_c = (mu_c / k_c)^exponent, scaled so that the least is 1."""
    worth = table.drop_weight / table.otp_bits
    if not worth.any():
        return np.ones(len(table))
    least = max(worth[worth > 0].min(), worth.max() / _WIDEST_WEIGHT_RATIO)
    return np.asarray(np.maximum(worth / least, 1.0) ** exponent)


def by_class(values: _Array, given: Mapping[str, Any], table: ClassTable, parameter: str) -> _Array:
    """`values`, with the elements that the user gave by class name put in."""
    for name, value in given.items():
        try:
            values[table.index(name)] = value
        except InputError as error:
            raise InputError(f"parameter {parameter}: {error}") from None
    return values


def least_worth_per_bit(scenario: Scenario) -> float:
    """The key price at which the first class stops being worth sending."""
    prices = Uses.of(scenario.table).worth[::2]
    return float(prices[prices > 0].min()) if (prices > 0).any() else 1.0


def clearing_price(scenario: Scenario) -> float:
    """The least key price at which mean demand, with the quotas met, fits the mean supply.

    It is 0 for a measured supply, whose mean lies in the run's future. On a network it is the
    highest over the nodes, each with the traffic that ends there and the key of its own links.
    """
    network, table, means = scenario.network, scenario.table, declared_means(scenario)
    stores, ends, price = scenario.stores, [scenario.ends_of(c) for c in scenario.classes], 0.0
    for node in network.nodes if scenario.is_network else network.nodes[:1]:
        supplies = [stores[n].supply for n, pair in enumerate(network.ends) if node in pair]
        if not any(isinstance(supply, LogSupply) for supply in supplies):
            prices, demand_bits = key_demand(table, means * [node in pair for pair in ends])
            fitting = prices[demand_bits <= sum(supply.mean(scenario.frame) for supply in supplies)]
            price = max(price, float(fitting[0] if len(fitting) else prices[-1]))
    return price


def key_demand(table: ClassTable, arrivals: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The key prices at which demand steps down, from 0, and the mean bits a slot from each on."""
    saved_bits = table.otp_bits - table.cheapest_bits
    downgrade, refusal = table.aes_penalty / np.maximum(saved_bits, 1), Uses.of(table).worth[::2]
    prices = np.unique([0.0, *downgrade[saved_bits > 0], *refusal[refusal > 0]])
    demand_bits = [
        (arrivals * np.where(price >= refusal, table.quota, 1.0))
        @ np.where(price >= downgrade, table.cheapest_bits, table.otp_bits)
        for price in prices
    ]
    return prices, np.array(demand_bits)
