"""Solving the coarse LP again and again, with segments split where its plan overdraws the store.

On a network, routes are added where they are cheaper at the LP's prices than any that it has.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.jit import kernel
from lyapunov_qkd.scenario.paths import cheapest_route, key_costs
from lyapunov_qkd.scenario.routes import Route
from oracle.hindsight import interior
from oracle.hindsight.coarse import CoarseLp
from oracle.hindsight.problem import Plan, Problem
from oracle.solving.claims import small_cost
from oracle.solving.limits import PRECISION_LIMIT, TIME_LIMIT, WORK_LIMIT, has_passed

LARGEST_LP = 8e6  # in the units of `CoarseLp.work`; this keeps memory under 2 GiB
_MOST_ROUNDS = 60
_TOLLS, _POOLING, _ROUTES = 0.3, 0.1, 0.1  # shares of the tolerance
_EDGES_PER_KINK = 64  # a pool errs only where the best choice changes within it, which is rare


@dataclass(frozen=True, eq=False)
class Round:
    """One coarse solution. `lower` is a total over the run."""

    edges: IntArray
    prices: FloatArray  # by [link, segment]
    multipliers: FloatArray
    lower: float
    plan: Plan


class Refinement:
    """Iterate for ever finer solutions. If they run out, `limit` says why.

    `tolerance` is a share of the bound. Part of it is spent on `CoarseLp.tolls` and on pooling.
    """

    def __init__(
        self, problem: Problem, gap: float, work: float, deadline: float, tolerance: float = 0.0
    ) -> None:
        self.tolerance, self.lower, self.pooling_error = tolerance, 0.0, 0.0
        self.problem, self.gap, self.work, self.deadline = problem, gap, work, deadline
        self.limit = WORK_LIMIT

    def __iter__(self) -> Iterator[Round]:
        lp, pool_error = self._first_lp(), math.inf
        for _ in range(_MOST_ROUNDS):
            self.work -= lp.work
            solved = self._solve(lp)
            yield solved
            edges = _finer_edges(self.problem, solved)
            missed = list(self._missed_routes(lp, solved))
            if has_passed(self.deadline):
                self.limit = TIME_LIMIT
                return
            allowed = _POOLING * self.tolerance * max(self.lower, 0.0)
            too_pooled = self.pooling_error > allowed and pool_error > 0
            if len(edges) == len(lp.edges) and not too_pooled and not missed:
                self.limit = PRECISION_LIMIT
                return
            if too_pooled:
                pool_error /= 4
            pool_error = min(pool_error, _EDGES_PER_KINK * allowed / len(edges))
            lp = CoarseLp.of(self.problem, lp.network.with_more(missed), edges, pool_error)
            if lp.work > min(self.work, LARGEST_LP):
                return

    def _first_lp(self) -> CoarseLp:
        """Segments over which the store can fill or empty, as far as the work allows."""
        problem, slots = self.problem, self.problem.trace.slots
        shortest = problem.network.key_use()[problem.network.first_route[:-1]]
        demand_bits = np.maximum(problem.arrived @ shortest, 1.0)
        turnover = (problem.capacity_bits.sum(axis=1) / demand_bits).min()
        length = int(max(1, min(2 * turnover, slots / 4)))
        if length <= 16 and problem.table.horizon.max() <= 16:
            length = 1  # nearly every segment would be split
        blocks = problem.supply_bits > 20 * problem.supply_bits.mean(axis=1, keepdims=True)
        jumps = np.flatnonzero(blocks.any(axis=0))
        while True:
            edges = np.append(np.arange(0, slots, length), slots)
            if len(jumps) <= 4 * len(edges):
                edges = np.unique(np.concatenate([edges, jumps, jumps + 1]))
            lp = CoarseLp.of(problem, problem.network, edges, math.inf)
            if lp.work <= min(self.work, LARGEST_LP) or length >= slots:
                return lp
            length *= 2

    def _solve(self, lp: CoarseLp) -> Round:
        problem, table, classes = self.problem, self.problem.table, lp.quota_classes
        multipliers, program = np.zeros(len(table)), lp.program()
        if not lp.groups:
            prices, amounts = np.zeros((len(lp.network), lp.segments)), np.ones(len(program.cost))
            return Round(lp.edges, prices, multipliers, 0.0, lp.plan(amounts, 0.0))
        worth = float(problem.arrived @ table.drop_weight)
        worth = worth or float(problem.arrived @ problem.excess_cost) / 2
        price = worth / float(problem.arrived @ table.otp_bits)
        guess = np.append(np.full(lp.key_rows, price), price * table.otp_bits[classes])
        floor = small_cost(table, problem.arrived) or 1e-4 * worth
        toll = _TOLLS * self.tolerance * max(self.lower, 0.0) * bool(lp.loads)
        tolled = program._replace(cost=program.cost + toll * lp.tolls()) if toll else program
        amounts, by_row = interior.solve(tolled, guess, self.gap, floor, self.deadline)
        prices = by_row[: lp.key_rows].reshape(lp.segments, -1).T[: len(lp.network)].copy()
        by_row[: lp.key_rows] = lp.key_row_prices(prices)
        priced = interior.priced_options(program, by_row)
        self.pooling_error = lp.pooling_error(priced)
        self.lower = interior.value_of(program, by_row, priced) - self.pooling_error
        multipliers[classes] = by_row[lp.key_rows :]
        return Round(lp.edges, prices, multipliers, self.lower, lp.plan(amounts, self.gap))

    def _missed_routes(self, lp: CoarseLp, solved: Round) -> Iterator[tuple[int, Route]]:
        """The best routes that the LP lacks, until all others could save next to nothing."""
        allowed = (_ROUTES * self.tolerance or self.gap) * max(solved.lower, 0.0)
        for k, loads in enumerate([] if lp.network.closed else lp.loads):
            c, aes = self.problem.commodities.examples[k]
            bits = lp.network.link_bits(c, aes)
            listed = (loads @ solved.prices).min(axis=0) * bits.max()
            least = key_costs(lp.network, c, aes, solved.prices)
            messages = lp.most_bits[:, k] / bits.max()
            while (saved := messages * (listed - least)).sum() > allowed / len(lp.loads):
                route = cheapest_route(lp.network, c, aes, solved.prices[:, saved.argmax()])
                if route not in lp.network.by_class[c]:
                    yield c, route
                links, messages[saved.argmax()] = list(route.links), 0.0
                listed = np.minimum(listed, bits[links] @ solved.prices[links])


def _finer_edges(problem: Problem, solved: Round) -> IntArray:
    edges, net_bits = solved.edges, problem.supply_bits - problem.spending_bits(solved.plan)
    priced = solved.prices > 1e-4 * solved.prices.max()
    noise_bits = 1e-9 * float(problem.table.otp_bits.min())
    links = zip(net_bits, priced, problem.start_bits, problem.capacity_bits, strict=True)
    by_link = [_overdrafts(edges, *link, noise_bits) for link in links]
    cuts, overdrawn = [cut for cut, _ in by_link], np.any([split for _, split in by_link], axis=0)
    starts, lengths = edges[:-1][overdrawn], np.diff(edges)[overdrawn]
    quarters = [starts + lengths * quarter // 4 for quarter in (1, 2, 3)]
    return np.unique(np.concatenate([edges, *cuts, *quarters]))


@kernel
def _overdrafts(
    edges: IntArray,
    net_bits: FloatArray,
    priced: BoolArray,
    level: float,
    capacity_bits: FloatArray,
    noise_bits: float,
) -> tuple[IntArray, BoolArray]:
    """The ends of the stretches from a full store to an overdrawn one, and the segments to split.

    Key that has a price should not overflow either, so that is cut too.
    """
    segments = len(edges) - 1
    cuts, overdrawn, last_full = np.zeros(3 * segments, np.int64), np.zeros(segments, np.bool_), 0
    for b in range(segments):
        short_bits, spilt_bits, deepest, full_before = 0.0, 0.0, 0, 0
        for t in range(edges[b], edges[b + 1]):
            level += net_bits[t]
            if level > capacity_bits[t]:
                spilt_bits += level - capacity_bits[t]
                level, last_full = capacity_bits[t], t + 1
            elif level < 0:
                short_bits, level, deepest, full_before = short_bits - level, 0.0, t + 1, last_full
        if short_bits > noise_bits:
            cuts[3 * b], cuts[3 * b + 1] = deepest, full_before
            overdrawn[b] = deepest < edges[b + 1]
        if priced[b] and spilt_bits > noise_bits:
            overdrawn[b] |= last_full < edges[b + 1]
            cuts[3 * b + 2] = last_full
    return cuts, overdrawn
