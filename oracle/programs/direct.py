"""Handing a convex problem to a general solver, and rechecking what comes back."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from lyapunov_qkd.errors import InputError, SolverError
from oracle.solving.highs import TIGHT

OPTIMAL, INACCURATE, INFEASIBLE = "optimal", "inaccurate", "infeasible"
_RESIDUAL = 1e-6  # relative to the size of a constraint's terms, or to 1

_Attempt = tuple[str, dict[str, Any]]
# The simplex method can end an infeasible occupation-measure LP with "Unknown".
_LINEAR: list[_Attempt] = [(cp.HIGHS, TIGHT), (cp.CLARABEL, {})]
_CONIC: list[_Attempt] = [(cp.CLARABEL, {}), (cp.CLARABEL, {"max_step_fraction": 0.8})]
_INTEGER: list[_Attempt] = [(cp.HIGHS, {"mip_rel_gap": 1e-7})]


def solve_directly(problem: cp.Problem, what: str) -> str:
    """Solve with HiGHS if it is linear, or else with Clarabel. Returns the status."""
    attempts = _INTEGER if problem.is_mixed_integer() else _LINEAR if problem.is_lp() else _CONIC
    failures = []
    for count, (solver, options) in enumerate(attempts, 1):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of an inexact status, which is reported below
                problem.solve(solver=solver, **options)
        except (cp.SolverError, ValueError) as error:
            failures.append(f"{solver} failed ({str(error).partition('. ')[0].rstrip('.')})")
            continue
        if problem.status == cp.INFEASIBLE:
            return INFEASIBLE
        if problem.status == cp.UNBOUNDED:
            raise InputError(f"the objective of {what} is unbounded; limit the variables you added")
        last_chance = problem.status == cp.OPTIMAL_INACCURATE and count == len(attempts)
        if problem.status != cp.OPTIMAL and not last_chance:
            failures.append(f"{solver} ended with status {problem.status!r}")
        elif not (residual := max(map(_residual, problem.constraints))) <= _RESIDUAL:
            failures.append(f"{solver}'s solution breaks a constraint by {residual:.2g}")
        else:
            return INACCURATE if last_chance else OPTIMAL
    raise SolverError(
        f"{what} was not solved, which does not mean that it is infeasible: "
        f"{'; '.join(dict.fromkeys(failures))}. Terms of very different sizes are the usual cause, "
        "or a logarithm of something that must be 0"
    )


def _residual(constraint: cp.Constraint) -> float:
    size = max(float(np.abs(side.value).max(initial=1.0)) for side in constraint.args)
    return float(np.max(constraint.violation(), initial=0.0)) / size
