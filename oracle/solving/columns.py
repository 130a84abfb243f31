"""Column generation over policies, shared by the static and the exact oracle.

A column is a policy with its `RATES`. The master LP mixes columns to meet the quotas, which gives
an upper bound. Its multipliers y put prices on the rates. A pricing step finds the cheapest policy
at those prices, and so gives a lower bound and a new column.

The largest excess D_c / A_c - (1 - theta_c) is minimised first. Infeasibility is thus a positive
lower bound that a certificate proves, and never a solver's status.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display import progress
from lyapunov_qkd.errors import InputError, SolverError
from lyapunov_qkd.scenario.model import ClassTable
from oracle.results.bound import Conflict
from oracle.solving.claims import require_below, small_cost
from oracle.solving.limits import ITERATION_LIMIT, STALLED, TIME_LIMIT, final_status, has_passed

OPTIMAL_GAP = 1e-7  # relative; a wider gap is not called optimal
QUOTA_SLACK = 1e-8  # a quota missed by about this share of the arrivals counts as met
ZOOM = 100.0  # of a master's rows: HiGHS's tolerances are absolute, and it drops entries below 1e-9
_LEAST_GAP = 1e-9  # the master LP's own accuracy
_HIGHS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
_MOST_ROUNDS = 2_000

# What a policy achieves, in mean messages a slot. Rates and their prices are by these and by class.
RATES = ("otp", "aes", "discarded", "waiting")
OTP, AES, DISCARDED, WAITING = range(len(RATES))


def cost_prices(table: ClassTable) -> FloatArray:
    """The price of each rate in J."""
    weights = np.zeros(len(table)), table.aes_penalty, table.drop_weight, table.delay_weight
    return np.array(weights, np.float64)


class Column(NamedTuple):
    """A policy. At the prices that it was found for, none costs less than `lower`."""

    lower: float
    rates: FloatArray
    policy: Any


# Arguments: the rates' prices, the accuracy wanted, and the cost at those prices below which a
# column improves the mixture, and so need not be the very best.
Pricing = Callable[[FloatArray, float, float], Column]


class Duals(NamedTuple):
    """No mixture has a value below `offset` plus the least cost of any policy at `prices`."""

    prices: FloatArray
    offset: float
    multipliers: Any  # of the master's own rows
    slope: float = 0.0  # the value saved for each share of the arrivals by which they are loosened


class Proof(NamedTuple):
    duals: Duals
    column: Column

    @property
    def lower(self) -> float:
        return self.column.lower + self.duals.offset


@dataclass(frozen=True, eq=False)
class Mixture:
    """`best` proves the lower bound: on the value, or on the largest excess if not feasible."""

    table: ClassTable
    arrivals: FloatArray
    feasible: bool | None
    status: str
    best: Proof
    columns: Sequence[Column] = ()
    weights: Sequence[float] = ()

    @property
    def rates(self) -> FloatArray:
        return np.tensordot(self.weights, [column.rates for column in self.columns], 1)

    @property
    def cost(self) -> float:
        return float(np.vdot(cost_prices(self.table), self.rates))

    def by_class(self) -> dict[str, Any]:
        """A bound's `delivered_share`, for each class with arrivals, and `quota_multipliers`."""
        names, discarded = self.table.names, self.rates[DISCARDED]
        shares = {
            names[c]: float(np.clip(1 - discarded[c] / self.arrivals[c], 0, 1))
            for c in np.flatnonzero(self.arrivals)
        }
        multipliers = dict(zip(names, self.best.duals.multipliers.tolist(), strict=True))
        return {"delivered_share": shares, "quota_multipliers": multipliers}

    def conflict(self, shortfall: float, who: str) -> Conflict:
        """Word the proof that a weighted mean of the missed shares is `shortfall` or more."""
        table, weights = self.table, self.best.duals.multipliers * self.arrivals
        involved = np.flatnonzero(weights > 1e-9 * weights.max())
        listed = " and ".join(f"{table.names[c]} ({100 * table.quota[c]:.6g}%)" for c in involved)
        which = "the quota of" if len(involved) == 1 else "one of the quotas of"
        return Conflict(
            tuple(table.names[c] for c in involved),
            f"{who} misses {which} {listed} by at least {100 * shortfall:.4g} percentage points",
        )


