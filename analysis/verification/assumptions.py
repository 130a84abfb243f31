"""The paper's assumptions, each checked against a scenario."""

import math
from itertools import product

import numpy as np

from analysis.bounds.optimum import optimum
from analysis.longrun.cycles import at_supply_rates, why_no_long_run
from analysis.verification.loads import has_load, load_of
from analysis.verification.long_run import witnessed
from analysis.verification.results import Assumption
from analysis.verification.system import Environment, SystemUnderTest, if_possible, remembered
from analysis.verification.waves import most_shift_bps
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import Regimes
from oracle.feasibility import average_condition
from oracle.fluid.solve import fluid_bound
from oracle.static.solve import static_bound

_MOST_LINKS_IN_A_BOX = 6  # a box has 2^n corners; a diamond around it has 2 n


def all_hold(assumptions: list[Assumption]) -> bool:
    return all(assumption.holds is not False for assumption in assumptions)


@remembered
def of_the_theorems(system: SystemUnderTest) -> list[Assumption]:
    """Those of Theorem 1, which Theorem 2 takes over."""
    environment, causal = system.environment, system.scheduler.resolved(system.scenario).causal
    seen = f"{system.label} " + ("sees no future." if causal else "looks ahead.")
    checked = [
        *pays_for_key(system),
        Assumption("The scheduler is causal.", causal, seen),
        *key_keeps(system.scenario),
        has_long_run(environment),
        _supply_suffices(system),
    ]
    if all_hold(checked):
        answer = feasibility(environment, system.scenario)
        checked.append(Assumption("Some scheduler can meet the quotas with this store.", *answer))
    return checked


def of_the_supply_condition(system: SystemUnderTest) -> list[Assumption]:
    scenario = system.scenario
    instead = "`lqkd check` gives the condition for a network, with its bottleneck."
    if unmet := _one_store(scenario, instead) + key_keeps(scenario):
        return unmet
    loaded = has_load(scenario)
    detail = f"The load is {load_of(scenario):.4g}." if loaded else "There is no key or no traffic."
    return [Assumption("There is key and traffic, so the load can be varied.", loaded, detail)]


def of_the_proposition(system: SystemUnderTest) -> list[Assumption]:
    why = "Its sums of key have no routes in them."
    return has_critical_traffic(system) + _one_store(system.scenario, why)


def has_critical_traffic(system: SystemUnderTest) -> list[Assumption]:
    table, busy = system.scenario.table, system.scenario.mean_arrivals > 0
    names = [table.names[c] for c in np.flatnonzero(table.critical & busy)]
    detail = f"Critical: {listing(names)}." if names else "No critical class has any traffic."
    return [Assumption("There is critical traffic.", bool(names), detail)]


def pays_for_key(system: SystemUnderTest) -> list[Assumption]:
    holds = not system.scheduler.unbounded_key
    detail = f"{system.label} " + ("is held to them." if holds else "is given unbounded key.")
    return [Assumption("The scheduler obeys the key constraints.", holds, detail)]


def key_keeps(scenario: Scenario) -> list[Assumption]:
    """Listed only where it fails."""
    detail = (
        "Key expires here (lifetime_s), and the proofs need key that keeps until it is spent. "
        "`lqkd evaluate` still measures the long run."
    )
    return [Assumption("Key does not expire.", False, detail)] if scenario.has_lifetime else []


def _one_store(scenario: Scenario, instead: str) -> list[Assumption]:
    """Listed only where it fails. `instead` says what there is for a network."""
    detail = f"It is stated for one key store, and here are {len(scenario.stores)} links. {instead}"
    return [Assumption("There is one key store.", False, detail)] if scenario.is_network else []


@remembered
def has_long_run(environment: Environment) -> Assumption:
    """Every kind of process has finite second moments, which is all else that the paper asks."""
    statement = "Arrivals and supply have long-run means and finite second moments."
    if why := why_no_long_run(environment.scenario):
        return Assumption(statement, False, f"There is no long run: {why}.")
    if why := _why_runs_differ(environment.prices.rates):
        return Assumption(statement, False, why)
    if environment.is_iid:
        return Assumption(statement, True, "Each slot is drawn afresh.")
    return Assumption(statement, True, "They are Markov or cyclic, and not all i.i.d.")


