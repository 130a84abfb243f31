"""The fluid LP: a long-run lower bound on J*, and J* itself in the limit of a large store.

Choose rates s (by mode) and d for each class:

    minimise    sum_c lambda (s^OTP + s^AES) + nu s^AES + mu d
    subject to  s^OTP + s^AES + d = mean A
                d <= (1 - theta) mean A          (multiplier y_c)
                sum_c k s <= mean G              (multiplier p, the price of a key bit)

It ignores the initial store, so it is no bound on a finite run.
"""

import cvxpy as cp
import numpy as np

from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario


class FluidLp:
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
            self.aes <= np.where(table.aes_bits > 0, 1, 0),
            self.quota_rows,
            self.key_row,
        ]
        self.cost = (
            (arrivals * table.delay_weight) @ (self.otp + self.aes)
            + (arrivals * table.aes_penalty) @ self.aes
            + (arrivals * table.drop_weight) @ self.lost
        )


def scenario_to_solve(source: ScenarioLike, quotas: bool) -> Scenario:
    """The scenario, with its quotas at 0 if they are not to hold."""
    scenario = load_scenario(source)
    if quotas:
        return scenario
    classes = tuple(spec.model_copy(update={"quota": 0.0}) for spec in scenario.classes)
    return scenario.model_copy(update={"classes": classes})


def fluid_problem(scenario: ScenarioLike, *, quotas: bool = True) -> cp.Problem:
    """The LP itself, for export or study. Its value is the cost per slot."""
    model = FluidLp(scenario_to_solve(scenario, quotas))
    return cp.Problem(cp.Minimize(model.cost), model.rows)
