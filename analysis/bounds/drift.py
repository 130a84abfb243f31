"""The B in the bound J <= J_fluid + B / V for `dpp`. docs/background/theorems.md derives it."""

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Process
from lyapunov_qkd.scenario.stochastic import Poisson
from oracle.states.numbering import named_processes


def not_iid(scenario: Scenario) -> tuple[str, ...]:
    """The processes that are not drawn afresh in each slot."""

    def is_iid(process: Process) -> bool:
        model = process.markov_model(scenario.frame)
        if model is None:
            return isinstance(process, Poisson)
        return bool((model.probs == model.probs[0]).all())

    return tuple(name for name, p in named_processes(scenario).items() if not is_iid(p))


def dpp_constant(scenario: Scenario, sigma_bits: float) -> float:
    """B = sum_c (1 + theta^2) E[A^2] / 2 + (E[(sum_c k A)^2] + E[G^2]) / (2 sigma^2)."""
    table, means, squares = scenario.table, scenario.mean_arrivals, arrival_squares(scenario)
    bits = table.otp_bits.astype(np.float64)
    demand_square = (bits @ means) ** 2 + bits**2 @ (squares - means**2)
    key_squares = demand_square + _mean_square(scenario.keys.supply, scenario)
    return float(((1 + table.quota**2) @ squares + key_squares / sigma_bits**2) / 2)


def arrival_squares(scenario: Scenario) -> FloatArray:
    """E[A^2] of each class; infinite where it is not known."""
    return np.array([_mean_square(c.arrivals, scenario) for c in scenario.classes])


def _mean_square(process: Process, scenario: Scenario) -> float:
    if isinstance(process, Poisson):
        mean = process.mean(scenario.frame)
        return mean + mean**2
    model = process.markov_model(scenario.frame)
    if model is None:
        return np.inf
    return float(model.value_shares @ model.values.astype(np.float64) ** 2)
