"""Compiled loops of the processes. Apart from them, so that loading them needs no compiler."""

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import inlined, kernel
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


@inlined
def _floor_exactly(value: float) -> np.int64:
    """`process.floor_exactly` for one number."""
    relative, absolute = EXACT_FLOOR_SLACK
    return np.int64(np.floor(value + (abs(value) * relative + absolute)))


@kernel
def whole_steps(totals: FloatArray, before: float) -> IntArray:
    """The rises of `floor_exactly` along running totals, without its long temporary arrays."""
    steps = np.empty(len(totals), np.int64)
    done = _floor_exactly(before)
    for t in range(len(totals)):
        whole = _floor_exactly(totals[t])
        steps[t], done = whole - done, whole
    return steps
