"""A user's linear program on the rates, by column generation.

The master is the user's own problem in the rates r, tied to a mixture of policies by
r = sum_j w_j R_j. The duals of that tie price the rates. As with the quotas, the tie is first left
loose and its largest gap is minimised.
"""

import cvxpy as cp
import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import SolverError
from lyapunov_qkd.scenario.model import Scenario
from oracle.programs.direct import INFEASIBLE, solve_directly
from oracle.solving.columns import ZOOM, ColumnGeneration, Duals, Mixture, Pricing


class RateMixing(ColumnGeneration):
    """`rates` are the problem's variables, in the order of `RATES`."""

    def __init__(
        self, price: Pricing, scenario: Scenario, rates: list[cp.Variable], problem: cp.Problem
    ) -> None:
        sizes = np.where(scenario.mean_arrivals, scenario.mean_arrivals, 1.0)
        super().__init__(price, scenario.table, sizes, quotas=False, task="the exact program")
        self.rates, self.problem = rates, problem
        self.least_cost = 1e-2  # a program scales its objective to vary by 0.1 or more
        self.first_duals = self.first_duals._replace(offset=-np.inf)  # J need not be the objective
        self.duals = [dual for row in problem.constraints for dual in row.dual_variables]

    def solve(self) -> Mixture | None:
        """The best mixture, if there is one. The problem's variables and duals get their values."""
        alone = cp.Problem(cp.Minimize(0 * cp.sum(self.rates[0])), self.problem.constraints)
        if solve_directly(alone, self.task) == INFEASIBLE:
            return None
        if (mixture := self.run()).feasible is None:
            raise SolverError(
                f"{self.task} is too near the edge of feasibility to decide ({mixture.status}); "
                "loosen a constraint a little"
            )
        if not mixture.feasible:
            return None
        values = *mixture.rates, *mixture.best.duals.multipliers
        for variable, value in zip((*self.rates, *self.duals), values, strict=True):
            variable.save_value(value)
        return mixture

    def _mix(
        self, rates: FloatArray, slack: float | None, room: float
    ) -> tuple[float, FloatArray, Duals] | None:
        weights, scale = cp.Variable(len(rates), nonneg=True), ZOOM / self.arrivals
        mixed = (rates * scale).reshape(len(rates), -1).T @ weights
        apart = mixed - cp.hstack([cp.multiply(scale, rate) for rate in self.rates])
        goal, allowed = self.problem.objective, cp.Variable() if slack is None else slack
        value = goal.expr if isinstance(goal, cp.Minimize) else -goal.expr
        above, below = apart <= ZOOM * allowed, -apart <= ZOOM * allowed
        rows = [above, below, cp.sum(weights) == 1, *self.problem.constraints]
        master = cp.Problem(cp.Minimize(allowed if slack is None else value), rows)
        if solve_directly(master, self.task) == INFEASIBLE:
            return None
        prices = (above.dual_value - below.dual_value).reshape(rates.shape[1:]) * scale
        offset = master.value - float(weights.value @ np.tensordot(rates, prices))
        values, slope = [dual.value for dual in self.duals], np.abs(prices * self.arrivals).sum()
        return float(master.value), weights.value, Duals(prices, offset, values, float(slope))
