"""The fluid LP: a long-run lower bound on J*, and J* itself in the limit of a large store.

Choose rates s (by mode) and d for each class:

    minimise    sum_c lambda (s^OTP + s^AES) + nu s^AES + mu d
    subject to  s^OTP + s^AES + d = mean A
                d <= (1 - theta) mean A          (multiplier y_c)
                sum_c k s <= mean G              (multiplier p, the price of a key bit)

It ignores the initial store, so it is no bound on a finite run.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import cvxpy as cp
import numpy as np

from lyapunov_qkd.errors import SolverError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from oracle.bound import Bound, Conflict
from oracle.certificate import Certificate
from oracle.checkers.fluid import prove
from oracle.feasibility import average_condition
from oracle.solving.highs import solve


@dataclass(frozen=True)
class FluidClass:
    """One class's optimal rates, in messages a second, and the price of its quota."""

    otp_per_s: float
    aes_per_s: float
    discarded_per_s: float
    quota_multiplier: float  # y: cost saved by each further discard that the quota allows
    quota_price: float  # dJ / d theta = y mean A


@dataclass(frozen=True, kw_only=True)
class FluidBound(Bound):
    """`cost` is the certified value; it agrees with the cost of the rates."""

    key_price_per_bit: float | None = None  # -dJ / d mean G
    key_use_bps: float | None = None
    classes: Mapping[str, FluidClass] = field(default_factory=dict)


class _Model:
    """The LP in shares of each class's arrivals, with the key row scaled to about 1."""

    def __init__(self, scenario: Scenario) -> None:
        table, arrivals = scenario.table, scenario.mean_arrivals
        self.otp, self.aes, self.lost = (
            cp.Variable(len(table), nonneg=True, name=name) for name in ("otp", "aes", "discarded")
        )
        self.key_bits = (arrivals * table.otp_bits) @ self.otp
        self.key_bits += (arrivals * table.aes_bits) @ self.aes
        self.unit_bits = scenario.mean_supply_bits or 1.0
        self.key_row = self.key_bits / self.unit_bits <= scenario.mean_supply_bits / self.unit_bits
        self.quota_rows = self.lost <= np.where(arrivals > 0, 1 - table.quota, 1)
        self.rows = [
            self.otp + self.aes + self.lost == 1,
            self.aes <= (table.aes_bits > 0),
            self.quota_rows,
            self.key_row,
        ]
        self.cost = (
            (arrivals * table.delay_weight) @ (self.otp + self.aes)
            + (arrivals * table.aes_penalty) @ self.aes
            + (arrivals * table.drop_weight) @ self.lost
        )


def _posed(source: ScenarioLike, quotas: bool) -> Scenario:
    scenario = load_scenario(source)
    if quotas:
        return scenario
    classes = tuple(spec.model_copy(update={"quota": 0.0}) for spec in scenario.classes)
    return scenario.model_copy(update={"classes": classes})


def fluid_problem(scenario: ScenarioLike, *, quotas: bool = True) -> cp.Problem:
    """The LP itself, for export or study. Its value is the cost per slot."""
    model = _Model(_posed(scenario, quotas))
    return cp.Problem(cp.Minimize(model.cost), model.rows)


def fluid_bound(scenario: ScenarioLike, *, quotas: bool = True) -> FluidBound:
    """Solve the fluid LP, and check its value against the certificate made of its duals."""
    scenario = _posed(scenario, quotas)
    if not average_condition(scenario).cheapest.holds:
        return _infeasible(scenario)
    table, arrivals, model = scenario.table, scenario.mean_arrivals, _Model(scenario)
    weights = table.drop_weight + table.delay_weight + table.aes_penalty
    # HiGHS's tolerances are absolute, so the smallest class sets the unit, within reason.
    sizes = (arrivals * weights)[arrivals * weights > 0]
    unit = float(max(sizes.min(), sizes.max() * 1e-6)) if len(sizes) else 1.0
    primal = unit * solve(cp.Problem(cp.Minimize(model.cost / unit), model.rows), "the fluid LP")

    price = max(0.0, float(model.key_row.dual_value)) * unit / model.unit_bits
    quota_prices = np.maximum(0.0, model.quota_rows.dual_value) * unit * (table.quota > 0)
    multipliers = np.divide(quota_prices, arrivals, out=np.zeros(len(table)), where=arrivals > 0)
    certificate = _certified(scenario, "lower-bound", price, multipliers.tolist())
    if abs(certificate.value - primal) > 1e-7 * max(abs(primal), unit):
        raise SolverError(
            f"the fluid LP's rates cost {primal:.9g} but its prices prove {certificate.value:.9g}"
        )
    rates = [
        np.maximum(0.0, share.value) * arrivals / scenario.slot_s
        for share in (model.otp, model.aes, model.lost)
    ]
    rows = np.column_stack([*rates, multipliers, quota_prices]).tolist()
    return FluidBound(
        kind="fluid",
        feasible=True,
        cost=certificate.value,
        status="optimal",
        certificate=certificate,
        key_price_per_bit=price,
        key_use_bps=float(model.key_bits.value) / scenario.slot_s,
        classes={name: FluidClass(*row) for name, row in zip(table.names, rows, strict=True)},
    )


def _certified(
    scenario: Scenario, claim: str, key_price: float, multipliers: list[float]
) -> Certificate:
    claiming = partial(
        Certificate,
        kind="fluid",
        claim=claim,
        scenario_name=scenario.name,
        evidence={"key_price": key_price, "quota_multipliers": multipliers},
    )
    return claiming(value=prove(claiming(value=0.0), scenario).value)


def _infeasible(scenario: Scenario) -> FluidBound:
    """Pricing a bit at 1 and a discard at the bits it saves leaves the shortfall in bits."""
    table = scenario.table
    certificate = _certified(scenario, "infeasible", 1.0, table.cheapest_bits.tolist())
    asking = table.quota * scenario.mean_arrivals > 0
    conflict = Conflict(
        tuple(name for name, asks in zip(table.names, asking, strict=True) if asks),
        f"even in the cheapest modes the quotas need {certificate.value / scenario.slot_s:,.6g} "
        "bit/s more than the mean supply",
    )
    return FluidBound(
        kind="fluid",
        feasible=False,
        cost=None,
        status="infeasible",
        conflict=conflict,
        certificate=certificate,
    )
