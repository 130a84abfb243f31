"""Walking a Markov chain. Apart from the processes, so that loading them needs no compiler."""

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import kernel


@kernel
def walk(first: FloatArray, onward: FloatArray, draws: FloatArray) -> IntArray:
    """The phase of each slot, from cumulative start and transition probabilities."""
    phases = np.empty(len(draws), np.int64)
    cumulative = first
    for t in range(len(draws)):
        phases[t] = min(np.searchsorted(cumulative, draws[t], side="right"), len(first) - 1)
        cumulative = onward[phases[t]]
    return phases
