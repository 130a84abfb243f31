"""The key prices that are optimal in the fluid LP, link by link.

The LP's value is convex and piecewise linear in the supplies. So its prices with a little less key
on one link are optimal prices of the LP itself, and give that link its highest. A little more key
gives its lowest.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from analysis.longrun.cycles import at_supply_rates
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import Scenario
from oracle.fluid.prices import optimal_key_prices
from oracle.fluid.program import fluid_program

_NUDGE = 1e-5  # of a link's supply: small, but well above the solver's tolerance
_SAME_PRICE = 1e-6  # of the highest one


@dataclass(frozen=True, eq=False)
class LinkPrices:
    """Arrays by link. The highest price is infinite where the quotas alone need all the key."""

    lowest: FloatArray
    highest: FloatArray
    central: FloatArray  # optimal together, and inside each link's range


@lru_cache(maxsize=8)
def optimal_link_prices(rates: Scenario) -> LinkPrices | None:
    """None if the LP is infeasible. A link without any supply counts as having one price."""
    if not rates.is_network:
        if (ends := optimal_key_prices(rates)) is None:
            return None
        central = ends[0] if np.isinf(ends[1]) else sum(ends) / 2
        return LinkPrices(*np.array([*ends, central])[:, None])
    supply_bits = rates.mean_link_bits
    if (solved := _solve(rates, supply_bits)) is None:
        return None
    prices, spent_bits = solved
    lowest, highest, seen = prices.copy(), prices.copy(), []
    # A link with key to spare has the price 0 in every optimum.
    for link in np.flatnonzero(spent_bits > (1 - _NUDGE) * supply_bits):
        for end, side in (lowest, 1), (highest, -1):
            nudged = supply_bits.copy()
            nudged[link] *= 1 + side * _NUDGE
            found = _solve(rates, nudged)
            end[link] = np.inf if found is None else found[0][link]
            seen += [] if found is None else [found[0]]
    central = np.mean(seen or [prices], axis=0)
    highest = np.where(highest - lowest > _SAME_PRICE * central.max(), highest, lowest)
    return LinkPrices(lowest, highest, central)


def _solve(rates: Scenario, supply_bits: FloatArray) -> tuple[FloatArray, FloatArray] | None:
    """Each link's price and key use."""
    program = fluid_program(at_supply_rates(rates, supply_bits))
    if (found := program.solve()).cost is None:
        return None
    return np.maximum(0.0, found.duals["key"]), np.asarray(program.link_bits.value)
