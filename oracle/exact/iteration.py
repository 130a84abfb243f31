"""Sparse policy iteration for the average cost, on the post-decision states.

A policy may be periodic or have several recurrent classes, so it is evaluated with a discount
1 - leak just below 1, which keeps its matrix regular. No reported number is discounted: a lower
bound is min (T h - h), valid for any h, and a column is the stationary distribution of one
recurrent class. The leak shrinks until the two meet.
"""

from dataclasses import dataclass, replace

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.errors import SolverError
from oracle.exact.stages import Counts, Mdp
from oracle.solving.columns import DISCARDED, PolicyColumn, Priced, cost_prices
from oracle.solving.limits import has_passed
from oracle.states.stationary import (
    MOST_IMBALANCE,
    TRANSIENT,
    leaky_factors,
    recurrent_labels,
    stationary_shares,
)

_FIRST_LEAK, _LEAST_LEAK = 1e-9, 1e-14
_SWEEPS = 4  # of value iteration between two evaluations, which cost far more
_MOST_EVALUATIONS = 500
_MOST_SOLVES = 2_000  # for the long-run shares of one policy


@dataclass(frozen=True, eq=False)
class Recurrence:
    """A plan for every node, and the long-run shares within one recurrent class."""

    service: Counts
    admission: Counts
    post_states: IntArray
    shares: FloatArray


class PolicyIteration:
    """Keeps its policy and bias from one set of prices to the next."""

    def __init__(self, mdp: Mdp, post_states: IntArray, deadline: float = np.inf) -> None:
        self.mdp, self.post_states, self.deadline = mdp, post_states, deadline
        self.service, self.admission = mdp.service.idle_plans(), mdp.admission.idle_plans()
        self.bias = np.zeros(mdp.service.outcomes)
        self.leak = _FIRST_LEAK
        self._costs = np.zeros(0), np.zeros(0), np.zeros(0)
        self._chain: _Chain | None = None
        # A slot moves the store by few levels, so in their order the chain is a band.
        self.places = np.argsort(np.argsort(post_states % mdp.space.levels, kind="stable"))

    def start_from(self, policy: Recurrence) -> None:
        self.service, self.admission = policy.service.copy(), policy.admission.copy()
        self._chain = _Chain(self)

    def minimise(
        self,
        service: FloatArray,
        admission: FloatArray,
        by_post_state: FloatArray,
        accuracy: float,
        enough: float = -np.inf,
    ) -> tuple[float, FloatArray, Recurrence]:
        """For costs by plan and post-decision state: a lower bound, its bias, the best policy.

        It stops early at an improved policy that costs less than `enough`.
        """
        self._costs = service, admission, by_post_state
        lower, proof = -np.inf, self.bias
        if self._chain is None:
            self._improve(accuracy)
            self._chain = _Chain(self)
        for step in range(_MOST_EVALUATIONS):
            gain, recurrence = self._evaluate(self._chain)
            if step and gain < enough:
                break
            span = float(np.ptp(self.bias[self.post_states]))
            least, bias = self._improve(accuracy)
            if least > lower:
                lower, proof = least, bias
            if gain - lower <= accuracy + 1e-14 * span or has_passed(self.deadline):
                break
            settled = self._chain.follows(self.service, self.admission)
            if settled or gain - least <= 4 * self.leak * span:
                if settled and self.leak <= _LEAST_LEAK:
                    break
                self.leak = max(_LEAST_LEAK, self.leak / 30)
            self._chain = None  # free the old factors first
            self._chain = _Chain(self)
        return lower, proof, recurrence

    def _improve(self, accuracy: float) -> tuple[float, FloatArray]:
        """Sweep, changing the plans. Returns the last sweep's bound and the bias behind it."""
        (service, admission, by_post_state), tie = self._costs, accuracy / 20
        ahead = self.bias
        for _ in range(_SWEEPS):
            bias = (1 - self.leak) * ahead
            states = self.mdp.service.backup(bias, service, self.service, tie)
            ahead = (
                self.mdp.admission.backup(states, admission, self.admission, tie) + by_post_state
            )
        return float((ahead - bias)[self.post_states].min()), bias

    def _evaluate(self, chain: "_Chain") -> tuple[float, Recurrence]:
        """Find a policy's bias. Returns the gain of its best recurrent class, and that class."""
        service, admission, by_post_state = self._costs
        costs = chain.expected(service, admission) + by_post_state[self.post_states]
        recurrent = chain.label != TRANSIENT
        gains = np.bincount(chain.label[recurrent], (chain.shares * costs)[recurrent])
        best = gains.argmin()
        members = np.flatnonzero(chain.label == best)
        bias = chain.factors.solve(costs - gains[best])
        self.bias = np.zeros(len(self.bias))
        self.bias[self.post_states] = bias - bias[members] @ chain.shares[members]
        recurrence = Recurrence(
            chain.service, chain.admission, self.post_states[members], chain.shares[members]
        )
        return float(gains[best]), recurrence


