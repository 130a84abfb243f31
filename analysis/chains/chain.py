"""The Markov chain of a scheduler on a scenario with finite processes.

A state is taken at the start of a slot, before its fresh key appears.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from analysis.chains import stepper as steps
from analysis.chains.errors import NoFiniteChain, TooManyStates
from analysis.chains.listing import Listing, Search
from analysis.chains.outcomes import SlotOutcomes, list_outcomes, require_finite_sources
from analysis.chains.solving import RecurrentClass, recurrent_classes
from analysis.chains.stepper import PartNeeded, Stepper
from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import make_trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler
from lyapunov_qkd.simulation.driver import Driver
from lyapunov_qkd.simulation.seeds import FIRST_CHOOSING_SEED

MAX_STATES = 300_000
MAX_PLAIN_STATES = 20_000  # for a scheduler that is not compiled
MOST_EDGE_MASS = 1e-6
_NO_EDGE_MASS = 1e-12
_MOST_DOUBLINGS = 3  # of the limits on U
_FEW_MOVES = {True: 100_000, False: 5_000}  # compiled or not: cheap enough to list again
_PILOT_SLOTS = {True: 100_000, False: 4_000}
_ENDLESS = {"t": "reads the clock, `slot.t`", "self.random_state": "draws random numbers"}


@dataclass(frozen=True, eq=False)
class Chain(Listing):
    """The states that a scheduler reaches, with the probability and the cost of each move.

    `debt_limits` is where U is cut off, or None if U is not in the state.
    """

    scenario: Scenario
    scheduler: Scheduler
    stepper: Stepper
    outcomes: SlotOutcomes
    debt_limits: FloatArray | None
    search: Search

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def truncated(self) -> bool:
        """Whether U passes its limit in some move, so that the real chain has more states."""
        return bool(self.at_edge.any())

    @cached_property
    def probs(self) -> FloatArray:
        return np.asarray(self.outcomes.probs[self.outcome])

    @cached_property
    def source(self) -> NDArray[np.int32]:
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.first_move))

    @cached_property
    def transitions(self) -> Any:
        """P, as a sparse array."""
        entries = self.probs, self.target, self.first_move
        matrix = sparse.csr_array(entries, shape=(len(self), len(self)), copy=True)
        matrix.sum_duplicates()
        return matrix

    @cached_property
    def queue(self) -> IntArray:
        return queues(self.scenario, self.rows)

    @property
    def store_bits(self) -> IntArray:
        return self.stepper.part(self.rows, "store_bits")[:, 0]

    def counted(self, what: int) -> NDArray[Any]:
        """One of the stepper's counts, such as `SERVED`, by move and class."""
        classes = len(self.scenario.classes)
        return self.counts[:, what * classes : (what + 1) * classes]

    def expected(self, by_move: NDArray[Any]) -> FloatArray:
        """The mean over each state's moves. Columns are kept."""
        if by_move.ndim > 1:
            return np.column_stack([self.expected(column) for column in by_move.T])
        return np.add.reduceat(self.probs * by_move, self.first_move[:-1])

    @cached_property
    def costs(self) -> FloatArray:
        """The expected cost of a slot that starts in each state."""
        return slot_costs(self.scenario, self.queue, self.expected(self.counts))

    @cached_property
    def classes(self) -> tuple[RecurrentClass, ...]:
        """Their `means` are of the cost, then the messages served by class, then the store."""
        start = np.zeros(len(self))
        first = self.outcomes.start_probs[self.outcomes.start_probs > 0]
        start[: len(first)] = first
        served = self.expected(self.counted(steps.SERVED))
        checked = np.column_stack([self.costs, served, self.store_bits])
        return recurrent_classes(self.transitions, start, checked)

    @cached_property
    def shares(self) -> FloatArray:
        """The expected long-run share of slots that start in each state."""
        shares = np.zeros(len(self))
        for found in self.classes:
            shares[found.states] = found.probability * found.shares
        return shares

    @property
    def edge_mass(self) -> float:
        """The long-run share of slots in which some U is cut off."""
        return float(self.shares @ self.expected(np.asarray(self.at_edge.any(axis=1))))


def queues(scenario: Scenario, rows: IntArray) -> IntArray:
    """Q by row and class."""
    horizon = scenario.table.horizon
    return np.add.reduceat(rows[:, : horizon.sum()], horizon.cumsum() - horizon, axis=1)


def slot_costs(scenario: Scenario, queue: IntArray, counts: FloatArray) -> FloatArray:
    """lambda Q + mu D + nu S^AES for each row of the stepper's counts, or of their means."""
    table = scenario.table
    kinds = counts[:, :-1].reshape(len(counts), -1, len(table))
    lost = kinds[:, [steps.DROPPED, steps.EXPIRED, steps.REFUSED]].sum(axis=1)
    return table.cost(queue, lost, kinds[:, steps.SENT_AES])


