"""Handing a convex problem to a general solver, and rechecking what comes back."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from lyapunov_qkd.errors import InputError, SolverError
from oracle.programs.families import OwnVariable
from oracle.solving.highs import TIGHT

OPTIMAL, INACCURATE, INFEASIBLE = "optimal", "inaccurate", "infeasible"
_UNBOUNDED = "unbounded if feasible"
_FAR = 1e6  # a variable beyond this may have run away
_RESIDUAL = 1e-6  # relative to the size of a constraint's terms, or to 1

_Attempt = tuple[str, dict[str, Any]]
# The simplex method can end an infeasible occupation-measure LP with "Unknown".
_LINEAR: list[_Attempt] = [(cp.HIGHS, TIGHT), (cp.CLARABEL, {})]
_CONIC: list[_Attempt] = [(cp.CLARABEL, {}), (cp.CLARABEL, {"max_step_fraction": 0.8})]
_INTEGER: list[_Attempt] = [(cp.HIGHS, {"mip_rel_gap": 1e-7})]


def solve_directly(problem: cp.Problem, what: str) -> str:
    """Solve with HiGHS if it is linear, or else with Clarabel. Returns the status."""
    if problem.is_mixed_integer() and not problem.is_lp():
        raise InputError(
            f"there is no solver for {what}, which has both integer variables and terms that are "
            "not linear. Leave one of them out, or give Program.problem to a solver of your own"
        )
    status = _attempt(problem)
    if status in (OPTIMAL, INACCURATE) and _gains_farther_out(problem):
        status = _UNBOUNDED
    if status in (OPTIMAL, INACCURATE, INFEASIBLE):
        return status
    # A solver that fails seldom says why. These questions are easier for it.
    if _is_infeasible(problem):
        return INFEASIBLE
    if status == _UNBOUNDED or _runs_away(problem):
        raise InputError(f"the objective of {what} is unbounded; limit the variables you added")
    raise SolverError(
        f"{what} was not solved, and was not found infeasible or unbounded: {status}. Terms of "
        "very different sizes are the usual cause, or a logarithm of something that must be 0"
    )


def _attempt(problem: cp.Problem) -> str:
    """The status, or else how each solver failed."""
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
        if problem.status in (cp.UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED):
            return _UNBOUNDED
        last_chance = problem.status == cp.OPTIMAL_INACCURATE and count == len(attempts)
        if problem.status != cp.OPTIMAL and not last_chance:
            failures.append(f"{solver} ended with status {problem.status!r}")
        elif not (residual := max(map(_residual, problem.constraints), default=0)) <= _RESIDUAL:
            failures.append(f"{solver}'s solution breaks a constraint by {residual:.2g}")
        else:
            return INACCURATE if last_chance else OPTIMAL
    return "; ".join(dict.fromkeys(failures))


def _is_infeasible(problem: cp.Problem) -> bool:
    """Whether even the least total violation of the inequalities is above 0."""
    soft = [row for row in problem.constraints if isinstance(row, Inequality)]
    hard = [row for row in problem.constraints if not isinstance(row, Inequality)]
    least = cp.Problem(cp.Minimize(sum(cp.sum(cp.pos(row.expr)) for row in soft)), hard)
    status = _attempt(least)
    return status == INFEASIBLE or (status == OPTIMAL and least.value > _RESIDUAL)


def _runs_away(problem: cp.Problem) -> bool:
    """Whether the optimum keeps moving as a box around the user's variables grows."""
    free, values = _users_variables(problem), []
    for size in 1e2, 1e4, 1e6:
        box = [cp.abs(variable) <= size for variable in free]
        boxed = cp.Problem(problem.objective, [*problem.constraints, *box])
        if not free or _attempt(boxed) not in (OPTIMAL, INACCURATE):
            return False
        values.append(boxed.value)
    first, second = np.abs(np.diff(values))
    return bool(second > max(0.5 * first, 1e-3))


def _gains_farther_out(problem: cp.Problem) -> bool:
    """Clarabel can call a point optimal where a root has merely become flat."""
    found, value = [(v, v.value) for v in _users_variables(problem)], problem.objective.value
    if problem.is_lp() or not any((np.abs(at) > _FAR).any() for _, at in found):
        return False
    for variable, at in found:
        variable.save_value(np.where(np.abs(at) > _FAR, 10 * at, at))
    with np.errstate(all="ignore"):
        feasible = all(_residual(row) <= _RESIDUAL for row in problem.constraints)
        gain = problem.objective.value - value
    for variable, at in found:
        variable.save_value(at)
    return feasible and (
        gain if isinstance(problem.objective, cp.Maximize) else -gain
    ) > 1e-3 * abs(value)


def _users_variables(problem: cp.Problem) -> list[cp.Variable]:
    return [v for v in problem.variables() if not isinstance(v, OwnVariable)]


def _residual(constraint: cp.Constraint) -> float:
    size = max(float(np.abs(side.value).max(initial=1.0)) for side in constraint.args)
    return float(np.max(constraint.violation(), initial=0.0)) / size
