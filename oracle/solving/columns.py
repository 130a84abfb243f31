"""Column generation over the quota rows, shared by the static and the exact oracle.

A column is a policy with its cost and its quota excesses D_c - (1 - theta_c) A_c per slot. The
master LP mixes columns, which gives an upper bound. Its multipliers y go to a pricing step, which
minimises cost + y . excess over all policies and so gives a lower bound and a new column.

The largest excess is minimised first. Infeasibility is thus a positive lower bound that a
certificate proves, and never a solver's status.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import cvxpy as cp
import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display import progress
from lyapunov_qkd.errors import InputError, SolverError
from lyapunov_qkd.scenario.model import ClassTable
from oracle.results.bound import Conflict
from oracle.solving.claims import require_below, small_cost
from oracle.solving.highs import solve
from oracle.solving.limits import ITERATION_LIMIT, STALLED, TIME_LIMIT, final_status, has_passed

OPTIMAL_GAP = 1e-7  # relative; a wider gap is not called optimal
QUOTA_SLACK = 1e-8  # a quota missed by about this share of the arrivals counts as met
_LEAST_GAP = 1e-9  # the master LP's own accuracy
_MOST_ROUNDS = 2_000

# What a policy achieves, in mean messages a slot. Rates and their prices are by these and by class.
RATES = ("otp", "aes", "discarded", "waiting")
OTP, AES, DISCARDED, WAITING = range(len(RATES))

Policy = TypeVar("Policy")


def cost_prices(
    table: ClassTable, multipliers: FloatArray | float = 0.0, with_costs: bool = True
) -> FloatArray:
    """The price of each rate in J, if costs count, with the quotas' multipliers added."""
    weights = np.zeros(len(table)), table.aes_penalty, table.drop_weight, table.delay_weight
    prices = np.array(weights, np.float64) * with_costs
    prices[DISCARDED] += multipliers
    return prices


@dataclass(frozen=True, eq=False)
class PolicyColumn(Generic[Policy]):
    cost: float
    excess: FloatArray
    policy: Policy


@dataclass(frozen=True, eq=False)
class Priced(Generic[Policy]):
    """No policy's weighted cost is below `lower`, as `evidence` shows."""

    lower: float
    multipliers: FloatArray
    column: PolicyColumn[Policy]
    evidence: Any = None


# Arguments: whether costs count or only the quotas, the multipliers y, the accuracy wanted, and the
# weighted cost below which a column improves the mixture, and so need not be the very best.
Pricing = Callable[[bool, FloatArray, float, float], Priced[Policy]]


@dataclass(frozen=True, eq=False)
class Mixture(Generic[Policy]):
    """`best` proves the lower bound: on the cost, or on the largest excess if not feasible."""

    feasible: bool | None
    status: str
    best: Priced[Policy]
    columns: Sequence[PolicyColumn[Policy]] = ()
    weights: FloatArray = field(default_factory=lambda: np.zeros(0))

    @property
    def cost(self) -> float:
        return float(self.weights @ [column.cost for column in self.columns])

    @property
    def excess(self) -> FloatArray:
        return np.asarray(self.weights @ [column.excess for column in self.columns])

    def by_class(self, table: ClassTable, arrivals: FloatArray) -> dict[str, Any]:
        """A bound's `delivered_share`, for each class with arrivals, and `quota_multipliers`."""
        shares = {
            table.names[c]: float(np.clip(table.quota[c] - self.excess[c] / arrivals[c], 0, 1))
            for c in np.flatnonzero(arrivals)
        }
        multipliers = dict(zip(table.names, self.best.multipliers.tolist(), strict=True))
        return {"delivered_share": shares, "quota_multipliers": multipliers}


