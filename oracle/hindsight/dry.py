"""Key prices at times when a link is dry: it has no key, whatever the schedule.

The LP lets such a price be as high as it likes. The least one is what a bit would be worth there.
"""

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from oracle.hindsight.prices import key_costs, message_values
from oracle.hindsight.problem import Problem


def least_where_dry(
    problem: Problem, edges: IntArray, prices: FloatArray, multipliers: FloatArray
) -> FloatArray:
    """Prices by [link, segment], lowered on dry segments as far as leaves every b_c(t) as it is."""
    limit_bits = problem.capacity_bits[:, edges[1:] - 1]
    dry = _dry_segments(problem, edges, limit_bits)
    if not dry.any():
        return prices
    prices, lengths = prices.copy(), np.diff(edges)
    by_slot = np.repeat(prices, lengths, axis=1)
    offers = [_best_offers(problem, c, by_slot, y) for c, y in enumerate(multipliers.tolist())]
    for link in np.flatnonzero(dry.any(axis=1)).tolist():
        by_slot[link] = 0.0
        least = np.maximum.reduceat(_highest_bid(problem, link, by_slot, offers), edges[:-1])
        least, own = np.append(least, 0.0), np.append(prices[link], 0.0)
        for b in np.flatnonzero(dry[link])[::-1]:
            if_stored = own[b + 1] if limit_bits[link, b] > 0 else 0.0
            own[b] = min(own[b], max(least[b], if_stored))
        prices[link] = own[:-1]
        by_slot[link] = np.repeat(prices[link], lengths)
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
    """By slot, the most that a message has left for a bit of `link`, whose price is given as 0."""
    table, network, bid = problem.table, problem.network, np.zeros(problem.trace.slots)
    for route in network.hop_route[network.hop_link == link].tolist():
        c = network.route_class[route]
        for aes in (False, True):
            if bits := problem.link_bits[c, int(aes), link]:
                rest = key_costs(network, route, prices, aes) + aes * table.aes_penalty[c]
                bid = np.maximum(bid, (offers[c] - rest) / bits)
    return bid
