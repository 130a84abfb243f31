"""Sparse policy iteration for the average cost, on the post-decision states.

A policy may be periodic or have several recurrent classes, so it is evaluated with a discount
1 - leak just below 1, which keeps its matrix regular. No reported number is discounted: a lower
bound is min (T h - h), valid for any h, and a column is the stationary distribution of one
recurrent class. The leak shrinks until the two meet.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import SolverError
from oracle.exact.stages import Mdp
from oracle.solving.columns import RATES, Column
from oracle.solving.limits import has_passed
from oracle.states.stationary import (
    MOST_IMBALANCE,
    TRANSIENT,
    leaky_factors,
    recurrent_labels,
    stationary_shares,
)

_FIRST_LEAK, _LEAST_LEAK = 1e-9, 1e-14
_SWEEPS = 8  # of value iteration between two evaluations, which cost far more
_MOST_EVALUATIONS = 500
_MOST_SOLVES = 2_000  # for the long-run shares of one policy


class Recurrence(NamedTuple):
    """A policy, by stage and node, and what is known of it by post-decision state."""

    plans: Sequence[NDArray[Any]]
    shares: FloatArray  # in the long run, within one recurrent class; NaN outside it
    proof: FloatArray  # the bias behind the lower bound


class PolicyIteration:
    """Keeps its policy and bias from one set of prices to the next.

    A column needs one good recurrent class. A scheduler needs a good policy from `any_start`.
    """

    def __init__(self, mdp: Mdp, deadline: float = np.inf, any_start: bool = False) -> None:
        self.mdp, self.deadline, self.any_start = mdp, deadline, any_start
        self.post_states = np.arange(mdp.service.outcomes) if any_start else mdp.post_states
        self.plans = [stage.idle_plans() for stage in mdp.stages]
        self.bias, self.leak = np.zeros(mdp.service.outcomes), _FIRST_LEAK
        self._chain: _Chain | None = None
        # A slot moves the store by few levels, so in their order the chain is a band.
        self.places = np.argsort(np.argsort(self.post_states % mdp.space.levels, kind="stable"))

    def start_from(self, policy: Recurrence) -> None:
        self.plans = [plans.astype(np.int32) for plans in policy.plans]
        self._chain = _Chain(self)

    def minimise(
        self, prices: FloatArray, accuracy: float, enough: float = -np.inf, extra: Any = 0.0
    ) -> Column:
        """The cheapest policy, for prices of the `RATES` and an `extra` by post-decision state.

        It stops early at an improved policy that costs less than `enough`.
        """
        costs = [*(stage.costs(prices) for stage in self.mdp.stages), extra]
        lower, proof = -np.inf, self.bias
        if self._chain is None:
            self._improve(costs, accuracy)
            self._chain = _Chain(self)
        for step in range(1, _MOST_EVALUATIONS + 1):
            gains, shares, self.bias = self._chain.evaluate(*costs)
            gain = gains.max() if self.any_start else gains.min()
            if (step > 1 and gain < enough) or step == _MOST_EVALUATIONS:
                break
            span = float(np.ptp(self.bias[self.post_states]))
            least, bias = self._improve(costs, accuracy)
            if least > lower:
                lower, proof = least, bias
            if gain - lower <= accuracy + 1e-14 * span or has_passed(self.deadline):
                break
            settled = all(map(np.array_equal, self.plans, self._chain.plans))
            if settled or gain - least <= 4 * self.leak * span:
                if settled and self.leak <= _LEAST_LEAK:
                    break
                self.leak = max(_LEAST_LEAK, self.leak / 30)
            self._chain = None  # free the old factors first
            self._chain = _Chain(self)
        rates = self._chain.rates(np.nan_to_num(shares))
        return Column(lower, rates, Recurrence(self._chain.plans, shares, proof))

    def _improve(self, costs: list[Any], accuracy: float) -> tuple[float, FloatArray]:
        """Sweep, changing the plans. Returns the last sweep's bound and the bias behind it."""
        ahead = self.bias
        for _ in range(_SWEEPS):
            ahead = bias = (1 - self.leak) * ahead
            for stage, own_costs, plans in zip(self.mdp.stages, costs, self.plans, strict=False):
                ahead = stage.backup(ahead, own_costs, plans, tie=accuracy / 20)
            ahead += costs[-1]
        return float((ahead - bias)[self.post_states].min()), bias


class _Chain:
    """A policy's chain on the post-decision states, factorised, with its long-run shares."""

    def __init__(self, search: PolicyIteration) -> None:
        self.mdp, self.post_states = search.mdp, search.post_states
        # Every column keeps these, so they take as few bytes as they can.
        self.plans = [plans.astype(np.min_scalar_type(plans.max())) for plans in search.plans]
        self.serving, to_post_states = self.mdp.service.under(search.plans[0])
        self.admitting, self.to_states = self.mdp.admission.under(search.plans[1])
        moves = self.to_states @ to_post_states
        if len(self.post_states) < moves.shape[0]:
            moves = moves[self.post_states][:, self.post_states]
        self.label = recurrent_labels(moves)
        self.factors = leaky_factors(moves, search.leak, search.places)
        self.shares, imbalance = stationary_shares(moves, self.factors, self.label, _MOST_SOLVES)
        if not imbalance <= MOST_IMBALANCE:
            raise SolverError(f"a policy's long-run shares are out of balance by {imbalance:.2g}")

    def evaluate(
        self, service: FloatArray, admission: FloatArray, extra: Any
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each recurrent class's gain, the shares within the best, and the policy's bias."""
        ahead = self.admitting @ admission + self.to_states @ (self.serving @ service) + extra
        costs, recurrent = ahead[self.post_states], self.label != TRANSIENT
        gains = np.bincount(self.label[recurrent], (self.shares * costs)[recurrent])
        members = self.label == gains.argmin()
        relative = self.factors.solve(costs - gains.min())
        shares, bias = np.full(len(ahead), np.nan), np.zeros(len(ahead))
        shares[self.post_states[members]] = self.shares[members]
        bias[self.post_states] = relative - relative[members] @ self.shares[members]
        return np.asarray(gains, np.float64), shares, bias

    def rates(self, shares: FloatArray) -> FloatArray:
        """What the policy does with these shares of the post-decision states."""
        rates = np.zeros((len(RATES), len(self.mdp.space.table)))
        by_plan = shares @ self.to_states @ self.serving, shares @ self.admitting
        for stage, used in zip(self.mdp.stages, by_plan, strict=True):
            for rate, counts in stage.counts.items():
                rates[rate] += used @ counts
        return rates
