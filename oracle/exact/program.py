"""The occupation-measure LP, which defines the exact bound.

x(n, a) is the long-run share of slots in which plan a is chosen at node n, and z(s) the share
that begins a stage in state or post-decision state s:

    minimise    sum x(n, a) cost(a)
    subject to  sum_a x(n, a) = sum_s z(s) P(n | s)           at every node of both stages
                z(s) = sum of x(n, a) that lead to s          at every s
                sum z(s) = 1                                  over the states
                sum x(n, a) discards_c(a) <= (1 - theta_c) mean A_c

Here z is substituted out.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.errors import TooLargeError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from oracle.exact.size import MAX_STATES, checked_space
from oracle.exact.stages import Mdp, Stage

_MOST_VARIABLES = 20_000_000


def exact_problem(
    scenario: ScenarioLike, *, quotas: bool = True, max_states: int = MAX_STATES
) -> cp.Problem:
    """The LP itself, for export or study. Its value is the cost per slot."""
    scenario = load_scenario(scenario)
    mdp = Mdp(checked_space(scenario, max_states))
    service = _Flows(mdp.service, mdp.states, "service")
    admission = _Flows(mdp.admission, mdp.post_states, "admission")
    rows = [service.balance(admission), admission.balance(service), cp.sum(service.x) == 1]
    if quotas:
        allowed = (1 - scenario.table.quota) * scenario.mean_arrivals
        rows.append(service.discards + admission.discards <= allowed)
    return cp.Problem(cp.Minimize(service.cost + admission.cost), rows)


class _Flows:
    """One stage's variables."""

    def __init__(self, stage: Stage, origins: IntArray, name: str) -> None:
        nodes = np.unique(stage.draws[origins].indices).astype(np.int64)
        signal, queues, _ = np.unravel_index(nodes, stage.node_shape)
        count = np.diff(stage.moves.menu_start)[stage.moves.signal_menu[signal] + queues].sum()
        if count > _MOST_VARIABLES:
            raise TooLargeError(
                f"the occupation-measure LP has up to {count:,} variables and the limit is "
                f"{_MOST_VARIABLES:,}; the exact bound solves it without writing it out"
            )
        at, plans = stage.legal_pairs(nodes)
        self.x = cp.Variable(len(plans), nonneg=True, name=name)
        self.cost = stage.cost[plans] @ self.x
        self.discards = sparse.csr_array(stage.discards[plans].T, dtype=np.float64) @ self.x
        self.draws = stage.draws[:, nodes]
        self.leaving = _incidence(np.searchsorted(nodes, at), len(nodes))
        self.arriving = _incidence(stage.targets(at, plans), stage.outcomes)

    def balance(self, before: "_Flows") -> cp.Constraint:
        return self.leaving @ self.x == (self.draws.T @ before.arriving) @ before.x


def _incidence(rows: IntArray, height: int) -> sparse.csr_array:
    entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
    return sparse.csr_array(entries, shape=(height, len(rows)))
