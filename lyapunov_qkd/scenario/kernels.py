"""Compiled loops of the processes. Apart from them, so that loading them needs no compiler."""

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import kernel
from lyapunov_qkd.scenario.process import EXACT_FLOOR_SLACK


@kernel
def walk(first: FloatArray, onward: FloatArray, draws: FloatArray) -> IntArray:
    """The phase of each slot, from cumulative start and transition probabilities."""
    phases = np.empty(len(draws), np.int64)
    cumulative = first
    for t in range(len(draws)):
        phases[t] = min(np.searchsorted(cumulative, draws[t], side="right"), len(first) - 1)
        cumulative = onward[phases[t]]
    return phases


@kernel
def sent_before(start: int, stop: int, rate: float, lag: float) -> IntArray:
    """For each slot from `start` to `stop`, the messages before it of an even flow that lags."""
    relative, absolute = EXACT_FLOOR_SLACK
    sent = np.empty(stop + 1 - start, np.int64)
    for index in range(len(sent)):
        to_come = lag - (start + index) * rate
        sent[index] = -np.floor(to_come + (abs(to_come) * relative + absolute))
    return sent


@kernel
def whole_steps(totals: FloatArray, before: float) -> IntArray:
    """The rises of `floor_exactly` along running totals, without its long temporary arrays."""
    relative, absolute = EXACT_FLOOR_SLACK
    steps = np.empty(len(totals), np.int64)
    done = np.int64(np.floor(before + (abs(before) * relative + absolute)))
    for t in range(len(totals)):
        whole = np.int64(np.floor(totals[t] + (abs(totals[t]) * relative + absolute)))
        steps[t], done = whole - done, whole
    return steps
