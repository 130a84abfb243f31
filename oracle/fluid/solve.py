"""Solving the fluid LP, with prices from its duals and a certificate made of them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import SolverError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.tables import listing
from oracle.feasibility import Balance, average_condition
from oracle.fluid.prices import dual_value, key_costs
from oracle.fluid.program import fluid_program
from oracle.programs.program import Program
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


@dataclass(frozen=True)
class FluidLink:
    """One link's key. Each further bit a slot lowers the bound by at most its price."""

    key_price_per_bit: float
    key_use_bps: float
    supply_bps: float


@dataclass(frozen=True, kw_only=True)
class FluidBound(Bound):
    """`cost` is the value of the prices. The certificate and the rates agree with it.

    A network has no single `key_price_per_bit`, and its `key_use_bps` is the sum over `links`.
    `routes` has the messages a second by class and route, in the routing that spends least key.
    """

    key_price_per_bit: float | None = None  # -dJ / d mean G
    key_use_bps: float | None = None
    classes: Mapping[str, FluidClass] = field(default_factory=dict)
    links: Mapping[str, FluidLink] = field(default_factory=dict)  # for one link too
    routes: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    @property
    def link_prices(self) -> FloatArray:
        """The price of a bit, in the order of the links; empty if the LP is infeasible."""
        return np.array([link.key_price_per_bit for link in self.links.values()])

    def to_dict(self) -> dict[str, Any]:
        data = super().to_dict()
        if len(self.links) < 2:
            del data["links"], data["routes"]
        return data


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
    if not (balance := average_condition(scenario).cheapest).holds:
        return _infeasible(scenario, balance)
    table, lp = scenario.table, fluid_program(scenario)
    found = lp.solve()
    if found.cost is None:
        raise SolverError("the solver calls the fluid LP infeasible, but the supply is enough")
    prices, multipliers = (np.maximum(0.0, np.ravel(found.duals[row])) for row in ("key", "quota"))
    cost, certificate = _certified(scenario, prices, multipliers, infeasible=False)
    if abs(cost - found.cost) > 1e-7 * max(abs(found.cost), lp.cost_unit):
        raise SolverError(
            f"the fluid LP's rates cost {found.cost:.9g} but its prices prove {cost:.9g}"
        )
    rates = np.array([found.otp, found.aes, found.discarded]) / scenario.slot_s
    rows = np.column_stack([*rates, multipliers, multipliers * lp.arrivals]).tolist()
    network = scenario.network
    otp, aes = _least_key_routing(lp) / scenario.slot_s if lp.by_route else rates[:2]
    use_bps = otp @ network.key_use() + aes @ network.key_use(aes=True)
    links = np.column_stack([prices, use_bps, scenario.mean_link_bits / scenario.slot_s]).tolist()
    return FluidBound(
        kind="fluid",
        feasible=True,
        cost=cost,
        status="optimal",
        certificate=certificate,
        key_price_per_bit=None if scenario.is_network else float(prices[0]),
        key_use_bps=float(use_bps.sum()),
        classes={name: FluidClass(*row) for name, row in zip(table.names, rows, strict=True)},
        links={name: FluidLink(*row) for name, row in zip(network.names, links, strict=True)},
        routes={
            name: {network.route_name(r): float(otp[r] + aes[r]) for r in network.routes_of(c)}
            for c, name in enumerate(table.names)
        },
    )


def _least_key_routing(lp: Program) -> FloatArray:
    """By mode and route, the rates just found. Where key has no price they may take detours."""
    assert lp.by_route is not None
    found = np.array([sent.value for sent in lp.by_route])
    size = np.where(lp.arrivals > 0, lp.arrivals, 1.0)
    same = [sent / size == sent.value / size for sent in (lp.otp, lp.aes)]
    with suppress(SolverError):  # by rounding error; the routing at hand is optimal too
        if lp.solve(same, cp.sum(lp.link_bits) / (lp.link_bits.value.sum() or 1.0)).feasible:
            found = np.array([sent.value for sent in lp.by_route])
    return np.asarray(np.maximum(0.0, found))


def _certified(
    scenario: Scenario, prices: FloatArray, multipliers: FloatArray, *, infeasible: bool
) -> tuple[float, Certificate]:
    dual = dual_value(scenario, prices, multipliers, infeasible=infeasible)
    key_price = prices.tolist() if scenario.is_network else float(prices[0])
    evidence = {"key_price": key_price, "quota_multipliers": multipliers.tolist()}
    certificate = build_certificate("fluid", scenario, dual, evidence, infeasible=infeasible)
    return dual.value, confirmed(certificate, scenario)


def _infeasible(scenario: Scenario, balance: Balance) -> FluidBound:
    """Pricing a bit at its link's weight, and a discard at what it saves, leaves the shortfall."""
    table, network = scenario.table, scenario.network
    weights = np.array(
        [balance.links.get(name, not balance.links) for name in network.names], float
    )
    otp, aes = (key_costs(network, weights, mode) for mode in (False, True))
    saved_bits = np.where(table.aes_bits > 0, aes, otp)
    short_bits, certificate = _certified(scenario, weights, saved_bits, infeasible=True)
    asking = table.quota * scenario.mean_arrivals * saved_bits > 0
    names = tuple(name for name, asks in zip(table.names, asking, strict=True) if asks)
    text = (
        f"even in the cheapest modes the quotas need {short_bits / scenario.slot_s:,.6g} "
        "bit/s more than the mean supply"
    )
    if scenario.is_network:
        text = (
            f"even in the cheapest modes and on the best routes, the quotas of {listing(names)} "
            f"need at least {short_bits / scenario.slot_s:,.6g} bit/s more than the mean supply "
            f"of {listing(list(balance.links))}"
        )
    conflict = Conflict(names, text)
    return FluidBound(
        kind="fluid",
        feasible=False,
        cost=None,
        status="infeasible",
        conflict=conflict,
        certificate=certificate,
    )
