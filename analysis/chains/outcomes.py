"""What one slot can bring: its fresh key G, its arrivals A, and the processes' next phase.

Phases are numbered as in `oracle.states.numbering`: the slot's place in the common cycle of the
sequences, which all start together, and then each Markov process's state in the slot before.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from analysis.chains.errors import NoFiniteChain, TooManyStates
from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.model import Scenario
from oracle.states.numbering import FiniteProcess, StateSpace, finite_sources, named_processes

_KEYS_IN_A_CHAIN = {"capacity_bits", "initial_bits", "reserve_bits", "supply"}
_KEYS_IN_A_CHAIN |= {"key_size_bits", "between", "name"}
_MOST_OUTCOMES = 1_000_000
_MOST_VALUE_VECTORS = 20_000


@dataclass(frozen=True, eq=False)
class SlotOutcomes:
    """Phase p has the outcomes from `first[p]` up to `first[p + 1]`."""

    first: IntArray
    fresh_bits: IntArray
    arrivals: NDArray[np.int32]  # [outcome, class]
    next_phase: IntArray
    probs: FloatArray
    start_probs: FloatArray  # of each phase, in slot 0
    phase_shape: tuple[int, ...]  # the cycle's length, then the phases of each process

    @property
    def most_per_phase(self) -> int:
        return int(np.diff(self.first).max())


def require_finite_sources(scenario: Scenario) -> tuple[FiniteProcess, ...]:
    if scenario.is_network:
        raise NoFiniteChain("a chain does not model several links")
    if others := scenario.keys.model_dump(exclude=_KEYS_IN_A_CHAIN, exclude_none=True):
        raise NoFiniteChain(f"a chain does not model `keys.{next(iter(others))}`")
    if (sources := finite_sources(scenario)) is not None:
        return sources
    name, process = next(
        (name, process)
        for name, process in named_processes(scenario).items()
        if process.markov_model(scenario.frame) is None
    )
    kind = getattr(process, "kind", type(process).__name__)
    if kind in ("sequence", "constant"):
        raise NoFiniteChain(f"the cycle of {name} is too long to list")
    raise NoFiniteChain(
        f"the process for {name} is of kind `{kind}`, and states can be listed only for the "
        "finite kinds `pmf`, `markov`, `sequence` and `constant`"
    )


def list_outcomes(scenario: Scenario, sources: tuple[FiniteProcess, ...]) -> SlotOutcomes:
    """`sources` are each class's arrivals and then the supply."""
    period = math.lcm(*(source.period for source in sources))
    drawn = [source.model for source in sources if not source.clocked]
    count = period * math.prod(
        int(((m.transitions > 0) @ (m.probs > 0).sum(1)).sum()) for m in drawn
    )
    vectors = math.prod(len(source.model.values) for source in sources)
    if count > _MOST_OUTCOMES or min(count, vectors) > _MOST_VALUE_VECTORS:
        raise TooManyStates(
            "too many states: the processes' phases and values alone have "
            f"{float(min(count, 10**100)):.3g} combinations"
        )
    space = StateSpace(scenario, sources)
    steps = {
        (bits, *arrivals): (supply_step @ arrival_step).tocoo()
        for bits, supply_step in space.supply_steps.items()
        for arrivals, arrival_step in space.arrival_steps.items()
    }
    values = np.repeat(list(steps), [step.nnz for step in steps.values()], axis=0)
    phase, next_phase, probs = (
        np.concatenate([getattr(step, part) for step in steps.values()])
        for part in ("row", "col", "data")
    )
    order = np.argsort(phase, kind="stable")
    # A run draws a Markov process's first state from its long-run law, which one step keeps.
    starts = [np.ones(1) if source.clocked else source.model.phase_shares for source in sources]
    return SlotOutcomes(
        first=np.searchsorted(phase[order], np.arange(space.phases + 1)),
        fresh_bits=values[order, 0].astype(np.int64),
        arrivals=np.ascontiguousarray(values[order, 1:], np.int32),
        next_phase=next_phase[order].astype(np.int64),
        probs=probs[order],
        start_probs=reduce(np.kron, starts, np.eye(1, period)[0]),
        phase_shape=(period, *(source.phases for source in sources)),
    )