def _why_runs_differ(rates: Scenario) -> str | None:
    """Runs may have mean supplies of their own, if the fluid value is linear across them."""
    supplies = [keys.supply for keys in rates.stores]
    shifts_bps = np.array([most_shift_bps(s) if isinstance(s, Regimes) else 0.0 for s in supplies])
    if not shifts_bps.any() or _is_linear_within(rates, shifts_bps * rates.slot_s):
        return None
    link = int(shifts_bps.argmax())
    on = f" on {rates.link_names[link]}" if rates.is_network else ""
    return (
        "The supply's swing or drift keeps its place in the cycle, so each run has a long-run mean "
        f"of its own, up to {shifts_bps[link]:,.3g} bit/s from "
        f"{rates.mean_link_bits[link] / rates.slot_s:,.5g}{on}. No one J* holds for them "
        "all. Set `swing` and `drift` to 0, or give them periods that do not divide `cycle_s`."
    )


def _is_linear_within(rates: Scenario, shift_bits: FloatArray) -> bool:
    """Whether the fluid value is linear while each link's supply moves by up to its shift.

    It is convex, so it is enough that it meets its tangent at the corners of that box, or of any
    shape around it. More key never costs more, so links without a price need only their low end.
    """
    middle, mean_bits = fluid_bound(rates), rates.mean_link_bits
    if middle.cost is None:  # the supply condition fails, and says so
        return True
    prices = middle.link_prices
    steps = np.diag(shift_bits)[prices * shift_bits > 0]
    if (count := len(steps)) <= _MOST_LINKS_IN_A_BOX:
        corners = np.array(list(product((-1, 1), repeat=count)))
    else:
        corners = count * np.vstack([np.eye(count), -np.eye(count)])
    for move in corners @ steps - np.where(prices > 0, 0.0, shift_bits):
        cost = fluid_bound(at_supply_rates(rates, mean_bits + move)).cost
        tangent = middle.cost - prices @ move
        if cost is None or not math.isclose(cost, tangent, rel_tol=2e-6, abs_tol=1e-12):
            return False
    return True


def _supply_suffices(system: SystemUnderTest) -> Assumption:
    """At OTP cost, or in the cheapest modes for a scheduler that is seen to use AES."""
    condition = average_condition(system.environment.prices.rates)
    needs_aes = condition.cheapest.holds and not condition.otp.holds
    uses_aes = needs_aes and bool(system.history.sent_aes.any())
    balance = condition.cheapest if uses_aes else condition.otp
    detail = (
        f"{'With AES' if uses_aes else 'At OTP cost'} the quotas need {balance.demand_bps:,.5g} "
        f"bit/s, and the mean supply is {balance.supply_bps:,.5g}."
    )
    if balance.links:
        detail += f" That is on the network's bottleneck, {listing(list(balance.links))}."
    if needs_aes and not uses_aes:
        detail += f" AES would make that enough, but {system.label} was not seen to use it."
    return Assumption("The average supply condition holds.", balance.holds, detail)


def feasibility(environment: Environment, scenario: Scenario) -> tuple[bool | None, str]:
    """Whether the quotas can be met with the scenario's store: by the oracles, or else by `dpp`."""
    feasible, detail = by_the_oracles(environment, scenario)
    if feasible is None and load_of(scenario) < 1 and witnessed(environment, scenario):
        return True, "dpp is measured to meet them."
    return feasible, detail


@remembered
def by_the_oracles(environment: Environment, scenario: Scenario) -> tuple[bool | None, str]:
    """An answer is proved."""
    if not scenario.table.quota.any():
        return True, "No class has a quota."
    if scenario.is_network:
        return None, "The exact and static oracles do not model a network."
    if (feasible := optimum(scenario).feasible) is not None:
        can = "can" if feasible else "cannot"
        return feasible, f"The exact oracle shows that the quotas {can} be met."
    static = if_possible(lambda: static_bound(scenario)) if environment.is_iid else None
    if static and static.feasible and static.bounds_optimum and not static.sampled:
        return True, "The static oracle meets the quotas."
    return None, "The exact oracle is out of reach, and the static one does not settle it."
