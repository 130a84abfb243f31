"""Solving the fluid LP, with prices from its duals and a certificate made of them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.errors import SolverError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.paths import cheapest_route, key_costs
from oracle.feasibility import Balance, average_condition
from oracle.fluid.prices import dual_value
from oracle.fluid.program import fluid_program
from oracle.programs.program import Program
from oracle.results.bound import Bound, Conflict
from oracle.results.certificate import Certificate, route_evidence
from oracle.solving.claims import certified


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
    """The fluid LP's optimum and prices. It has every attribute of `Bound`.

    `cost` is the value that the prices prove, and the rates agree with it.

    Attributes
    ----------
    key_price_per_bit : float or None
        The price p, in cost per bit. One more bit a slot lowers the bound by at most this. None on
        a network, or if the LP is infeasible.
    key_use_bps : float or None
        The key that the optimal rates spend, in bit/s, summed over the links.
    classes : mapping
        For each class: `otp_per_s`, `aes_per_s` and `discarded_per_s` in messages a second;
        `quota_multiplier`, which is y, in cost per message; and `quota_price`, which is
        dJ / d theta = y mean A, in cost per slot.
    links : mapping
        For each link, even a single one: `key_price_per_bit`, `key_use_bps` and `supply_bps`.
    routes : mapping
        Messages a second by class and then by route, in the routing that spends the least key.

    See Also
    --------
    fluid_bound
    """

    key_price_per_bit: float | None = None
    key_use_bps: float | None = None
    classes: Mapping[str, FluidClass] = field(default_factory=dict)
    links: Mapping[str, FluidLink] = field(default_factory=dict)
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
    """A long-run lower bound on J*, from mean rates alone.

    It is J* itself in the limit of a large store whose key keeps. It is no bound on a finite run,
    which can live off its initial store.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    quotas : bool, default True
        Whether the quotas must hold. If so, it bounds only the schedulers that meet them.

    Returns
    -------
    FluidBound
        The cost per slot, the optimal rates, the prices and a checked certificate.

    Notes
    -----
    For each class, choose the messages a slot to send in each mode, s, and to discard, d. A message
    that is sent waits one slot. No variable is negative::

        minimise    sum_c lambda (s_OTP + s_AES) + nu s_AES + mu d
        subject to  s_OTP + s_AES + d = mean A                     for each class
                    s_AES = 0                                      without an AES mode
                    d <= (1 - theta) mean A                        quota, with multiplier y
                    sum_c k_OTP s_OTP + k_AES s_AES <= mean G      key, with multiplier p

    On a network s is by route too, over every route, and each link has its own key and price.

    Examples
    --------
    >>> from oracle import fluid_bound
    >>> bound = fluid_bound("tiny")
    >>> round(bound.cost, 3), round(bound.key_price_per_bit, 3)
    (0.465, 0.65)
    """
    scenario = load_scenario(scenario)
    if not quotas:
        scenario = scenario.with_quotas(0)
    if not (balance := average_condition(scenario).cheapest).holds:
        return _infeasible(scenario, balance)
    routed, table = scenario.with_routes(None), scenario.table
    while True:  # the listed routes carry the optimum, but its prices may leave others too cheap
        lp, network = fluid_program(routed), routed.network
        if (found := lp.solve()).cost is None:
            raise SolverError("the solver calls the fluid LP infeasible, but the supply is enough")
        prices, multipliers = (np.ravel(found.duals[row]).clip(min=0) for row in ("key", "quota"))
        cost = dual_value(scenario, prices, multipliers, infeasible=False).value
        error = abs(cost - found.cost) / max(abs(found.cost), lp.cost_unit)
        ways = product(range(len(table)), (False, True))
        wider = network.with_more((c, cheapest_route(network, c, aes, prices)) for c, aes in ways)
        if error <= 1e-12 or wider.routes == network.routes:
            break
        routed = scenario.with_routes(wider.by_class)
    cost, certificate = _proved_by(scenario, prices, multipliers, infeasible=False)
    if error > 1e-7:
        raise SolverError(
            f"the fluid LP's rates cost {found.cost:.9g} but its prices prove {cost:.9g}"
        )
    rates = np.array([found.otp, found.aes, found.discarded]) / scenario.slot_s
    rows = np.column_stack([*rates, multipliers, multipliers * lp.arrivals]).tolist()
    otp, aes = _least_key_routing(lp) / scenario.slot_s if lp.by_route else rates[:2]
    use_bps = otp @ network.key_use() + aes @ network.key_use(aes=True)
    links = np.column_stack([prices, use_bps, scenario.mean_link_bits / scenario.slot_s]).tolist()
    return FluidBound(
        kind="fluid",
        feasible=True,
        cost=cost,
        status="optimal",
        certificate=certificate,
        caveats=tuple(scenario.route_caveats),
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


def _proved_by(
    scenario: Scenario, prices: FloatArray, multipliers: FloatArray, *, infeasible: bool
) -> tuple[float, Certificate]:
    dual = dual_value(scenario, prices, multipliers, infeasible=infeasible)
    price = prices.tolist() if scenario.is_network else float(prices[0])
    evidence: dict[str, Any] = {"key_price": price} | route_evidence(scenario)
    proof = certified("fluid", scenario, dual, multipliers, infeasible=infeasible, **evidence)
    return dual.value, proof


def _infeasible(scenario: Scenario, balance: Balance) -> FluidBound:
    """Pricing a bit at its link's weight, and a discard at what it saves, leaves the shortfall."""
    table, network = scenario.table, scenario.first_network
    weights = np.array(
        [balance.links.get(name, not balance.links) for name in network.names], float
    )
    cheapest = enumerate(table.aes_bits > 0)
    saved_bits = np.array([key_costs(network, c, aes, weights) for c, aes in cheapest])
    short_bits, certificate = _proved_by(scenario, weights, saved_bits, infeasible=True)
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
        caveats=tuple(scenario.route_caveats),
    )
