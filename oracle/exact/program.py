"""The occupation-measure LP, which defines the exact bound.

`exact_bound` states it. Its variables `service` and `admission` are the x(n, a) of the two stages.

Only the quotas are written out at first. A linear change to the rates needs no more: it is solved
by mixing policies, as the bound is.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap
from scipy import sparse

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.errors import TooLargeError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from oracle.exact.iteration import PolicyIteration
from oracle.exact.policy import SolvedPolicy
from oracle.exact.scheduler import ExactOracle
from oracle.exact.size import MAX_STATES, checked_space, lp_remedy
from oracle.exact.stages import Mdp, Stage
from oracle.programs.direct import INACCURATE, INFEASIBLE, OPTIMAL
from oracle.programs.families import Family, OwnVariable, quota, sums_into, too_large
from oracle.programs.mixing import RateMixing
from oracle.programs.program import Constraints, Objective, Program, SolverOutcome
from oracle.programs.solution import ProgramSolution
from oracle.solving.columns import DISCARDED, RATES

SOLVED_VARIABLES, EXPORTED_VARIABLES = 100_000, 20_000_000
_MEANINGS = {
    "service": "a service node is left as often as it is entered, by node",
    "admission": "an admission node is left as often as it is entered, by node",
    "total": "the shares of the slots add up to 1",
    "rates": "the rates are sums over the plans, by rate and class",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExactProgram(Program):
    mdp: Mdp
    rates: list[OwnVariable]

    def __repr__(self) -> str:
        size, names = f"{len(self.mdp.states):,} states", ", ".join(self.families)
        return f"<exact program of {self.scenario.name}: {size}; {names}>"

    def solve(self, constraints: Constraints = (), objective: Objective = None) -> ProgramSolution:
        """A scheduler that must guess a hidden phase would break the constraints, so gets none."""
        found = super().solve(constraints, objective)
        if not (found.feasible and any(source.hidden for source in self.mdp.space.sources)):
            return found
        told = "only a bound, as it is told Markov phases that A and G hide"
        return replace(found, label=f"{found.label}; {told}", make_scheduler=None)

    def _optimise(self, problem: cp.Problem, unit: float) -> SolverOutcome:
        own = {v.id for v in problem.variables() if isinstance(v, OwnVariable)}
        if problem.is_mixed_integer() or not problem.is_lp() or own - {v.id for v in self.rates}:
            try:
                return super()._optimise(problem, unit)
            except TooLargeError as error:
                raise TooLargeError(
                    "there is no solver for this kind of program at this size. Only a linear one "
                    f"on the rates, without integers, need not be written out, and {error}"
                ) from None
        price = PolicyIteration(self.mdp).minimise
        if (mixture := RateMixing(price, self.scenario, self.rates, problem).solve()) is None:
            return SolverOutcome(INFEASIBLE, {})
        scheduler = partial(_scheduler, self.scenario, self.mdp, mixture, unit)
        return SolverOutcome(OPTIMAL if mixture.status == OPTIMAL else INACCURATE, {}, scheduler)


def _scheduler(*solved: Any) -> ExactOracle:
    return ExactOracle().following(SolvedPolicy(*solved))


def exact_program(
    scenario: ScenarioLike, *, quotas: bool = True, max_variables: int | None = SOLVED_VARIABLES
) -> Program:
    """With no `max_variables` it may be written out as large as an export."""
    scenario = load_scenario(scenario)
    mdp, table = Mdp(checked_space(scenario, MAX_STATES)), scenario.table
    # A sign constraint would take a part of the rates' prices, so the sign is only declared.
    rates = [OwnVariable(len(table), name, nonneg=False) for name in RATES]
    rows = cache(partial(_written_out, scenario, mdp, rates, max_variables or EXPORTED_VARIABLES))

    def family(name: str) -> Family:
        return Family(lambda: rows()[name], _MEANINGS[name])

    families = {name: family(name) for name in _MEANINGS}
    if quotas:
        families["quota"] = quota(table, scenario.mean_arrivals, rates[DISCARDED])
    return ExactProgram(
        kind="exact",
        scenario=scenario,
        arrivals=scenario.mean_arrivals,
        families=families,
        mdp=mdp,
        rates=rates,
        **{name: nonneg_wrap(rate) for name, rate in zip(RATES, rates, strict=True)},
    )


def _written_out(
    scenario: Scenario, mdp: Mdp, rates: list[OwnVariable], limit: int
) -> dict[str, cp.Constraint]:
    if excess := lp_remedy(scenario, mdp.space, limit):
        raise too_large("exact", excess[0], limit, excess[1])
    service = _Flows(mdp.service, mdp.states, "service")
    admission = _Flows(mdp.admission, mdp.post_states, "admission")
    sums = [service.means[rate] + admission.means.get(rate, 0) for rate in range(len(RATES))]
    return {
        "service": service.balance(admission),
        "admission": admission.balance(service),
        "total": cp.sum(service.x) == 1,
        "rates": cp.hstack(sums) - cp.hstack(rates) == 0,
    }


class _Flows:
    """One stage's variables x(n, a), and what they add to each rate."""

    def __init__(self, stage: Stage, origins: IntArray, name: str) -> None:
        nodes = np.unique(stage.draws[origins].indices).astype(np.int64)
        at, plans, outcomes = stage.choices(nodes)
        self.x = OwnVariable(len(plans), name)
        self.draws = stage.draws[:, nodes]
        self.leaving = sums_into(at, len(nodes))
        self.arriving = sums_into(outcomes, stage.outcomes)
        self.means = {
            rate: sparse.csr_array(counts[plans].T, dtype=np.float64) @ self.x
            for rate, counts in stage.counts.items()
        }

    def balance(self, before: "_Flows") -> cp.Constraint:
        return self.leaving @ self.x == (self.draws.T @ before.arriving) @ before.x
