"""What the planner knows of the traffic beyond the store's model: its bursts and batches."""

from dataclasses import replace

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray
from lyapunov_qkd.scenario.logs import LogArrivals
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Counts, Frame, Process, Streams
from lyapunov_qkd.scenario.stochastic import Pmf, Poisson, Sequence
from lyapunov_qkd.scenario.traffic import InRounds, Tier
from lyapunov_qkd.schedulers.planner.state import BURST_SLOTS, PlanState

_SAMPLE_SLOTS, _CLOCKED_SAMPLE_SLOTS = 200_000, 20_000
_MOST_WINDOWS, _BURST_QUANTILE = 5_000, 0.99


def is_recording(process: Process) -> bool:
    """Whether a process lists the run's own values, which the planner must not read."""
    return isinstance(process, LogArrivals | Sequence)


def typical_sample(
    process: Process, frame: Frame, owner: str, slots: int = _SAMPLE_SLOTS
) -> Counts:
    """A draw from the process's statistics, on streams that no run uses."""
    return process.sample(replace(frame, slots=slots), Streams(0, f"planner's {owner}"))


def believed_rates(model: Scenario) -> tuple[FloatArray, BoolArray]:
    """Messages a slot, and which of them are first guesses that the run must correct."""
    learned = np.array([is_recording(c.arrivals) for c in model.classes])
    guess = 1 / len(model.classes)
    rates = [
        guess if is_recording(c.arrivals) else c.arrivals.mean(model.frame) for c in model.classes
    ]
    return np.array(rates), learned


def describe_bursts(state: PlanState, model: Scenario) -> None:
    """The rates are set already."""
    processes = [each.arrivals for each in model.classes]
    clocked = np.array([isinstance(each, InRounds | Tier) for each in processes])
    state.is_memoryless = np.array([isinstance(each, Pmf | Poisson) for each in processes])
    state.burst = np.zeros((len(processes), BURST_SLOTS))
    for c, each in enumerate(model.classes):
        if not is_recording(each.arrivals):
            slots = _CLOCKED_SAMPLE_SLOTS if clocked[c] else _SAMPLE_SLOTS
            if (sample := typical_sample(each.arrivals, model.frame, each.name, slots)).any():
                state.burst[c] = _bursts(sample)
    state.burst_size = (state.burst - np.outer(state.rates, np.arange(1, BURST_SLOTS + 1))).max(1)
    state.burst_size = state.burst_size.clip(min=0)
    state.batch_size = np.where(clocked, state.burst_size, 0.0)


def _bursts(sample: Counts) -> FloatArray:
    """For each width, a high quantile of the messages in a window that opens with one."""
    total = np.append(0, np.append(sample, np.zeros(BURST_SLOTS)).cumsum())
    starts = np.flatnonzero(sample)[:_MOST_WINDOWS, None]
    windows = total[starts + np.arange(1, BURST_SLOTS + 1)] - total[starts]
    return np.asarray(np.quantile(windows, _BURST_QUANTILE, axis=0))
