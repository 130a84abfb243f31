"""The constants of the proofs for a scenario. docs/background/theorems.md derives each."""

from dataclasses import dataclass

import numpy as np

from analysis.bounds.drift import arrival_squares
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import Scenario
from oracle.fluid import fluid_bound


@dataclass(frozen=True)
class Constant:
    """A stated B, and whose it is."""

    B: float
    source: str

    def __str__(self) -> str:
        return f"{self.source} B = {self.B:.4g}"


def arrival_peaks(scenario: Scenario) -> FloatArray:
    """A^max of each class; infinite where there is none."""
    peaks = (c.arrivals.peak(scenario.frame) for c in scenario.classes)
    return np.array([np.inf if peak is None else peak for peak in peaks], np.float64)


def drift_constant(scenario: Scenario, peaks: FloatArray) -> float:
    """The paper's B: the most that sum_c ((A - S - E)^2 + (theta A - S)^2) / 2 can be, if no
    slot has more arrivals than `peaks`."""
    table, keys = scenario.table, scenario.keys
    longest_queue = table.horizon * peaks
    supply_peak = keys.supply.peak(scenario.frame)
    affordable = (
        np.inf if supply_peak is None else (keys.capacity_bits + supply_peak) // table.cheapest_bits
    )
    most_sent = np.minimum(longest_queue, affordable)
    most_leaving = np.minimum(longest_queue, most_sent + peaks)
    return float((most_leaving**2 + np.maximum(table.quota * peaks, most_sent) ** 2).sum() / 2)


def mean_drift_constant(scenario: Scenario) -> float:
    """A bound on the time average of that sum with i.i.d. arrivals, which is all that Theorem 2's
    proof uses. What leaves in a slot is at most the last tau slots' arrivals."""
    table, means, squares = scenario.table, scenario.mean_arrivals, arrival_squares(scenario)
    window_square = table.horizon * (squares - means**2) + (table.horizon * means) ** 2
    leaving = np.minimum(window_square, table.horizon * arrival_peaks(scenario) * means)
    return float(((1 + table.quota**2) * squares + 2 * leaving).sum() / 2)


@dataclass(frozen=True)
class Margin:
    """Every quota can be passed by `messages` a slot, for `extra_cost` over the fluid value."""

    messages: float
    extra_cost: float

    def debt_bound(self, constant: float, V: float) -> float:
        """The bound on the mean of sum_c U_c under `dpp`."""
        return (constant + V * self.extra_cost) / self.messages


def quota_margin(scenario: Scenario) -> Margin | None:
    """Half of the widest margin; None without quotas, or without room above them."""
    table, arrivals = scenario.table, scenario.mean_arrivals
    asking = table.quota * arrivals > 0
    if not asking.any():
        return None
    spare_bits = scenario.mean_supply_bits - table.quota * arrivals @ table.cheapest_bits
    room = (arrivals * (1 - table.quota))[asking].min()
    messages = float(min(room, spare_bits / table.cheapest_bits[asking].sum())) / 2
    if messages <= 1e-9:
        return None
    raised = {
        f"classes.{table.names[c]}.quota": table.quota[c] + messages / arrivals[c]
        for c in np.flatnonzero(asking)
    }
    dearer, cheaper = fluid_bound(scenario.override(raised)).cost, fluid_bound(scenario).cost
    if dearer is None or cheaper is None:
        return None
    return Margin(messages, max(0.0, dearer - cheaper))
