"""The shortest run that reaches a state of a chain."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from analysis.chains.chain import Chain
from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace


@dataclass(frozen=True, eq=False)
class SamplePath:
    """The first slots of a run that has positive probability. `simulate(path.trace)` replays it."""

    scenario: Scenario = field(repr=False)
    arrivals: IntArray  # [slot, class]
    supply_bits: IntArray

    def __len__(self) -> int:
        return len(self.supply_bits)

    @property
    def trace(self) -> Trace:
        return Trace.from_arrays(self.scenario, self.arrivals, self.supply_bits)

    def to_dict(self) -> dict[str, Any]:
        return {"arrivals": self.arrivals.tolist(), "supply_bits": self.supply_bits.tolist()}


class ShortestPaths:
    """Shortest paths from slot 0 that never touch the edge, and so are paths of the real system."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._real = chain, ~np.asarray(chain.at_edge.any(axis=1))
        starts, root = np.flatnonzero(chain.depth == 0), len(chain)
        sources = np.append(chain.source[self._real], np.full(len(starts), root))
        targets = np.append(chain.target[self._real], starts)
        graph = sparse.csr_array((np.ones(len(sources)), (sources, targets)), (root + 1, root + 1))
        order, self._parent = breadth_first_order(graph, root)
        self.order: IntArray = order[1:]  # the states that they reach, nearest first

    def states_inside(self) -> IntArray:
        """The states that they reach and that have no move at the edge."""
        whole = np.logical_and.reduceat(self._real, self._chain.first_move[:-1])
        if not whole[self.order].any():
            raise InputError("U can pass debt_limit from every state; raise the limit")
        return np.sort(self.order[whole[self.order]])

    def moves_to(self, state: int) -> list[int]:
        chain, moves = self._chain, []
        while (parent := self._parent[state]) != len(chain):
            own = slice(chain.first_move[parent], chain.first_move[parent + 1])
            moves.append(own.start + int(((chain.target[own] == state) & self._real[own]).argmax()))
            state = parent
        return moves[::-1]

    def along(self, moves: list[int]) -> SamplePath:
        outcomes, taken = self._chain.outcomes, self._chain.outcome[moves]
        arrivals = outcomes.arrivals[taken].astype(np.int64)
        return SamplePath(self._chain.scenario, arrivals, outcomes.fresh_bits[taken])
