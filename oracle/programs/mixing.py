"""A user's linear program on the rates, by column generation.

A column is a policy with its rates R_j. The master is the user's own problem in the rates r, tied
to a mixture by r = sum_j w_j R_j. The duals p of that tie price the rates. No policy can improve on
the master by more than p . r less the least p . R, which the pricing step bounds.

As with the quotas, the tie is first left loose and its largest gap is minimised.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import SolverError
from lyapunov_qkd.scenario.model import Scenario
from oracle.programs.direct import INACCURATE, INFEASIBLE, OPTIMAL, solve_directly
from oracle.solving.columns import QUOTA_SLACK, ColumnGeneration, Mixture, Priced, cost_prices

_ZOOM = 100.0  # HiGHS's tolerances are absolute, and it drops entries below 1e-9
_SMALL_OBJECTIVE = 1e-2  # a program scales its objective to vary by 0.1 or more


class RateMixing(ColumnGeneration[Any]):
    """`rates` are the problem's variables, in the order of `RATES`."""

    def __init__(
        self,
        price: Callable[[FloatArray, float, float], Priced[Any]],
        scenario: Scenario,
        rates: Sequence[cp.Variable],
        problem: cp.Problem,
    ) -> None:
        table, sizes = scenario.table, np.where(scenario.mean_arrivals, scenario.mean_arrivals, 1.0)
        super().__init__(self._price, table, sizes, quotas=False, task="the exact program")
        self.price_rates, self.rates, self.problem = price, rates, problem
        self.least_cost, self.first_prices = _SMALL_OBJECTIVE, cost_prices(table)
        self.offset = 0.0  # the master's value, less the price of its rates
        self.duals = [dual for row in problem.constraints for dual in row.dual_variables]

    def solve(self) -> tuple[str, Mixture[Any] | None]:
        """The status and the best mixture. The problem's variables and duals get their values."""
        alone = cp.Problem(cp.Minimize(0 * cp.sum(self.rates[0])), self.problem.constraints)
        if solve_directly(alone, self.task) == INFEASIBLE:
            return INFEASIBLE, None
        mixture = self.run()
        if mixture.feasible is None:
            raise SolverError(
                f"{self.task} is too near the edge of feasibility to decide ({mixture.status}); "
                "loosen a constraint a little"
            )
        if not mixture.feasible:
            return INFEASIBLE, None
        mixed = np.tensordot(mixture.weights, [column.excess for column in mixture.columns], 1)
        values = *mixed, *mixture.best.evidence
        for variable, value in zip((*self.rates, *self.duals), values, strict=True):
            variable.save_value(value)
        return OPTIMAL if mixture.status == OPTIMAL else INACCURATE, mixture

    def _price(self, _: bool, prices: FloatArray, accuracy: float, enough: float) -> Priced[Any]:
        """The evidence is the master's duals: those behind the best bound are the optimal ones."""
        if not self.columns:
            return replace(self.price_rates(self.first_prices, accuracy, enough), lower=-np.inf)
        found = self.price_rates(prices, accuracy, enough - self.offset)
        duals = [dual.value for dual in self.duals]
        return replace(found, lower=found.lower + self.offset, evidence=duals)

    def _master(self, slack: float | None) -> tuple[float, FloatArray, FloatArray]:
        columns = np.array([column.excess for column in self.columns])
        weights, scale = cp.Variable(len(columns), nonneg=True), _ZOOM / self.arrivals
        mixed = (columns * scale).reshape(len(columns), -1).T @ weights
        apart = mixed - cp.hstack([cp.multiply(scale, rate) for rate in self.rates])
        goal = self.problem.objective
        value = goal.expr if isinstance(goal, cp.Minimize) else -goal.expr
        for room in 0.0, QUOTA_SLACK / 10, QUOTA_SLACK:  # for a constraint that can only just hold
            allowed = cp.Variable() if slack is None else slack + room
            above, below = apart <= _ZOOM * allowed, -apart <= _ZOOM * allowed
            rows = [above, below, cp.sum(weights) == 1, *self.problem.constraints]
            master = cp.Problem(cp.Minimize(allowed if slack is None else value), rows)
            if solve_directly(master, self.task) != INFEASIBLE:
                break
        else:
            raise SolverError(f"the master LP of {self.task} lost its solution to rounding")
        prices = (above.dual_value - below.dual_value).reshape(columns.shape[1:]) * scale
        mix = np.where(weights.value > 1e-14, weights.value, 0.0)
        self.offset = master.value - float(np.vdot(prices, np.tensordot(mix, columns, 1)))
        return float(master.value), mix / mix.sum(), prices
