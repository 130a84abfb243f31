"""The links that are sized, and the mean key rate that they need in a run without end."""

import math

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray
from lyapunov_qkd.errors import SolverError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import Constant
from oracle.feasibility import Balance, average_condition

RATE_ROUNDING = 1e-6  # a scaled supply is written to seven digits
_MOST_BOTTLENECKS = 200


def chosen_links(scenario: Scenario, name: str | None) -> tuple[int, ...]:
    """The named link, or all."""
    return tuple(range(len(scenario.stores))) if name is None else (scenario.network.index(name),)


def path_of(scenario: Scenario, link: int) -> str:
    """What the link's keys start with in an override."""
    return f"links.{scenario.link_names[link]}" if scenario.links else "keys"


def rate_shares(scenario: Scenario, links: tuple[int, ...]) -> FloatArray:
    """Each link's share of their mean rate; equal shares if they give no key."""
    means = scenario.mean_link_bits[list(links)]
    return means / means.sum() if means.any() else np.full(len(links), 1 / len(links))


def demand_bps(scenario: Scenario) -> float:
    """The key that the quotas need in the cheapest modes, if each message crosses one link."""
    table = scenario.table
    return float(scenario.mean_arrivals * table.quota @ table.cheapest_bits) / scenario.slot_s


def without_aes(scenario: Scenario, classes: BoolArray) -> Scenario:
    """With the one-time pad alone in these classes."""
    changed = (
        spec.model_copy(update={"aes_key_bits": None}) if chosen else spec
        for spec, chosen in zip(scenario.classes, classes, strict=True)
    )
    return scenario.model_copy(update={"classes": tuple(changed)})


def least_mean_bps(scenario: Scenario, links: tuple[int, ...]) -> float:
    """The least mean rate of these links together at which the quotas can be routed.

    It is infinite if the other links are a bottleneck by themselves. Each step raises the rate
    until the tightest bottleneck is relieved, so it never passes the least.
    """
    if not scenario.is_network:
        return demand_bps(scenario)
    shares, rate_bps = rate_shares(scenario, links), 0.0
    for _ in range(_MOST_BOTTLENECKS):
        balance = _balance_at(scenario, dict(zip(links, rate_bps * shares, strict=True)))
        if balance.cover >= 1 - 1e-9:
            return rate_bps
        relief = float(shares @ [balance.links.get(scenario.link_names[n], 0.0) for n in links])
        if relief == 0:
            return math.inf
        rate_bps -= balance.margin_bps / relief
    raise SolverError(f"the least mean key rate of {scenario.name} did not settle")


def _balance_at(scenario: Scenario, rates_bps: dict[int, float]) -> Balance:
    links = tuple(
        link.model_copy(update={"supply": Constant(rate_bps=rates_bps[n])})
        if n in rates_bps
        else link
        for n, link in enumerate(scenario.stores)
    )
    return average_condition(scenario.model_copy(update={"links": links})).cheapest
