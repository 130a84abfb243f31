"""J* of problem P, between a certified lower bound and the cost of a policy."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from oracle.exact.iteration import PolicyIteration
from oracle.exact.size import MAX_STATES, checked_space
from oracle.exact.stages import Mdp
from oracle.results.bound import Bound
from oracle.solving.claims import DualValue, certified
from oracle.solving.columns import OPTIMAL_GAP, ColumnGeneration, Mixture
from oracle.solving.limits import deadline_after

_HIDDEN_NOTE = (
    "The values of {} do not reveal the phase. This is the optimum of a scheduler that is told the "
    "phase, and so a lower bound on J*; exact-oracle has to estimate the phase, and may cost more "
    "or miss a quota."
)


@dataclass(frozen=True, kw_only=True)
class ExactBound(Bound):
    """J*, between a certified lower bound and a policy's cost. It has every attribute of `Bound`.

    `cost` is `lower`, once the quotas are known to be feasible. `status` is "optimal",
    "infeasible", "within tolerance", "time limit", "iteration limit" or "stalled" (rounding error
    left a gap).

    Attributes
    ----------
    states : int
        How many states can be reached from "queues empty, store full".
    quotas : bool
        Whether the quotas had to hold.
    lower : float or None
        The cost per slot that the certificate proves.
    upper : float or None
        The long-run cost per slot of a policy, which meets the quotas if they had to hold.
    phase_hidden : bool
        Whether the values of A and G leave a Markov phase in doubt. The problem solved is then that
        of a scheduler which is told the phases. `lower` and infeasibility hold for every scheduler,
        but `upper` and feasibility need not hold for one that sees only A and G.
    note : str or None
        Says so in words, if a phase is hidden.
    delivered_share : mapping of str to float
        The share of each class's messages that the policy sends.
    quota_multipliers : mapping of str to float
        Each quota's multiplier y, in cost per message.

    See Also
    --------
    exact_bound, ExactOracle
    """

    states: int
    quotas: bool
    lower: float | None = None
    upper: float | None = None
    phase_hidden: bool = False
    note: str | None = None
    delivered_share: Mapping[str, float] = field(default_factory=dict)
    quota_multipliers: Mapping[str, float] = field(default_factory=dict)

    @property
    def is_optimum(self) -> bool:
        """Whether `cost` is J* itself, and not only a lower bound on it."""
        return self.status == "optimal" and not self.phase_hidden


def exact_bound(
    scenario: ScenarioLike,
    *,
    tolerance: float = OPTIMAL_GAP,
    time_limit_s: float | None = None,
    max_states: int = MAX_STATES,
    quotas: bool = True,
) -> ExactBound:
    """J*, the least long-run cost of any causal scheduler, from the constrained average-cost MDP.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A scenario with one link, whose key has no lifetime. Its processes must be of kind ``pmf``
        or ``markov``, or a ``sequence`` or ``constant`` rate with a short period.
    tolerance : float, default 1e-7
        Stop once ``upper - lower <= tolerance * upper``.
    time_limit_s : float, optional
        Stop after about this many seconds. At least one policy is evaluated.
    max_states : int, default 6000000
        A scenario for which `count_states` gives more is refused.
    quotas : bool, default True
        Whether the quotas must hold.

    Returns
    -------
    ExactBound
        J* per slot, with a checked certificate. If `ExactBound.phase_hidden`, it is only a lower
        bound on J*.

    Raises
    ------
    TooLargeError
        If there are too many states or decisions. The message names the factors.

    Notes
    -----
    A state holds the ages of the waiting messages, the store and the processes' phases. A slot has
    two stages, service and admission. In each, chance leads to a node n, where a legal plan a is
    chosen. Choose x(n, a) >= 0, the long-run share of slots in which that happens::

        minimise    sum_c lambda Q + nu s_AES + mu d
        subject to  sum_a x(n, a) = sum_{m,b} x(m, b) P(n | m, b)    at every node n
                    sum_{n,a} x(n, a) = 1                            over the service stage
                    d <= (1 - theta) mean A                          quota, with multiplier y

    Here m and b are the nodes and plans of the other stage. The mean queue Q, and the messages a
    slot that are sent by AES, s_AES, or discarded, d, are sums of x(n, a) times the plan's counts.
    Policy iteration solves this LP without writing it out.

    Examples
    --------
    >>> from oracle import exact_bound
    >>> bound = exact_bound("tiny")
    >>> bound.status, round(bound.cost, 4)
    ('optimal', 0.5551)
    """
    return solve_mdp(load_scenario(scenario), tolerance, time_limit_s, max_states, quotas)[0]


def solve_mdp(
    scenario: Scenario, tolerance: float, time_limit_s: float | None, max_states: int, quotas: bool
) -> tuple[ExactBound, Mdp, Mixture]:
    """The bound, with the model and the mixture of policies behind it."""
    deadline = deadline_after(time_limit_s)
    mdp = Mdp(checked_space(scenario, max_states))
    mixture = ColumnGeneration(
        PolicyIteration(mdp, deadline).minimise,
        scenario.table,
        scenario.mean_arrivals,
        quotas=quotas,
        task="the exact bound",
        tolerance=tolerance,
        deadline=deadline,
    ).run()
    best, service, infeasible = mixture.best, mdp.service, mixture.feasible is False
    costs, multipliers = service.costs(best.duals.prices), best.duals.multipliers
    bias = service.backup(best.column.policy.proof, costs, service.idle_plans(), 0)[mdp.states]
    scale = np.abs(bias).max() + multipliers @ mdp.space.bases + abs(best.lower)
    dual = DualValue(best.lower, float(scale))
    evidence = {"states": mdp.states.tolist(), "bias": bias.tolist()}
    proof = certified("exact", scenario, dual, multipliers, infeasible=infeasible, **evidence)
    hidden = " and of ".join(source.name for source in mdp.space.sources if source.hidden)
    who = "with this store, every scheduler"
    bound = ExactBound(
        kind="exact",
        feasible=mixture.feasible,
        cost=None,
        status=mixture.status,
        conflict=mixture.conflict(proof.value, who) if infeasible else None,
        certificate=proof,
        states=len(mdp.states),
        quotas=quotas,
        lower=None if infeasible else max(0.0, proof.value),  # no cost is negative
        phase_hidden=bool(hidden),
        note=_HIDDEN_NOTE.format(hidden) if hidden else None,
    )
    if mixture.feasible:
        upper = max(mixture.cost, proof.value)  # a crossing past rounding has raised
        bound = replace(bound, cost=bound.lower, upper=upper, **mixture.by_class())
    return bound, mdp, mixture