class ColumnGeneration:
    """`arrivals` are the means per slot; a class without arrivals or quota has no row."""

    def __init__(
        self,
        price: Pricing,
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
        self.price, self.table, self.arrivals, self.task = price, table, arrivals, task
        self.tolerance, self.deadline = max(tolerance, _LEAST_GAP), deadline
        self.rows = np.flatnonzero((table.quota * arrivals > 0) & quotas)
        self.least_cost = small_cost(table, arrivals) or 1.0
        self.first_duals = Duals(cost_prices(table), 0.0, np.zeros(len(table)))
        self.columns: list[Column] = []
        self.mixed_cost = 0.0  # of the last master LP; the unit of the next

    def run(self) -> Mixture:
        try:
            progress.report(self.task, 0, 100)
            # Any policy will do to start with, but a search that may be cut short needs a bound.
            enough = math.inf if self.deadline == math.inf else -math.inf
            duals = self.first_duals
            self.columns.append(self.price(duals.prices, self.tolerance * self.least_cost, enough))
            free = Proof(duals, self.columns[0])
            unproved = Proof(duals._replace(offset=-np.inf), free.column)
            slack, _, best, stop = self._search(None, unproved)
            if slack > QUOTA_SLACK and best.lower > QUOTA_SLACK / 10:
                return Mixture(self.table, self.arrivals, False, "infeasible", best)
            if slack > QUOTA_SLACK:
                return Mixture(self.table, self.arrivals, None, stop, free)
            upper, weights, best, stop = self._search(slack, free)
        finally:
            progress.report(self.task, 100, 100)
        unit, used = max(abs(upper), self.least_cost), np.flatnonzero(weights > 1e-14)
        rounding = OPTIMAL_GAP * unit + 3 * QUOTA_SLACK * best.duals.slope
        require_below(best.lower, upper, rounding, f"a policy of {self.task}")
        status = final_status((upper - best.lower) / unit, OPTIMAL_GAP, self.tolerance, stop)
        columns, shares = [self.columns[i] for i in used], weights[used] / weights[used].sum()
        return Mixture(self.table, self.arrivals, True, status, best, columns, shares.tolist())

    def _search(self, slack: float | None, best: Proof) -> tuple[float, FloatArray, Proof, str]:
        """Add columns until the bounds on the `_master` meet. The text says why they did not."""
        stop, least_unit = "", _LEAST_GAP / self.tolerance if slack is None else self.least_cost
        while True:
            upper, weights, duals = self._master(slack)
            unit = max(abs(upper), least_unit)
            gap, accuracy = (upper - best.lower) / unit, self.tolerance * unit
            stop = ITERATION_LIMIT if len(self.columns) >= _MOST_ROUNDS else stop
            stop = TIME_LIMIT if has_passed(self.deadline) else stop
            if stop or gap <= self.tolerance or (slack is None and upper <= QUOTA_SLACK):
                return upper, weights, best, stop or STALLED
            done = 0 if slack is None else math.log(min(gap, 1.0)) / math.log(self.tolerance)
            progress.report(self.task, int(100 * done), 100)
            new = self.price(duals.prices, accuracy / 4, upper - accuracy - duals.offset)
            best = max(best, Proof(duals, new), key=lambda proof: proof.lower)
            if any(np.allclose(c.rates, new.rates, 0, 1e-13 * self.arrivals) for c in self.columns):
                stop = STALLED
            self.columns.append(new)

    def _master(self, slack: float | None) -> tuple[float, FloatArray, Duals]:
        """The least cost within `slack`, or else the least largest excess; the weights; the duals.

        A constraint that can only just be met leaves HiGHS no room; then it gets a little more.
        """
        rates = np.array([column.rates for column in self.columns])
        for room in 0.0, QUOTA_SLACK / 10, QUOTA_SLACK:
            if mixed := self._mix(rates, None if slack is None else slack + room, room):
                return mixed
        raise SolverError(f"the master LP of {self.task} lost its solution to rounding")

    def _mix(
        self, rates: FloatArray, slack: float | None, room: float
    ) -> tuple[float, FloatArray, Duals] | None:
        """The LP's variables are the weights and the largest excess. None if HiGHS fails."""
        prices, rows = cost_prices(self.table), self.rows
        costs, allowed = np.tensordot(rates, prices), (1 - self.table.quota) * self.arrivals
        shares = (rates[:, DISCARDED] - allowed)[:, rows] / self.arrivals[rows]
        multipliers, weights = np.zeros(len(allowed)), np.zeros(len(costs))
        weights[costs.argmin()] = 1.0
        if (weights @ shares > (slack or 0.0)).any():
            unit = 1.0 if slack is None else max(self.mixed_cost, self.least_cost)
            goal = np.append((costs - costs.min()) / unit * (slack is not None), slack is None)
            excess = np.vstack([np.where(np.abs(shares) <= room, 0, shares), -np.ones(len(rows))])
            zoom = ZOOM if room < QUOTA_SLACK else 1.0
            total, bounds = [[1.0] * len(costs) + [0.0]], [(0, None)] * len(costs)
            lp = zoom * goal, zoom * excess.T, np.zeros(len(rows)), total, [1.0]
            found = linprog(*lp, [*bounds, (slack, slack)], options=_HIGHS | {"presolve": False})
            if not found.success or (found.x @ excess).max() > 1e-7 / zoom:
                return None
            weights = found.x[:-1].clip(min=0) / found.x[:-1].clip(min=0).sum()
            multipliers[rows] = (-found.ineqlin.marginals).clip(min=0) * unit / self.arrivals[rows]
            self.mixed_cost = float(weights @ costs)
        prices *= slack is not None
        prices[DISCARDED] += multipliers
        value = np.max(weights @ shares, initial=0.0) if slack is None else weights @ costs
        offset, slope = -float(multipliers @ allowed), float(multipliers @ self.arrivals)
        return float(value), weights, Duals(prices, offset, multipliers, slope)
