"""Sparse policy iteration for the average cost, on the post-decision states.

A policy may be periodic or have several recurrent classes, so it is evaluated with a discount
1 - leak just below 1, which keeps its matrix regular. No reported number is discounted: a lower
bound is min (T h - h), valid for any h, and a column is the stationary distribution of one
recurrent class. The leak shrinks until the two meet.
"""

from dataclasses import dataclass

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.errors import SolverError
from oracle.exact.stages import Counts, Mdp
from oracle.solving.columns import PolicyColumn, Priced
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
        self._costs = mdp.service.cost, mdp.admission.cost, np.zeros(len(self.bias))
        self._chain: _Chain | None = None

    def minimise(
        self, service: FloatArray, admission: FloatArray, by_post_state: FloatArray, accuracy: float
    ) -> tuple[float, FloatArray, Recurrence]:
        """For costs by plan and post-decision state: a lower bound, the bias, the best policy."""
        self._costs = service, admission, by_post_state
        lower, proof = -np.inf, self.bias
        if self._chain is None:
            self._improve(accuracy)
        for _ in range(_MOST_EVALUATIONS):
            gain, recurrence = self._evaluate()
            span = float(np.ptp(self.bias[self.post_states]))
            least, bias = self._improve(accuracy)
            if least > lower:
                lower, proof = least, bias
            if gain - lower <= accuracy + 1e-14 * span or has_passed(self.deadline):
                break
            settled = self._chain is not None and self._chain.follows(self.service, self.admission)
            if settled or gain - least <= 4 * self.leak * span:
                if settled and self.leak <= _LEAST_LEAK:
                    break
                self.leak = max(_LEAST_LEAK, self.leak / 30)
        return lower, self.mdp.service.backup(proof, service, self.service.copy(), 0), recurrence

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

    def _evaluate(self) -> tuple[float, Recurrence]:
        """Find the policy's bias. Returns the gain of its best recurrent class, and that class."""
        chain = self._chain
        if not (chain and chain.leak == self.leak and chain.follows(self.service, self.admission)):
            self._chain = chain = None  # free the old factors first
            self._chain = chain = _Chain(self)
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
        self.mdp, self.post_states, self.leak = search.mdp, search.post_states, search.leak
        self.service, self.admission = search.service.copy(), search.admission.copy()
        self.to_states = self.mdp.admission.transitions(self.admission)[self.post_states]
        moves = (self.to_states @ self.mdp.service.transitions(self.service))[:, self.post_states]
        self.label, self.factors = recurrent_labels(moves), leaky_factors(moves, self.leak)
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


class QuotaPricing:
    """The pricing step of column generation: the MDP in which a discard costs y more."""

    def __init__(self, mdp: Mdp, arrivals: FloatArray, deadline: float) -> None:
        self.mdp, self.search = mdp, PolicyIteration(mdp, mdp.post_states, deadline)
        self.allowed = (1 - mdp.space.table.quota) * arrivals

    def __call__(
        self, with_costs: bool, multipliers: FloatArray, accuracy: float
    ) -> Priced[Recurrence]:
        stages = self.mdp.service, self.mdp.admission
        service, admission = (
            (stage.cost if with_costs else 0.0) + stage.discards @ multipliers for stage in stages
        )
        nothing = np.zeros(self.mdp.service.outcomes)
        lower, bias, policy = self.search.minimise(service, admission, nothing, accuracy)
        cost, excess = 0.0, -self.allowed
        shares = node_shares(self.mdp, policy, policy.shares)
        for stage, plans, met in zip(
            stages, (policy.service, policy.admission), shares, strict=True
        ):
            used = np.bincount(plans, met, len(stage.cost))
            cost, excess = cost + float(used @ stage.cost), excess + used @ stage.discards
        lower -= float(multipliers @ self.allowed)
        return Priced(lower, multipliers, PolicyColumn(cost, excess, policy), bias[self.mdp.states])
