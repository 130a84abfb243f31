"""The occupation-measure LP, which defines the exact bound.

A slot has two stages, service and admission, each a draw of chance and then a decision at a node n.
x(n, a) is the long-run share of slots in which plan a is chosen at n. The rates s and d and the
mean queue Q are sums of x(n, a) times the plan's counts.

    minimise    sum_c lambda Q + nu s^AES + mu d
    subject to  sum_a x(n, a) = sum x(m, b) P(n | m, b)      service, admission
                  at every node n of a stage, over the nodes m and plans b of the other stage
                sum x(n, a) = 1 over the service stage        total
                d <= (1 - theta) mean A                       quota
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from oracle.exact.size import MAX_STATES, checked_space, lp_remedy
from oracle.exact.stages import Counts, Mdp, Stage
from oracle.programs.families import Family, OwnVariable, quota, sums_into, too_large
from oracle.programs.program import Program

SOLVED_VARIABLES, EXPORTED_VARIABLES = 100_000, 20_000_000


def exact_program(
    scenario: ScenarioLike, *, quotas: bool = True, max_variables: int | None = SOLVED_VARIABLES
) -> Program:
    """The LP above. With no `max_variables` it may be as large as an export."""
    scenario = load_scenario(scenario)
    if max_variables is None:
        checked_space(scenario, MAX_STATES)  # an export is limited by its states first
    limit = max_variables or EXPORTED_VARIABLES
    if (excess := lp_remedy(scenario, limit)) is not None:
        raise too_large("exact", excess[0], limit, excess[1])
    mdp = Mdp(checked_space(scenario, MAX_STATES))
    service = _Flows(mdp.service, mdp.states, "service")
    admission = _Flows(mdp.admission, mdp.post_states, "admission")
    otp, aes, _ = mdp.service.decision
    (refused,) = mdp.admission.decision
    discarded = service.mean(mdp.service.discards) + admission.mean(refused)
    families = {
        "service": _balance(service, admission),
        "admission": _balance(admission, service),
        "total": _total(service),
    }
    if quotas:
        families["quota"] = quota(scenario.table, scenario.mean_arrivals, discarded)
    return Program(
        kind="exact",
        scenario=scenario,
        arrivals=scenario.mean_arrivals,
        otp=service.mean(otp),
        aes=service.mean(aes),
        discarded=discarded,
        waiting=service.mean(otp + aes + mdp.service.discards + _kept(mdp)),
        families=families,
    )


class _Flows:
    """One stage's variables x(n, a)."""

    def __init__(self, stage: Stage, origins: IntArray, name: str) -> None:
        nodes = np.unique(stage.draws[origins].indices).astype(np.int64)
        at, self.plans = stage.legal_pairs(nodes)
        self.x = OwnVariable(len(self.plans), name)
        self.draws = stage.draws[:, nodes]
        self.leaving = sums_into(np.searchsorted(nodes, at), len(nodes))
        self.arriving = sums_into(stage.targets(at, self.plans), stage.outcomes)

    def mean(self, counts: Counts) -> cp.Expression:
        """The mean a slot, by class, of counts that are given by plan."""
        return sparse.csr_array(counts[self.plans].T, dtype=np.float64) @ self.x


def _balance(stage: _Flows, before: _Flows) -> Family:
    entering = (stage.draws.T @ before.arriving) @ before.x
    meaning = "a node is left as often as it is entered, by node"
    return Family(stage.leaving @ stage.x == entering, meaning)


def _total(service: _Flows) -> Family:
    return Family(cp.sum(service.x) == 1, "the shares of the slots add up to 1")


def _kept(mdp: Mdp) -> Counts:
    """The messages that each service plan leaves waiting: the digits of its target's codes."""
    space = mdp.space
    codes = np.unravel_index(mdp.service.moves.target, space.older_codes)
    kept = [
        sum(code // base**age % base for age in range(tau))
        for code, base, tau in zip(codes, space.bases, space.horizons, strict=True)
    ]
    return np.array(kept, np.int32).T
