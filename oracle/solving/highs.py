"""Solving an LP on HiGHS without taking the solver's word for it, and writing it as MPS."""

import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

from lyapunov_qkd.errors import SolverError

TIGHT = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


def solve(problem: cp.Problem, what: str, residual_limit: float = 1e-7, **options: Any) -> float:
    """The optimal value of a problem that is known to be feasible and is scaled to about 1.

    The constraints are rechecked here. Optimality is for the caller's certificate to prove.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of an inexact status, which is refused below
            problem.solve(solver=cp.HIGHS, **(TIGHT | options))
    except (cp.SolverError, ValueError) as error:
        raise SolverError(f"HiGHS failed on {what}: {error}") from error
    if problem.status != cp.OPTIMAL:
        raise SolverError(
            f"HiGHS ended {what} with status {problem.status!r}, which proves nothing; "
            "weights or key costs of very different sizes are the usual cause"
        )
    residual = max(float(np.max(row.violation(), initial=0)) for row in problem.constraints)
    if not residual <= residual_limit:
        raise SolverError(f"HiGHS's solution of {what} breaks a constraint by {residual:.2g}")
    return float(problem.value)


def write_mps(problem: cp.Problem, path: Path) -> None:
    """Write the LP as HiGHS would get it. Its objective must have no constant term."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = Path(folder) / "model.mps"
        try:
            problem.solve(solver=cp.HIGHS, write_model_file=str(model), time_limit=0.0)
        except (cp.SolverError, ValueError) as error:
            if not model.exists():  # the solve is cut short on purpose, after the file is written
                raise SolverError(f"HiGHS could not write the model: {error}") from error
        shutil.copyfile(model, path)
