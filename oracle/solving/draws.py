"""Random numbers for a compiled scheduler, which never sees the run's seed.

The generator is SplitMix64 (Steele, Lea and Flood, 2014). Each slot's A and G are stirred into its
state, so runs on different traces get different draws, as an interval over seeds assumes.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.jit import inlined

Seed = Annotated[int, Field(ge=0, lt=2**63)]
GeneratorState = NDArray[np.uint64]


@inlined
def _advance(state: GeneratorState, seen: int) -> None:
    z = (state[0] ^ np.uint64(seen)) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    state[0] = z ^ (z >> np.uint64(31))


@inlined
def uniform(state: GeneratorState, slot: Slot) -> float:
    """The next draw from [0, 1)."""
    _advance(state, slot.fresh_bits)
    for c in range(len(slot.arrivals)):
        _advance(state, slot.arrivals[c])
    return float(state[0] >> np.uint64(11)) * 2.0**-53
