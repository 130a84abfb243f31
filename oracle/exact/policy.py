"""From the optimal mixture of policies to tables that a scheduler can follow.

Policies whose recurrent classes overlap merge into one stationary randomized policy, a *regime*:
at a node each is followed in proportion to how often it is there. A run that stays in one regime
never sees another, so regimes must share the time, and each needs a way in from every state.

Under another supply those shares mean nothing. Where no policy of the mixture has been, the
scheduler then takes the cheapest plan at the optimal prices.
"""

from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from lyapunov_qkd.scenario.model import Scenario
from oracle.exact.iteration import PolicyIteration
from oracle.exact.stages import Mdp
from oracle.solving.columns import OPTIMAL_GAP, Mixture

_LEAST_OVERLAP = 1e-2  # with less, a merged policy would cross between the classes too rarely
_LEAST_SHARE = 1e-200  # keeps a post-decision state whose share underflows inside its class


class SolvedPolicy:
    """`plans` has a row for each policy, for the way into each regime, and for the `prices`.

    Its columns are the service nodes and then the admission nodes. `presence` is the share of slots
    in which each policy is at each. `unit` is what the mixture's prices are counted in.
    """

    def __init__(self, scenario: Scenario, mdp: Mdp, mixture: Mixture, unit: float = 1.0) -> None:
        self.scenario, self.mdp = scenario, mdp
        self.prices = unit * mixture.best.duals.prices  # at these it is optimal without constraints
        policies, draws = [c.policy for c in mixture.columns], [s.draws for s in mdp.stages]
        shares = np.nan_to_num(np.maximum([policy.shares for policy in policies], _LEAST_SHARE))
        overlap = np.array([np.minimum(shares, row).sum(axis=1) for row in shares])
        regimes, labels = connected_components(overlap >= _LEAST_OVERLAP)
        self.regime_of = labels.astype(np.int64)
        self.regime_share = np.bincount(labels, mixture.weights)
        plans, presence = [policy.plans for policy in policies], []
        for (_, admitting), weight, row in zip(plans, mixture.weights, shares, strict=True):
            states = row @ mdp.admission.under(admitting.astype(np.int32))[1]
            presence.append(weight * np.append(states @ draws[0], row @ draws[1]))
        for regime in range(regimes):  # a way in is least often outside, from any start
            search = PolicyIteration(mdp, any_start=True)
            search.minimise(0 * self.prices, 1e-4, extra=~shares[labels == regime].any(axis=0))
            plans.append(search.plans)
        search = PolicyIteration(mdp, any_start=True)
        search.start_from(mixture.best.column.policy)
        search.minimise(self.prices, accuracy=OPTIMAL_GAP * 1e-3 * np.abs(self.prices).max())
        self.plans = np.array([np.concatenate(own) for own in (*plans, search.plans)], np.int32)
        self.presence, self.bias = np.array(presence), search.bias

    def __deepcopy__(self, _: object) -> Self:
        """Schedulers are copied freely, and nothing changes these tables."""
        return self
