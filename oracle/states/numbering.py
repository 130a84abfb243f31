"""How the exact oracle numbers the states of problem P. Its certificates use these numbers.

A state is (phase, one queue code per class, key level), numbered in that order, last fastest.

- The phase is (t mod the common period of the sequences, then the last slot's phase of each class's
  arrivals and of the supply). An i.i.d. process or a sequence has one phase of its own.
- A queue code has one digit per age, age 1 the lowest, in base (largest batch + 1).
- Key moves in multiples of `unit_bits`, so level j is K = K_max - (levels - 1 - j) unit_bits.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import floordiv

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import MarkovModel, Process
from lyapunov_qkd.scenario.stochastic import Sequence
from lyapunov_qkd.scenario.supply import Constant

MOST_DIGITS = 100  # a count of states stops at 10 ** MOST_DIGITS


@dataclass(frozen=True, eq=False)
class FiniteProcess:
    """A finite process: a class's arrivals, or the supply."""

    name: str
    model: MarkovModel
    clocked: bool  # a cycle that every run enters at its start

    @property
    def period(self) -> int:
        return len(self.model.probs) if self.clocked else 1

    @property
    def phases(self) -> int:
        return 1 if self.clocked else len(self.model.probs)

    @property
    def hidden(self) -> bool:
        """Whether some value can come from two phases, so that it does not tell the phase."""
        return not self.clocked and bool(((self.model.probs > 0).sum(axis=0) > 1).any())


def expand(sizes: IntArray) -> tuple[IntArray, IntArray]:
    """All (i, j) with j < sizes[i]."""
    rows = np.repeat(np.arange(len(sizes)), sizes)
    return rows, np.arange(len(rows)) - (sizes.cumsum() - sizes)[rows]


def named_processes(scenario: Scenario) -> dict[str, Process]:
    arrivals: dict[str, Process] = {
        f"the arrivals of {c.name}": c.arrivals for c in scenario.classes
    }
    of = [f" of {name}" if scenario.is_network else "" for name in scenario.link_names]
    stores = zip(of, scenario.stores, strict=True)
    return arrivals | {f"the key supply{link}": keys.supply for link, keys in stores}


def finite_sources(scenario: Scenario) -> tuple[FiniteProcess, ...] | None:
    """Each class's arrivals and then the supply, or None unless all are finite Markov."""
    sources, _ = [], scenario.keys  # states hold one store, so this refuses a network
    for name, process in named_processes(scenario).items():
        if (model := process.markov_model(scenario.frame)) is None:
            return None
        sources.append(FiniteProcess(name, model, isinstance(process, Sequence | Constant)))
    return tuple(sources)


class StateSpace:
    """The sizes are cheap and allocate nothing; check `count` before using the rest."""

    def __init__(self, scenario: Scenario, sources: tuple[FiniteProcess, ...]) -> None:
        self.sources, self.table = sources, scenario.table
        self.period = math.lcm(*(source.period for source in sources))
        self.phases = self.period * math.prod(source.phases for source in sources)
        self.bases = [int(source.model.values.max()) + 1 for source in sources[:-1]]
        self.horizons = [
            int(tau) if base > 1 else 1
            for tau, base in zip(self.table.horizon, self.bases, strict=True)
        ]
        supply, keys, used = sources[-1].model.values, scenario.keys, np.array(self.bases) > 1
        self.unit_bits = (
            math.gcd(*supply, *self.table.otp_bits[used], *self.table.aes_bits[used]) or 1
        )
        # Without any supply the first key is soon gone, and the long run has none.
        self.levels = keys.capacity_bits // self.unit_bits + 1 if supply.any() else 1
        self.lowest_bits = keys.capacity_bits % self.unit_bits if supply.any() else 0
        self.reserve_levels = max(0, -((self.lowest_bits - keys.reserve_bits) // self.unit_bits))
        self.queue_codes = [
            base**tau if tau * math.log10(base) < MOST_DIGITS else 10**MOST_DIGITS
            for base, tau in zip(self.bases, self.horizons, strict=True)
        ]
        self.older_codes = list(map(floordiv, self.queue_codes, self.bases))  # without age 1
        self.count = min(10**MOST_DIGITS, self.phases * math.prod(self.queue_codes) * self.levels)

    @cached_property
    def supply_steps(self) -> dict[int, sparse.csr_array]:
        """For each G in bits: the probability of that value and each next phase, by phase."""
        return self._steps(len(self.sources) - 1)

    @cached_property
    def arrival_steps(self) -> dict[tuple[int, ...], sparse.csr_array]:
        """The same for each vector A. The clock moves on with the arrivals."""
        tick = _cycle(self.phases, self.phases // self.period)
        steps: dict[tuple[int, ...], sparse.csr_array] = {(): tick}
        for index in reversed(range(len(self.bases))):
            products = (
                ((value, *later_values), own @ step)
                for value, own in self._steps(index).items()
                for later_values, step in steps.items()
            )
            steps = {values: step for values, step in products if step.nnz}
        return steps

    def require_one_long_run(self) -> None:
        chains = (s.model.transitions for s in self.sources if not s.clocked)
        joint = reduce(partial(sparse.kron, format="csr"), chains, _cycle(self.period, 1))
        if connected_components(joint, connection="strong")[0] > 1:
            raise InputError(
                "a periodic Markov chain starts at random and stays out of step with another "
                "periodic process, so each run has its own long run and there is no single J*; "
                "write the chain as a `sequence`, or use the fluid or the hindsight bound"
            )

    def _steps(self, index: int) -> dict[int, sparse.csr_array]:
        source, steps = self.sources[index], {}
        sizes = [self.period, *(other.phases for other in self.sources)]
        axis = 0 if source.clocked else index + 1
        for value, probs in zip(source.model.values.tolist(), source.model.probs.T, strict=True):
            if source.clocked:
                own = sparse.diags_array(np.resize(probs, self.period))
            else:
                own = sparse.csr_array(source.model.transitions * probs)
            before, after = math.prod(sizes[:axis]), math.prod(sizes[axis + 1 :])
            factors = sparse.eye_array(before), own, sparse.eye_array(after)
            steps[value] = reduce(partial(sparse.kron, format="csr"), factors)
            steps[value].eliminate_zeros()
        return steps


def _cycle(size: int, step: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(size), (np.arange(size), (np.arange(size) + step) % size)))
