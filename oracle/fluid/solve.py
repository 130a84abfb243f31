"""Solving the fluid LP, with prices from its duals and a certificate made of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import SolverError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from oracle.feasibility import average_condition
from oracle.fluid.prices import dual_value
from oracle.fluid.program import fluid_program
from oracle.results.bound import Bound, Conflict
from oracle.results.certificate import Certificate
from oracle.solving.claims import build_certificate, confirmed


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
    """`cost` is the value of the prices. The certificate and the rates agree with it."""

    key_price_per_bit: float | None = None  # -dJ / d mean G
    key_use_bps: float | None = None
    classes: Mapping[str, FluidClass] = field(default_factory=dict)


def fluid_bound(scenario: ScenarioLike, *, quotas: bool = True) -> FluidBound:
    """Solve the fluid LP, and check its value against the certificate made of its duals.

    Args:
        scenario: A scenario, a preset's name or a file.
        quotas: Whether the quotas must hold.
    """
    scenario = load_scenario(scenario)
    if not quotas:
        classes = tuple(spec.model_copy(update={"quota": 0.0}) for spec in scenario.classes)
        scenario = scenario.model_copy(update={"classes": classes})
    if not average_condition(scenario).cheapest.holds:
        return _infeasible(scenario)
    table, lp = scenario.table, fluid_program(scenario)
    found = lp.solve()
    if found.cost is None:
        raise SolverError("the solver calls the fluid LP infeasible, but the supply is enough")
    price, multipliers = max(0.0, float(found.duals["key"])), np.maximum(0.0, found.duals["quota"])
    cost, certificate = _certified(scenario, price, multipliers, infeasible=False)
    if abs(cost - found.cost) > 1e-7 * max(abs(found.cost), lp.cost_unit):
        raise SolverError(
            f"the fluid LP's rates cost {found.cost:.9g} but its prices prove {cost:.9g}"
        )
    rates = np.array([found.otp, found.aes, found.discarded]) / scenario.slot_s
    rows = np.column_stack([*rates, multipliers, multipliers * lp.arrivals]).tolist()
    return FluidBound(
        kind="fluid",
        feasible=True,
        cost=cost,
        status="optimal",
        certificate=certificate,
        key_price_per_bit=price,
        key_use_bps=float(table.otp_bits @ rates[0] + table.aes_bits @ rates[1]),
        classes={name: FluidClass(*row) for name, row in zip(table.names, rows, strict=True)},
    )


def _certified(
    scenario: Scenario, key_price: float, multipliers: FloatArray, *, infeasible: bool
) -> tuple[float, Certificate]:
    dual = dual_value(scenario, key_price, multipliers, infeasible=infeasible)
    evidence = {"key_price": key_price, "quota_multipliers": multipliers.tolist()}
    certificate = build_certificate("fluid", scenario, dual, evidence, infeasible=infeasible)
    return dual.value, confirmed(certificate, scenario)


def _infeasible(scenario: Scenario) -> FluidBound:
    """Pricing a bit at 1 and a discard at the bits it saves leaves the shortfall in bits."""
    table = scenario.table
    saved_bits = table.cheapest_bits.astype(np.float64)
    short_bits, certificate = _certified(scenario, 1.0, saved_bits, infeasible=True)
    asking = table.quota * scenario.mean_arrivals > 0
    conflict = Conflict(
        tuple(name for name, asks in zip(table.names, asking, strict=True) if asks),
        f"even in the cheapest modes the quotas need {short_bits / scenario.slot_s:,.6g} "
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
