"""The constants of the proofs for a scenario. docs/background/theorems.md derives each."""

from dataclasses import dataclass

import numpy as np

from analysis.bounds.drift import arrival_squares
from analysis.verification.loads import load_of
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import Scenario
from oracle.fluid.solve import fluid_bound


@dataclass(frozen=True)
class DriftConstant:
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
    table = scenario.table
    longest_queue = table.horizon * peaks
    most_sent = np.minimum(longest_queue, _most_affordable(scenario))
    most_leaving = np.minimum(longest_queue, most_sent + peaks)
    return float((most_leaving**2 + np.maximum(table.quota * peaks, most_sent) ** 2).sum() / 2)


def _most_affordable(scenario: Scenario) -> FloatArray:
    """By class: the messages that full stores and the highest supply pay for, over its routes."""
    network, peaks = scenario.network, [k.supply.peak(scenario.frame) for k in scenario.stores]
    most_bits = network.capacity_bits + np.array([np.inf if p is None else p for p in peaks])
    bits = np.where(network.hop_aes_bits > 0, network.hop_aes_bits, network.hop_otp_bits)
    by_hop = np.floor(most_bits[network.hop_link] / bits)
    by_route = np.minimum.reduceat(by_hop, network.first_hop[:-1])
    return np.asarray(np.add.reduceat(by_route, network.first_route[:-1]))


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
    """Half of the widest margin; None without quotas, or without room above them.

    The load of a sum of demands is at most the sum of their loads. On a network it can be less, so
    a wider margin may fit there.
    """
    table, arrivals = scenario.table, scenario.mean_arrivals
    asking = table.quota * arrivals > 0
    if not asking.any():
        return None
    room = float((arrivals * (1 - table.quota))[asking].min())
    if room <= 0:
        return None
    only_the_room = np.where(asking, room / np.where(asking, arrivals, 1), 0.0)
    fitting = (1 - load_of(scenario)) / load_of(_with_quotas(scenario, only_the_room))
    messages = room * min(1.0, fitting) / 2
    if not messages > 1e-9:
        return None
    raised = table.quota + only_the_room * messages / room
    dearer, cheaper = fluid_bound(_with_quotas(scenario, raised)).cost, fluid_bound(scenario).cost
    if dearer is None or cheaper is None:
        return None
    return Margin(messages, max(0.0, dearer - cheaper))


def _with_quotas(scenario: Scenario, quotas: FloatArray) -> Scenario:
    pairs = zip(scenario.classes, quotas.tolist(), strict=True)
    classes = tuple(spec.model_copy(update={"quota": quota}) for spec, quota in pairs)
    return scenario.model_copy(update={"classes": classes})
