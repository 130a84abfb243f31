"""How fast any scheduler's gap can fall with the store. docs/background/theorems.md has the proof.

At the fluid LP's prices each class has a best option: the pad, AES or refusal. If some class has
two, a scheduler can steer the store with it for nothing, and the gap falls exponentially. If none
has, every bit of steering has a cost, and the gap falls as 1 / K_max.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from analysis.bounds.drift import demand_variances, not_iid, supply_squares
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulation.tilts import Family, sources_of
from oracle.fluid.prices import optimal_key_prices

_TIE = 1e-9  # of an option's cost
_FLATTEST = 1e-15  # exponent per bit


@dataclass(frozen=True)
class Converse:
    """The law of J* - J_fluid as the store grows. It has either a `constant` or a `decay_bits`.

    No scheduler's gap is under `constant` / (K_max + `margin_bits`). Unbounded arrivals or supply
    give no such margin, and the bound then holds for large stores. That J* attains it is not
    proved. Otherwise each `decay_bits` more of store divide the gap by e; 0 means that it ends.
    """

    constant: float | None = None
    margin_bits: float | None = None
    decay_bits: float | None = None

    def least_gap(self, capacity_bits: ArrayLike) -> FloatArray:
        """Without a margin, this holds only in the limit of a large store."""
        widths_bits = np.add(capacity_bits, self.margin_bits or 0.0)
        return np.asarray((self.constant or 0.0) / widths_bits)

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


def converse_of(scenario: Scenario) -> Converse | None:
    """None unless there is one link with i.i.d. processes, and the quotas leave some room."""
    table = scenario.table
    if scenario.is_network or not_iid(scenario) or (table.quota == 1).any():
        return None
    prices = optimal_key_prices(scenario)
    if prices is None or math.isinf(prices[1]):
        return None
    least_bits, most_bits = _best_bits(scenario, sum(prices) / 2)
    if prices[0] == prices[1] or (least_bits != most_bits)[scenario.mean_arrivals > 0].any():
        # Below some level of the store it spends the least, and above it the most.
        to_run_dry = _reach_bits(scenario, least_bits, 1)
        to_spill = _reach_bits(scenario, most_bits, -1) if prices[1] > 0 else 0.0
        return Converse(decay_bits=to_run_dry + to_spill)
    variance = demand_variances(scenario, least_bits[:, None])[0]
    variance += max(0.0, supply_squares(scenario)[0] - scenario.mean_supply_bits**2)
    constant = float((prices[1] - prices[0]) * variance / 2)
    peaks = [process.peak(scenario.frame) for process in scenario.processes]
    if None in peaks:
        return Converse(constant)
    *arrivals, supply_bits = np.array(peaks, np.float64)
    busy_bits = least_bits * arrivals
    return Converse(constant, float(busy_bits @ table.horizon + max(busy_bits.sum(), supply_bits)))


def _best_bits(scenario: Scenario, price: float) -> tuple[FloatArray, FloatArray]:
    """By class, the least and the most key among the options that are best at this price."""
    table = scenario.table
    bits = np.array([table.otp_bits, table.aes_bits, 0 * table.otp_bits], np.float64)
    with_aes = np.where(table.aes_bits > 0, table.aes_penalty, np.inf)
    sending = table.delay_weight + price * bits[:2] + [np.zeros(len(table)), with_aes]
    # A quota's multiplier raises the cost of a refusal until it is no better than sending.
    refusing = np.maximum(table.drop_weight, np.where(table.quota > 0, sending.min(axis=0), 0.0))
    costs = np.vstack([sending, refusing])
    best = costs <= costs.min(axis=0) * (1 + _TIE)
    return np.where(best, bits, np.inf).min(axis=0), np.where(best, bits, 0.0).max(axis=0)


def _reach_bits(scenario: Scenario, bits: FloatArray, sign: int) -> float:
    """The bits for each factor e in the chance that sign (sum bits A - G) adds up to them."""
    theta = Family(scenario, sources_of(scenario), sign * np.append(bits, -1)).root(_FLATTEST)
    return 1 / theta if theta else math.inf
