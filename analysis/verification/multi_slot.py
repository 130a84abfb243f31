"""The constant of the multi-slot drift theorem for `dpp`. See docs/background/theorems.md."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from analysis.bounds.drift import pad_bits_by_link
from analysis.longrun.cycles import at_long_run_rates
from analysis.verification.waves import slowest_beat_s
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.site_traffic import whole_fleet
from lyapunov_qkd.scenario.stochastic import Markov, Mmpp
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.scenario.trace import stream_trace
from lyapunov_qkd.scenario.traffic import FaultBursts, Periodic
from oracle.states.cycles import cycle_slots
from oracle.states.numbering import named_processes

_FORGOTTEN = 1e-6  # of a chain's distance from its long run
_LONGEST_MEMORY = 2**20
_LEAST_SLOTS = 2**15


def frame_slots(scenario: Scenario) -> int | None:
    """T: whole cycles that outlast every process's memory. None if that is too long to sample."""
    cycle, memory = cycle_slots(scenario), 1.0
    for process in map(whole_fleet, named_processes(scenario).values()):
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
    """B_T for frames of `frame` slots, as a mean over the seeds' traces. No scheduler is run."""
    table, rates = scenario.table, at_long_run_rates(scenario)
    slots = frame * (2 + math.ceil(_LEAST_SLOTS / frame))
    bits = pad_bits_by_link(scenario)
    link_weights = bits.any(axis=0) / np.square(sigma_bits)

    def of_one(seed: int) -> float:
        trace = next(stream_trace(scenario, seed, replace(scenario.frame, slots=slots)))
        arrivals = trace.arrivals.astype(np.float64)
        supply = trace.link_supply_bits.astype(np.float64)
        offered = np.roll(arrivals, 1, axis=0)
        debt_step = np.maximum(table.quota * arrivals, offered)
        key_step = np.maximum(offered @ bits, supply)
        owed = table.quota * _still_to_come(arrivals - rates.mean_arrivals, frame)
        to_send = _still_to_come(offered - rates.mean_arrivals, frame)
        debt_swing = np.maximum(np.abs(owed), np.abs(owed - to_send))
        key_swing = np.abs(to_send) @ bits
        key_swing += np.abs(_still_to_come(supply - rates.mean_link_bits, frame))
        terms = (debt_step * (debt_step / 2 + debt_swing)).sum(axis=1)
        terms += (key_step * (key_step / 2 + key_swing)) @ link_weights
        return float(terms[frame:-frame].mean())

    return estimate([of_one(seed) for seed in seeds])


def _still_to_come(excess: NDArray[np.floating[Any]], frame: int) -> FloatArray:
    """For each slot, the sum over the later slots up to the end of the next frame."""
    totals, slots = excess.cumsum(axis=0), np.arange(len(excess))
    return np.asarray(totals[np.minimum((slots // frame + 2) * frame, len(excess)) - 1] - totals)
