"""Key prices at times when a link is dry: it has no key, whatever the schedule.

The LP lets such a price be as high as it likes. The least one is what a bit would be worth there.
"""

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.scenario.paths import key_costs
from oracle.hindsight.prices import message_values
from oracle.hindsight.problem import Problem


def least_where_dry(
    problem: Problem, edges: IntArray, prices: FloatArray, multipliers: FloatArray
) -> FloatArray:
    """Prices by [link, segment], lowered on dry segments as far as leaves every b_c(t) as it is."""
    limit_bits = problem.capacity_bits[:, edges[1:] - 1]
    dry = _dry_segments(problem, edges, limit_bits)
    if not dry.any():
        return prices
    prices, by_slot = prices.copy(), np.repeat(prices, np.diff(edges), axis=1)
    offers = [_best_offers(problem, c, by_slot, y) for c, y in enumerate(multipliers.tolist())]
    offers = [np.maximum.reduceat(offer, edges[:-1]) for offer in offers]
    for link in np.flatnonzero(dry.any(axis=1)).tolist():
        own, prices[link] = np.append(prices[link], 0.0), 0.0
        least = _highest_bid(problem, link, prices, offers)
        for b in np.flatnonzero(dry[link])[::-1]:
            if_stored = own[b + 1] if limit_bits[link, b] > 0 else 0.0
            own[b] = min(own[b], max(least[b], if_stored))
        prices[link] = own[:-1]
    return prices


def _dry_segments(problem: Problem, edges: IntArray, limit_bits: FloatArray) -> BoolArray:
    fresh_bits = np.add.reduceat(problem.supply_bits, edges[:-1], axis=1)
    fresh_bits[:, 0] += problem.start_bits
    dry = fresh_bits == 0
    dry[:, 1:] &= (limit_bits[:, :-1] == 0) | (fresh_bits.cumsum(axis=1)[:, :-1] == 0)
    return np.asarray(dry)


def _best_offers(problem: Problem, c: int, prices: FloatArray, multiplier: float) -> FloatArray:
    """By slot, the most that a message of class c would pay to be sent then."""
    from scipy.ndimage import maximum_filter1d

    table, slots = problem.table, problem.trace.slots
    waited, horizon = table.delay_weight[c] * np.arange(slots), min(int(table.horizon[c]), slots)
    values = message_values(table, problem.network, c, prices, multiplier)
    offers = np.append(-np.inf, np.where(problem.arrivals[c] > 0, values + waited, -np.inf)[:-1])
    back = (horizon - 1) // 2  # so that the window ends at its own slot
    best = maximum_filter1d(offers, horizon, mode="constant", cval=-np.inf, origin=back)
    return np.asarray(best - waited)


def _highest_bid(
    problem: Problem, link: int, prices: FloatArray, offers: list[FloatArray]
) -> FloatArray:
    """The most that a message has left for a bit of `link`, whose price is given as 0."""
    table, network, bid = problem.table, problem.network, np.zeros(prices.shape[1])
    for c, offer in enumerate(offers):
        for aes in (False, True) if table.aes_bits[c] else (False,):
            rest = key_costs(network, c, aes, prices) + aes * table.aes_penalty[c]
            bid = np.maximum(bid, (offer - rest) / network.link_bits(c, aes)[link])
    return bid
