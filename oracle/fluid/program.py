"""The fluid LP: a long-run lower bound on J*, and J* itself in the limit of a large store.

Choose rates s (by mode) and d for each class. A message that is sent waits one slot, so Q = s.

    minimise    sum_c lambda (s^OTP + s^AES) + nu s^AES + mu d
    subject to  s^OTP + s^AES + d = mean A       arrivals
                s^AES = 0 without an AES mode    modes
                d <= (1 - theta) mean A          quota (multiplier y_c)
                sum_c k s <= mean G              key (multiplier p, the price of a key bit)

It ignores the initial store, so it is no bound on a finite run.
"""

import cvxpy as cp
import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import ClassTable
from oracle.programs.families import Decision, Family, quota, too_large
from oracle.programs.program import Program


def fluid_program(
    scenario: ScenarioLike, *, quotas: bool = True, max_variables: int | None = None
) -> Program:
    """The LP above. The solver's variables are the rates as shares of each class's arrivals."""
    scenario = load_scenario(scenario)
    table, arrivals = scenario.table, scenario.mean_arrivals
    if max_variables is not None and 3 * len(table) > max_variables:
        remedy = f"it would fit with {max_variables // 3} classes"
        raise too_large("fluid", f"{3 * len(table):,}", max_variables, remedy)
    size = np.where(arrivals > 0, arrivals, 1.0)
    otp, aes, discarded = (
        cp.multiply(size, Decision(len(table), name)) for name in ("otp", "aes", "discarded")
    )
    families = {
        "arrivals": _arrivals(otp + aes + discarded, arrivals, size),
        "modes": _modes(table, aes, size),
        **({"quota": quota(table, arrivals, discarded)} if quotas else {}),
        "key": _key(table, otp, aes, scenario.mean_supply_bits),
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
    )


def fluid_problem(scenario: ScenarioLike, *, quotas: bool = True) -> cp.Problem:
    """The LP of a `scenario`, with or without `quotas`, for export. Its value is J per slot."""
    return fluid_program(scenario, quotas=quotas).problem()


def _arrivals(settled: cp.Expression, arrivals: FloatArray, size: FloatArray) -> Family:
    return Family(settled == arrivals, "every message is sent or discarded, by class", size)


def _modes(table: ClassTable, aes: cp.Expression, size: FloatArray) -> Family:
    most = np.where(table.aes_bits > 0, 2 * size, 0.0)  # slack where there is an AES mode
    return Family(aes <= most, "a class with no AES mode sends nothing by AES", size)


def _key(table: ClassTable, otp: cp.Expression, aes: cp.Expression, supply_bits: float) -> Family:
    spent_bits = table.otp_bits @ otp + table.aes_bits @ aes
    meaning = "the bits spent a slot stay within the mean supply"
    return Family(spent_bits <= supply_bits, meaning, supply_bits or 1.0)