class ColumnGeneration(Generic[Policy]):
    """`arrivals` are the means per slot; a class without arrivals or quota has no row."""

    def __init__(
        self,
        price: Pricing[Policy],
        table: ClassTable,
        arrivals: FloatArray,
        *,
        quotas: bool,
        task: str,
        tolerance: float = OPTIMAL_GAP,
        deadline: float = math.inf,
    ) -> None:
        if not 0 <= tolerance < 1:
            raise InputError(f"tolerance = {tolerance}: give a relative gap from 0 to below 1")
        self.price, self.arrivals, self.task, self.deadline = price, arrivals, task, deadline
        self.tolerance = max(tolerance, _LEAST_GAP)
        self.rows = np.flatnonzero(table.quota * arrivals > 0) if quotas else np.zeros(0, np.int64)
        self.least_cost = small_cost(table, arrivals) or 1.0
        self.columns: list[PolicyColumn[Policy]] = []
        self.mixed_cost = 0.0  # of the last master LP; the unit of the next

    def run(self) -> Mixture[Policy]:
        try:
            progress.report(self.task, 0, 100)
            no_prices = np.zeros(len(self.arrivals))
            # Any policy will do to start with, but a search that may be cut short needs a bound.
            enough = math.inf if self.deadline == math.inf else -math.inf
            free = self.price(True, no_prices, self.tolerance * self.least_cost, enough)
            self.columns.append(free.column)
            slack = self._least_excess(free)
            return slack if isinstance(slack, Mixture) else self._least_cost(free, slack)
        finally:
            progress.report(self.task, 100, 100)

    def _least_excess(self, free: Priced[Policy]) -> Mixture[Policy] | float:
        """The excess left by a mixture that meets the quotas, or why there is none."""
        best: Priced[Policy] | None = None
        while True:
            upper, _, multipliers = self._master(None)
            if upper <= QUOTA_SLACK:
                return upper
            if not (stop := self._reason_to_stop()):
                accuracy = max(self.tolerance * upper, QUOTA_SLACK / 100)
                priced = self.price(False, multipliers, accuracy / 2, upper - accuracy)
                best = priced if best is None or priced.lower > best.lower else best
                if upper - best.lower <= max(accuracy, _LEAST_GAP) or not self._add(priced.column):
                    stop = self._reason_to_stop() or STALLED
            if stop and best is not None and best.lower > QUOTA_SLACK / 10:
                return Mixture(False, "infeasible", best)
            if stop:
                return Mixture(None, stop, free)

    def _least_cost(self, best: Priced[Policy], slack: float) -> Mixture[Policy]:
        stop = ""
        while True:
            upper, weights, multipliers = self._master(slack)
            unit = max(abs(upper), self.least_cost)
            # The mixture may pass a quota by the slack, and saves the multiplier on that much.
            saving = 3 * QUOTA_SLACK * np.sum(np.abs(best.multipliers) * self.arrivals)
            rounding = OPTIMAL_GAP * unit + saving
            require_below(best.lower, upper, float(rounding), f"a policy of {self.task}")
            gap = (upper - best.lower) / unit
            stop = stop or self._reason_to_stop()
            if stop or gap <= self.tolerance:
                status = final_status(gap, OPTIMAL_GAP, self.tolerance, stop)
                used = np.flatnonzero(weights)
                return Mixture(True, status, best, [self.columns[i] for i in used], weights[used])
            done = math.log(min(gap, 1.0)) / math.log(self.tolerance)
            progress.report(self.task, int(100 * done), 100)
            accuracy = self.tolerance * unit
            priced = self.price(True, multipliers, accuracy / 4, upper - accuracy)
            best = priced if priced.lower > best.lower else best
            if not self._add(priced.column):
                stop = self._reason_to_stop() or STALLED

    def _reason_to_stop(self) -> str:
        if has_passed(self.deadline):
            return TIME_LIMIT
        return ITERATION_LIMIT if len(self.columns) >= _MOST_ROUNDS else ""

    def _add(self, new: PolicyColumn[Policy]) -> bool:
        for old in self.columns:
            same_cost = math.isclose(old.cost, new.cost, rel_tol=1e-13)
            if same_cost and (np.abs(old.excess - new.excess) <= 1e-13 * self.arrivals).all():
                return False
        self.columns.append(new)
        return True

    def _master(self, slack: float | None) -> tuple[float, FloatArray, FloatArray]:
        """The least cost within `slack`, or else the least largest excess; weights; multipliers."""
        costs = np.array([column.cost for column in self.columns])
        shares = np.array([c.excess[self.rows] for c in self.columns]) / self.arrivals[self.rows]
        multipliers, cheapest = np.zeros(len(self.arrivals)), int(costs.argmin())
        weights = (np.arange(len(costs)) == cheapest).astype(np.float64)
        if (shares[cheapest] > (slack or 0.0)).any():
            unit = 1.0 if slack is None else max(self.mixed_cost, self.least_cost)
            weights, duals = _solve_master((costs - costs.min()) / unit, shares, slack, self.task)
            multipliers[self.rows] = duals * unit / self.arrivals[self.rows]
            self.mixed_cost = float(weights @ costs)
        value = np.max(weights @ shares, initial=0.0) if slack is None else weights @ costs
        return float(value), weights, multipliers


def _solve_master(
    costs: FloatArray, shares: FloatArray, slack: float | None, task: str
) -> tuple[FloatArray, FloatArray]:
    """A quota that can only just be met leaves HiGHS no room; then it gets a little more."""
    for room in (0.0, QUOTA_SLACK / 10):
        with suppress(SolverError):
            return _mix(costs, shares, None if slack is None else slack + room, task)
    cleaned = np.where(np.abs(shares) <= QUOTA_SLACK, 0.0, shares)
    return _mix(costs, cleaned, None if slack is None else slack + QUOTA_SLACK, task, 1.0)


def _mix(
    costs: FloatArray, shares: FloatArray, slack: float | None, task: str, zoom: float = 100.0
) -> tuple[FloatArray, FloatArray]:
    """`zoom` is there because HiGHS's tolerances are absolute and it drops entries below 1e-9."""
    weights = cp.Variable(len(costs), nonneg=True)
    allowed = cp.Variable() if slack is None else slack
    quota_rows = (zoom * shares.T) @ weights <= zoom * allowed
    goal = allowed if slack is None else costs @ weights
    problem = cp.Problem(cp.Minimize(zoom * goal), [quota_rows, cp.sum(weights) == 1])
    solve(problem, f"the master LP of {task}", presolve="off")
    mix = np.where(weights.value > 1e-14, weights.value, 0.0)
    return mix / mix.sum(), np.maximum(0.0, quota_rows.dual_value)


def conflict_of(
    table: ClassTable, weights: FloatArray, shortfall: float, who: str, when: str = ""
) -> Conflict:
    """Word a proof that the missed shares, weighted by `weights`, average `shortfall` or more."""
    involved = np.flatnonzero(weights > 1e-9 * weights.max())
    listed = " and ".join(f"{table.names[c]} ({100 * table.quota[c]:.6g}%)" for c in involved)
    which = "the quota of" if len(involved) == 1 else "one of the quotas of"
    return Conflict(
        tuple(table.names[c] for c in involved),
        f"{when}{who} misses {which} {listed} by at least {100 * shortfall:.4g} percentage points",
    )
