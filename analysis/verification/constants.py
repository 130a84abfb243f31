"""The constants of the proofs for a scenario. docs/background/theorems.md derives each."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from analysis.bounds.drift import arrival_squares, pad_bits_by_link
from analysis.longrun.cycles import at_long_run_rates
from analysis.verification.loads import load_of
from analysis.verification.waves import slowest_beat_s
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.site_traffic import whole_fleet
from lyapunov_qkd.scenario.stochastic import Markov, Mmpp
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.scenario.trace import stream_trace
from lyapunov_qkd.scenario.traffic import FaultBursts, Periodic
from oracle.fluid.solve import fluid_bound
from oracle.states.cycles import cycle_slots

_FORGOTTEN = 1e-6  # of a chain's distance from its long run
_LONGEST_MEMORY = 2**20
_LEAST_SLOTS = 2**15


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


def frame_slots(scenario: Scenario) -> int | None:
    """T: whole cycles that outlast every process's memory. None if that is too long to sample."""
    cycle, memory = cycle_slots(scenario), 1.0
    for process in map(whole_fleet, scenario.processes):
        if isinstance(process, Markov | Mmpp):
            roots = np.linalg.eigvals(np.array(process.transitions))
            rest = np.delete(roots, np.abs(roots - 1).argmin())
            turning = np.abs(rest) > 1 - 1e-12  # a periodic chain has one for each further step
            if turning.any():
                cycle = math.lcm(round(cycle), 1 + int(turning.sum()))
            slowest = np.abs(rest[~turning]).max(initial=_FORGOTTEN)
            memory = max(memory, len(roots) + math.log(_FORGOTTEN) / math.log(slowest))
        elif isinstance(process, FaultBursts):
            memory = max(memory, process.burst_s / scenario.slot_s + 1)
        elif isinstance(process, Periodic):
            memory = max(memory, 2 * process.jitter_s / scenario.slot_s + 1)
        elif isinstance(process, Regimes):
            memory = max(memory, slowest_beat_s(process) / scenario.slot_s)
    return round(cycle * math.ceil(memory / cycle)) if memory <= _LONGEST_MEMORY else None


def multi_slot_constant(
    scenario: Scenario, sigma_bits: ArrayLike, frame: int, seeds: Sequence[int]
) -> Estimate:
    """The B_T of `dpp`, for frames of `frame` slots, as a mean over the seeds' traces."""
    quota, rates = scenario.table.quota[:, None], at_long_run_rates(scenario)
    slots = frame * (2 + math.ceil(_LEAST_SLOTS / frame))
    bits = pad_bits_by_link(scenario)
    link_weights = bits.any(axis=0) / np.square(sigma_bits)

    def of_one(seed: int) -> float:
        trace = next(stream_trace(scenario, seed, replace(scenario.frame, slots=slots)))
        arrivals = np.ascontiguousarray(trace.arrivals.T, np.float64)  # by class, then slot
        supply = np.ascontiguousarray(trace.link_supply_bits.T, np.float64)
        offered, excess = np.roll(arrivals, 1, axis=1), arrivals - rates.mean_arrivals[:, None]
        debt_step = np.maximum(quota * arrivals, offered)
        key_step = np.maximum(bits.T @ offered, supply)
        owed = quota * _still_to_come(excess, frame)
        to_send = _still_to_come(np.roll(excess, 1, axis=1), frame)
        debt_swing = np.maximum(np.abs(owed), np.abs(owed - to_send))
        key_swing = bits.T @ np.abs(to_send)
        key_swing += np.abs(_still_to_come(supply - rates.mean_link_bits[:, None], frame))
        terms = (debt_step * (debt_step / 2 + debt_swing)).sum(axis=0)
        terms += link_weights @ (key_step * (key_step / 2 + key_swing))
        return float(terms[frame:-frame].mean())

    return estimate([of_one(seed) for seed in seeds])


def _still_to_come(excess: np.ndarray, frame: int) -> FloatArray:
    """For each slot, the sum over the later slots up to the end of the next frame."""
    totals = excess.cumsum(axis=1).reshape(len(excess), -1, frame)
    ends = np.concatenate([totals[:, 1:, -1:], totals[:, -1:, -1:]], axis=1)
    return np.asarray(ends - totals).reshape(excess.shape)


def quota_margin(scenario: Scenario) -> tuple[float, float] | None:
    """Half of the most messages a slot by which every quota can be passed, and what that adds to
    the fluid value. None without quotas, or without room above them.

    The load of a sum of demands is at most the sum of their loads. On a network it can be less, so
    a wider margin may fit there.
    """
    table, arrivals = scenario.table, scenario.mean_arrivals
    asking = table.quota * arrivals > 0
    room = float(min((arrivals * (1 - table.quota))[asking], default=0))
    if room <= 0:
        return None
    only_the_room = np.where(asking, room / np.where(asking, arrivals, 1), 0.0)
    fitting = (1 - load_of(scenario)) / load_of(scenario.with_quotas(only_the_room))
    messages = room * min(1.0, fitting) / 2
    if not messages > 1e-9:
        return None
    raised = table.quota + only_the_room * messages / room
    dearer, cheaper = fluid_bound(scenario.with_quotas(raised)).cost, fluid_bound(scenario).cost
    if dearer is None or cheaper is None:
        return None
    return messages, max(0.0, dearer - cheaper)
