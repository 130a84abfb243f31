"""The B in the bound J <= J_fluid + B / V for `dpp`. docs/background/theorems.md derives it."""

from itertools import permutations

import numpy as np
from numpy.typing import ArrayLike

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Process
from lyapunov_qkd.scenario.site_traffic import SiteTraffic, whole_fleet
from lyapunov_qkd.scenario.stochastic import Poisson
from oracle.states.numbering import named_processes


def not_iid(scenario: Scenario) -> tuple[str, ...]:
    """The processes that are not drawn afresh in each slot."""

    def is_iid(process: Process) -> bool:
        model = process.markov_model(scenario.frame)
        if model is None:
            return isinstance(process, Poisson)
        return bool((model.probs == model.probs[0]).all())

    processes = named_processes(scenario).items()
    return tuple(name for name, process in processes if not is_iid(whole_fleet(process)))


def pad_bits_by_link(scenario: Scenario) -> FloatArray:
    """[class, link]: a message's OTP cost on each link that one of its routes takes, or else 0."""
    network = scenario.network
    bits = np.zeros((len(scenario.classes), len(network)))
    bits[network.route_class[network.hop_route], network.hop_link] = network.hop_otp_bits
    return bits


def dpp_constant(scenario: Scenario, sigma_bits: ArrayLike) -> float:
    """B = sum_c (1 + theta^2) E[A^2] / 2 + sum_l (E[(sum_c k A)^2] + E[G^2]) / (2 sigma^2).

    `sigma_bits` is one number, or one for each link. Links on no route are left out.
    """
    table, bits = scenario.table, pad_bits_by_link(scenario)
    key_squares = (scenario.mean_arrivals @ bits) ** 2 + demand_variances(scenario, bits)
    key_squares += supply_squares(scenario)
    by_link = (key_squares / np.square(sigma_bits))[bits.any(axis=0)]
    return float(((1 + table.quota**2) @ arrival_squares(scenario) + by_link.sum()) / 2)


def demand_variances(scenario: Scenario, weights: FloatArray) -> FloatArray:
    """The variance of sum_c w_c A_c in one slot, for each column of `weights`.

    Classes are independent, but flows that share out one draw N are not. With shares s, the
    covariance of two of them is s s' (Var N - E N).
    """
    frame, means = scenario.frame, scenario.mean_arrivals
    covariance = np.diag(arrival_squares(scenario) - means**2)
    flows: dict[str, dict[int, SiteTraffic]] = {}
    for c, spec in enumerate(scenario.classes):
        if isinstance(spec.arrivals, SiteTraffic) and spec.arrivals.is_split:
            flows.setdefault(spec.arrivals.class_name, {})[c] = spec.arrivals
    for group in flows.values():
        for (c, one), (d, other) in permutations(group.items(), 2):
            if one.whole == other.whole:
                mean = one.whole.mean(frame)
                excess = _mean_square(one.whole, scenario) - mean**2 - mean
                covariance[c, d] = one.share(frame) * other.share(frame) * excess
            else:  # different processes on one random stream: the most that it can be
                covariance[c, d] = np.sqrt(covariance[c, c] * covariance[d, d])
    return np.asarray((weights * (covariance @ weights)).sum(axis=0))


def arrival_squares(scenario: Scenario) -> FloatArray:
    """E[A^2] of each class; infinite where it is not known."""
    return np.array([_mean_square(c.arrivals, scenario) for c in scenario.classes])


def supply_squares(scenario: Scenario) -> FloatArray:
    """E[G^2] of each link; infinite where it is not known."""
    return np.array([_mean_square(keys.supply, scenario) for keys in scenario.stores])


def _mean_square(process: Process, scenario: Scenario) -> float:
    if isinstance(process, SiteTraffic) and process.is_split:  # a binomial part of the whole
        share, mean = process.share(scenario.frame), process.mean(scenario.frame)
        return share**2 * _mean_square(process.whole, scenario) + (1 - share) * mean
    if isinstance(process, Poisson):
        mean = process.mean(scenario.frame)
        return mean + mean**2
    model = process.markov_model(scenario.frame)
    if model is None:
        return np.inf
    return float(model.value_shares @ model.values.astype(np.float64) ** 2)