def build_chain(
    source: ScenarioLike,
    policy: Policy,
    *,
    max_states: int | None = None,
    debt_limit: float | Sequence[float] | None = None,
    with_debts: bool = False,
) -> Chain:
    """List the states that a scheduler reaches, or raise `NoFiniteChain` with the reason.

    source: a scenario, its file or a preset's name.
    policy: a scheduler, its class or its name.
    max_states: give up beyond this many; by default 300,000, or 20,000 if it is not compiled.
    debt_limit: where to cut U off, for all classes or for each. By default the limits grow until
        U passes them in at most one slot in a million.
    with_debts: keep U in the state even if the scheduler never reads it.
    """
    scenario, scheduler = load_scenario(source), get_scheduler(policy)
    if max_states is None:
        max_states = MAX_STATES if scheduler.is_compiled else MAX_PLAIN_STATES
    if not 1 <= max_states < 2**30:
        raise InputError(f"max_states = {max_states}: give a number from 1 to a billion")
    given = None if debt_limit is None else _as_limits(debt_limit, scenario)
    outcomes = list_outcomes(scenario, require_finite_sources(scenario))
    stepper = Stepper(scenario, scheduler)

    def explore(parts: Collection[str], limits: FloatArray | None) -> Chain:
        while True:
            if "virtual_queue" in parts and limits is None:
                limits = _pilot_limits(scenario, scheduler) if given is None else given
            stepper.keep(parts)
            search = Search(scenario, stepper, outcomes, limits)
            try:
                listed = vars(search.list_states(max_states))
                return Chain(scenario, scheduler, stepper, outcomes, limits, search, **listed)
            except PartNeeded as needed:
                if needed.part in _ENDLESS:
                    raise NoFiniteChain(f"{scheduler.name} {_ENDLESS[needed.part]}") from None
                parts = {*parts, needed.part}

    chain, doublings = explore(["virtual_queue"] if with_debts else [], None), 0
    while given is None and chain.debt_limits is not None and chain.truncated:
        edge = chain.shares @ chain.expected(chain.at_edge)
        enough = chain.edge_mass <= MOST_EDGE_MASS
        cheap = len(chain.target) <= _FEW_MOVES[scheduler.is_compiled]
        if enough and (edge.max() <= _NO_EDGE_MASS or not cheap):
            break
        kept, limits = stepper.kept, chain.debt_limits
        passes = (
            f"U of {scenario.table.names[edge.argmax()]} passes {limits[edge.argmax()]:g} in a "
            f"share {edge.max():.2g} of the slots"
        )
        if (doublings := doublings + 1) > _MOST_DOUBLINGS:
            if enough:
                break
            raise TooManyStates(f"too many states: {passes}, and may grow without end")
        try:
            chain = explore(kept, np.where(edge >= edge.max() / 1000, 2 * limits, limits))
        except TooManyStates as error:
            if enough and stepper.kept == kept:
                break
            raise TooManyStates(f"{passes}, and with a higher limit: {error}") from None
    if chain.search.rounded:
        _require_no_ties(chain)
    return chain


def _require_no_ties(chain: Chain) -> None:
    """The chain has U exactly, and a simulation has it rounded. The two must decide alike."""
    weights = np.full(len(chain.target), np.inf)
    if chain.truncated:  # its values are approximate already, so a rare tie does no harm
        weights = chain.shares[chain.source] * chain.probs
    moves = np.flatnonzero(weights > MOST_EDGE_MASS / len(weights))
    tied = moves[chain.search.rounding_ties(chain, moves)]
    if weights[tied].sum() > MOST_EDGE_MASS:
        debts = chain.stepper.debts(chain.rows)[chain.source[tied[weights[tied].argmax()]]]
        raise NoFiniteChain(
            f"a decision of {chain.scheduler.name} is a tie at U = {debts.tolist()}, "
            "so in a run it turns on how U was rounded"
        )


def _as_limits(given: float | Sequence[float], scenario: Scenario) -> FloatArray:
    limits, classes = np.atleast_1d(np.asarray(given, np.float64)), len(scenario.classes)
    if limits.shape not in ((1,), (classes,)) or not np.all((limits >= 0) & (limits <= 1e9)):
        raise InputError(
            f"debt_limit = {given}: give a number from 0 to a billion, or one for each of the "
            f"{classes} classes"
        )
    return np.resize(limits, classes)


def _pilot_limits(scenario: Scenario, scheduler: Scheduler) -> FloatArray:
    """A little above the most that U reaches in a short run."""
    if not scenario.table.quota.any():
        return np.ones(len(scenario.classes))
    slots = _PILOT_SLOTS[scheduler.is_compiled]
    trace = make_trace(
        scenario.override({"duration_s": slots * scenario.slot_s}), FIRST_CHOOSING_SEED
    )
    driver = Driver(scenario, scheduler, trace, record=True)
    driver.run(trace, trace.slots)
    highest: FloatArray = driver.engine["virtual_history"].max(axis=0)
    return np.asarray(
        np.ceil(1.2 * highest + scenario.table.quota * trace.arrivals.max(axis=0)) + 1
    )