class _Chain:
    """A policy's chain on the post-decision states, factorised, with its long-run shares."""

    def __init__(self, search: PolicyIteration) -> None:
        self.mdp, self.post_states = search.mdp, search.post_states
        self.service, self.admission = search.service.copy(), search.admission.copy()
        self.to_states = self.mdp.admission.transitions(self.admission)[self.post_states]
        moves = (self.to_states @ self.mdp.service.transitions(self.service))[:, self.post_states]
        self.label = recurrent_labels(moves)
        self.factors = leaky_factors(moves, search.leak, search.places)
        self.shares, imbalance = stationary_shares(moves, self.factors, self.label, _MOST_SOLVES)
        if not imbalance <= MOST_IMBALANCE:
            raise SolverError(f"a policy's long-run shares are out of balance by {imbalance:.2g}")

    def follows(self, service: Counts, admission: Counts) -> bool:
        return np.array_equal(service, self.service) and np.array_equal(admission, self.admission)

    def expected(self, service: FloatArray, admission: FloatArray) -> FloatArray:
        """The expected cost of the next two stages, from each post-decision state."""
        later = self.mdp.service.draws @ service[self.service]
        first = self.mdp.admission.draws @ admission[self.admission]
        return np.asarray(first[self.post_states] + self.to_states @ later)


def node_shares(mdp: Mdp, policy: Recurrence, shares: FloatArray) -> tuple[FloatArray, FloatArray]:
    """How often each service and admission node is met, given the post-decision `shares`."""
    post_states = np.zeros(mdp.service.outcomes)
    post_states[policy.post_states] = shares
    states = post_states @ mdp.admission.transitions(policy.admission)
    return states @ mdp.service.draws, post_states @ mdp.admission.draws


class RatePricing:
    """The pricing step of column generation: the MDP in which each of the `RATES` has a price."""

    def __init__(self, mdp: Mdp, deadline: float = np.inf) -> None:
        self.mdp, self.search = mdp, PolicyIteration(mdp, mdp.post_states, deadline)

    def __call__(self, prices: FloatArray, accuracy: float, enough: float) -> Priced[Recurrence]:
        """The column's `excess` is its rates. The evidence is a post-decision bias."""
        mdp, rates = self.mdp, np.zeros(prices.shape)
        costs = mdp.service.costs(prices), mdp.admission.costs(prices)
        nothing = np.zeros(mdp.service.outcomes)
        lower, bias, policy = self.search.minimise(*costs, nothing, accuracy, enough)
        stages, shares = (mdp.service, mdp.admission), node_shares(mdp, policy, policy.shares)
        for stage, plans, met in zip(
            stages, (policy.service, policy.admission), shares, strict=True
        ):
            used = np.bincount(plans, met, len(stage.turned_away))
            for rate, counts in stage.counts.items():
                rates[rate] += used @ counts
        cost = float(np.vdot(cost_prices(mdp.space.table), rates))
        return Priced(lower, prices, PolicyColumn(cost, rates, policy), bias)


class QuotaPricing:
    """The same where a discard costs y more than in J."""

    def __init__(self, mdp: Mdp, arrivals: FloatArray, deadline: float) -> None:
        self.table, self.price = mdp.space.table, RatePricing(mdp, deadline)
        self.allowed = (1 - self.table.quota) * arrivals

    def __call__(
        self, with_costs: bool, multipliers: FloatArray, accuracy: float, enough: float
    ) -> Priced[Recurrence]:
        prices = cost_prices(self.table, multipliers, with_costs)
        allowance = float(multipliers @ self.allowed)
        found = self.price(prices, accuracy, enough + allowance)
        column = replace(found.column, excess=found.column.excess[DISCARDED] - self.allowed)
        return Priced(found.lower - allowance, multipliers, column, found.evidence)
