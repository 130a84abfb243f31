"""From the optimal mixture of policies to tables that a scheduler can follow.

Policies whose recurrent classes overlap merge into one stationary randomized policy, a *regime*:
at a node each is followed in proportion to how often it is there. A run that stays in one regime
never sees another, so regimes must share the time, and each needs a way in from every state.

Under another supply those shares mean nothing. Where no policy of the mixture has been, the
scheduler then takes the cheapest plan at the optimal prices.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.model import Scenario
from oracle.exact.iteration import PolicyIteration, Recurrence, node_shares
from oracle.exact.stages import Counts, Mdp
from oracle.solving.columns import OPTIMAL_GAP, Mixture

_LEAST_OVERLAP = 1e-2  # with less, a merged policy would cross between the classes too rarely
_LEAST_SHARE = 1e-200  # keeps a post-decision state whose share underflows inside its class


@dataclass(frozen=True, eq=False)
class StagePolicy:
    """`plans` has a row for each policy, for the way into each regime, and for the prices."""

    plans: Counts
    presence: FloatArray  # by policy and node: the share of slots


@dataclass(frozen=True, eq=False)
class SolvedPolicy:
    scenario: Scenario
    mdp: Mdp
    regime_of: IntArray  # by policy
    regime_share: FloatArray
    service: StagePolicy
    admission: StagePolicy
    prices: FloatArray  # by rate and class; at these the mixture is optimal without constraints
    bias: FloatArray  # by post-decision state, at those prices

    def __deepcopy__(self, _: object) -> Self:
        """Schedulers are copied freely, and nothing changes these tables."""
        return self


def solved_policy(
    scenario: Scenario, mdp: Mdp, mixture: Mixture[Recurrence], prices: FloatArray
) -> SolvedPolicy:
    policies = [column.policy for column in mixture.columns]
    shares = np.zeros((len(policies), mdp.service.outcomes))
    for row, policy in zip(shares, policies, strict=True):
        row[policy.post_states] = np.maximum(policy.shares, _LEAST_SHARE)
    overlap = np.array([np.minimum(shares, row).sum(axis=1) for row in shares])
    regimes, regime_of = connected_components(overlap >= _LEAST_OVERLAP)
    ways_in = [_way_into(mdp, shares[regime_of == r].sum(axis=0)) for r in range(regimes)]
    service, admission = zip(
        *(
            node_shares(mdp, policy, weight * row[policy.post_states])
            for policy, weight, row in zip(policies, mixture.weights, shares, strict=True)
        ),
        strict=True,
    )
    priced = PolicyIteration(mdp, np.arange(mdp.service.outcomes))
    priced.start_from(mixture.best.column.policy)
    costs = mdp.service.costs(prices), mdp.admission.costs(prices), np.zeros(mdp.service.outcomes)
    priced.minimise(*costs, accuracy=OPTIMAL_GAP * 1e-3 * np.abs(prices).max())
    everyone: Sequence[Recurrence | PolicyIteration] = [*policies, *ways_in, priced]
    return SolvedPolicy(
        scenario,
        mdp,
        regime_of.astype(np.int64),
        np.asarray(np.bincount(regime_of, mixture.weights), np.float64),
        StagePolicy(np.array([policy.service for policy in everyone]), np.array(service)),
        StagePolicy(np.array([policy.admission for policy in everyone]), np.array(admission)),
        prices,
        priced.bias,
    )


def _way_into(mdp: Mdp, shares: FloatArray) -> PolicyIteration:
    """The policy that, from any start, is least often in a post-decision state of share 0."""
    search = PolicyIteration(mdp, np.arange(len(shares)))
    free = np.zeros(len(mdp.service.turned_away)), np.zeros(len(mdp.admission.turned_away))
    search.minimise(*free, (shares == 0).astype(np.float64), accuracy=1e-4)
    return search
