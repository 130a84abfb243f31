"""The fluid LP: a long-run lower bound on J*, and J* itself in the limit of a large store.

Choose rates s (by mode) and d for each class. A message that is sent waits one slot, so Q = s.

    minimise    sum_c lambda (s^OTP + s^AES) + nu s^AES + mu d
    subject to  s^OTP + s^AES + d = mean A       arrivals
                s^AES = 0 without an AES mode    modes
                d <= (1 - theta) mean A          quota (multiplier y_c)
                sum_c k s <= mean G              key (multiplier p, the price of a key bit)

On a network s is by route too, and each link has a key constraint and a price of its own.
It ignores the initial store, so it is no bound on a finite run. It ignores a key lifetime, as it
does the store's size: either can only raise J*.
"""

import cvxpy as cp
import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from oracle.programs.families import Family, OwnVariable, link_bits, quota, sums_into, too_large
from oracle.programs.program import Program

MODES = "otp", "aes"


def fluid_program(
    scenario: ScenarioLike, *, quotas: bool = True, max_variables: int | None = None
) -> Program:
    """The LP above. The solver's variables are the rates as shares of each class's arrivals."""
    scenario = load_scenario(scenario)
    table, arrivals = scenario.table, scenario.mean_arrivals
    owner = scenario.network.route_class
    if max_variables is not None and (count := 2 * len(owner) + len(table)) > max_variables:
        remedy = f"it would fit with {max_variables // 3} classes"
        remedy += " of one route each" if scenario.is_network else ""
        raise too_large("fluid", f"{count:,}", max_variables, remedy)
    size = np.where(arrivals > 0, arrivals, 1.0)
    route_otp, route_aes = (cp.multiply(size[owner], OwnVariable(len(owner), m)) for m in MODES)
    otp, aes = (sums_into(owner, len(table)) @ sent for sent in (route_otp, route_aes))
    discarded = cp.multiply(size, OwnVariable(len(table), "discarded"))
    families = {
        "arrivals": _arrivals(otp + aes + discarded, arrivals, size),
        "modes": _modes(table, aes, size),
        **({"quota": quota(table, arrivals, discarded)} if quotas else {}),
        "key": _key(scenario, route_otp, route_aes),
    }
    return Program(
        kind="fluid",
        scenario=scenario,
        arrivals=arrivals,
        otp=otp,
        aes=aes,
        discarded=discarded,
        waiting=otp + aes,
        families=families,
        by_route=(route_otp, route_aes) if scenario.is_network else None,
    )


def _arrivals(settled: cp.Expression, arrivals: FloatArray, size: FloatArray) -> Family:
    return Family(settled == arrivals, "every message is sent or discarded, by class", size)


def _modes(table: ClassTable, aes: cp.Expression, size: FloatArray) -> Family:
    most = np.where(table.aes_bits > 0, 2 * size, 0.0)  # slack where there is an AES mode
    return Family(aes <= most, "a class with no AES mode sends nothing by AES", size)


def _key(scenario: Scenario, otp: cp.Expression, aes: cp.Expression) -> Family:
    spent_bits, supply_bits = link_bits(scenario.network, otp, aes), scenario.mean_link_bits
    meaning = "the bits spent a slot stay within the mean supply"
    size = np.where(supply_bits > 0, supply_bits, 1.0)
    if scenario.is_network:
        return Family(spent_bits <= supply_bits, f"{meaning}, by link", size)
    return Family(spent_bits[0] <= supply_bits[0], meaning, float(size[0]))
