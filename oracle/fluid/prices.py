"""What a key price p >= 0 and quota multipliers y >= 0 say about the fluid LP."""

from itertools import product

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.scenario.network import Network
from lyapunov_qkd.scenario.paths import key_costs
from lyapunov_qkd.schedulers.scales import key_demand
from oracle.solving.claims import DualValue, without_costs

_BALANCED_WITHIN = 1e-9  # of the mean supply


def message_values(
    table: ClassTable, prices: FloatArray, multipliers: FloatArray, network: Network
) -> FloatArray:
    """What one more message a slot adds to the fluid bound, by class:

    min(mu + y, min_m (lambda + nu_m + p k_m)) - y (1 - theta)

    The prices are by link, and p k_m is that of the cheapest route.
    """
    ways = product((False, True), range(len(table)))
    costs = [key_costs(network, c, aes, np.ravel(prices)) for aes, c in ways]
    with_otp, with_aes = np.reshape(costs, (2, -1))
    with_aes = np.where(table.aes_bits > 0, table.aes_penalty + with_aes, np.inf)
    sent = table.delay_weight + np.minimum(with_otp, with_aes)
    least = np.minimum(table.drop_weight + multipliers, sent)
    return np.asarray(least - multipliers * (1 - table.quota))


def dual_value(
    scenario: Scenario, prices: FloatArray, multipliers: FloatArray, *, infeasible: bool
) -> DualValue:
    """The messages' values less that of the supply. A claim of infeasibility counts no costs."""
    table = without_costs(scenario.table) if infeasible else scenario.table
    values = message_values(table, prices, multipliers, scenario.first_network)
    arrivals, income = scenario.mean_arrivals, prices @ scenario.mean_link_bits
    scale = arrivals @ (np.abs(values) + multipliers) + income
    return DualValue(float(arrivals @ values - income), float(scale))


def optimal_key_prices(scenario: Scenario) -> tuple[float, float] | None:
    """The least and the greatest optimal price of one link's key; None if the LP is infeasible.

    They differ where the mean supply equals the demand between two steps of the demand curve.
    The greatest is infinite where it equals what the quotas alone need.
    """
    prices, demand_bits = key_demand(scenario.table, scenario.mean_arrivals)
    supply_bits = scenario.mean_supply_bits
    fitting = prices[demand_bits <= supply_bits * (1 + _BALANCED_WITHIN)]
    leaving_some = prices[demand_bits < supply_bits * (1 - _BALANCED_WITHIN)]
    if not len(fitting):
        return None
    return float(fitting[0]), float(leaving_some[0]) if len(leaving_some) else np.inf
