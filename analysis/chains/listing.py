"""Listing the states that a scheduler reaches from slot 0, breadth first, and the moves between.

A *move* is a state and one outcome of its slot. U is held as an exact multiple of 1 / d, where d is
the denominator of the quota, so that rounding does not split a state. It is cut off at a limit,
and a move that would have passed the limit is said to be *at the edge*.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from analysis.chains.errors import NotMarkov, TooManyStates
from analysis.chains.kernels import complete_rows, expand_compiled, number_rows
from analysis.chains.outcomes import SlotOutcomes
from analysis.chains.stepper import MEMORY, PHASE, Stepper
from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.scenario.model import Scenario

_MOST_WORDS = 40_000_000  # in all rows together
_MOVES_PER_STATE = 16  # the limit on moves, over the limit on states
_WORDS_PER_BATCH = 1_000_000
_PLAIN_MOVES_PER_BATCH = 2_000
_REPEATED_MOVES = 200_000
_REPEATED_PLAIN_MOVES = 3_000
_FINEST_QUOTA = 1_000_000
_ROUNDING = 1e-7  # of one step of U: more than a run's rounding, and less than any real difference


@dataclass(frozen=True, eq=False)
class Listing:
    """State i has the row `rows[i]`, and the moves from `first_move[i]` up to `first_move[i + 1]`.

    States are in the order of the first slot in which they can occur, which is `depth`.
    """

    rows: IntArray
    depth: IntArray
    first_move: IntArray
    outcome: NDArray[Any]
    target: NDArray[np.int32]
    counts: NDArray[Any]  # [move, column], as `Stepper.step` gives them
    at_edge: BoolArray  # [move, class]
    rounded: bool  # whether the engine's U ever differed from the exact one


def debt_denominators(scenario: Scenario) -> FloatArray:
    """For each class, the d for which every U is a multiple of 1 / d."""
    table, found = scenario.table, []
    for name, quota in zip(table.names, table.quota.tolist(), strict=True):
        fraction = Fraction(quota).limit_denominator(_FINEST_QUOTA)
        if abs(fraction - quota) > 1e-15:
            raise TooManyStates(
                f"too many states: U is in the state, and the quota of {name} has so many digits "
                "that U takes over a million values between two whole numbers"
            )
        found.append(float(fraction.denominator))
    return np.array(found)


class Mover:
    """FiniteRuns moves, and brings U back to its lattice and within its limits."""

    def __init__(
        self,
        scenario: Scenario,
        stepper: Stepper,
        outcomes: SlotOutcomes,
        limits: FloatArray | None,
    ) -> None:
        self.stepper, self.outcomes = stepper, outcomes
        self.rounded, compiled_moves = False, 1 + _WORDS_PER_BATCH // len(stepper.start)
        self.batch_moves = _PLAIN_MOVES_PER_BATCH if stepper.memory else compiled_moves
        self.denominators, top, column = np.zeros(0), np.zeros(0), 0
        if limits is not None:
            self.denominators = debt_denominators(scenario)
            top = np.floor(limits * self.denominators + 1e-6)
            column = stepper.columns["virtual_queue"].start
        self.lattice = column, self.denominators, top

    def __call__(
        self, before: IntArray, slots: IntArray, outcome: NDArray[Any]
    ) -> tuple[IntArray, IntArray, BoolArray]:
        outcomes = self.outcomes
        arrivals = outcomes.arrivals[outcome]
        after, counts = self.stepper.step(before, slots, outcomes.fresh_bits[outcome], arrivals)
        at_edge = np.zeros(arrivals.shape, np.bool_)
        self.rounded |= complete_rows(after, outcomes.next_phase[outcome], self.lattice, at_edge)
        return after, counts, at_edge


class _BreadthFirst:
    """States up to `done` have their moves in `batches`; those up to `used` have been found."""

    def __init__(self, move: Mover, most_states: int) -> None:
        self.move, stepper = move, move.stepper
        self.rows = np.empty((most_states, len(stepper.start)), np.int64)
        self.depth = np.zeros(most_states, np.int64)
        self.table = self.rows, self.depth, np.full(2 << most_states.bit_length(), -1, np.int32)
        self.batches: list[tuple[NDArray[Any], ...]] = []
        starts = np.flatnonzero(move.outcomes.start_probs)
        found = np.tile(stepper.start, (len(starts), 1))
        found[:, PHASE] = starts
        self.done, self.moves = 0, 0
        self.used = number_rows(found, 0 * starts, self.table, 0, starts.astype(np.int32))

    def expand(self, most_states: int) -> None:
        """Run the moves of some more states. `used` becomes -1 if there is no room for all."""
        batch = self._plain if self.move.stepper.memory else self._compiled
        outcome, target, counts, at_edge = batch(most_states)
        narrow = counts.astype(np.min_scalar_type(counts.max(initial=0)))
        self.batches.append((outcome.astype(np.int32), target.copy(), narrow, at_edge.copy()))
        self.moves += len(outcome)

    def _plain(self, most_states: int) -> tuple[NDArray[Any], ...]:
        stop = min(self.used, self.done + most_states)
        offset, outcome = self.move.outcomes.of(self.rows[self.done : stop, PHASE])
        source, target = self.done + offset, np.empty(len(outcome), np.int32)
        after, counts, at_edge = self.move(self.rows[source], self.depth[source], outcome)
        self.used = number_rows(after, self.depth[source] + 1, self.table, self.used, target)
        self.done = stop
        return outcome, target, counts, at_edge

    def _compiled(self, most_states: int) -> tuple[NDArray[Any], ...]:
        stepper, outcomes = self.move.stepper, self.move.outcomes
        size, classes = most_states * outcomes.most_per_phase, len(stepper.names)
        batch = (
            *(np.empty(size, np.int32), np.empty(size, np.int32)),
            *(np.empty((size, 5 * classes + 1), np.int64), np.zeros((size, classes), np.bool_)),
        )
        slots = outcomes.first, outcomes.fresh_bits, outcomes.arrivals, outcomes.next_phase
        with stepper.watched():
            broken, self.done, self.used, moves, rounded = expand_compiled(
                *stepper.layout, slots, self.move.lattice, self.table, self.done, self.used, batch
            )
            stepper.require_legal(broken)
        self.move.rounded |= rounded
        return tuple(part[:moves] for part in batch)


def list_states(
    scenario: Scenario,
    stepper: Stepper,
    outcomes: SlotOutcomes,
    debt_limits: FloatArray | None,
    max_states: int,
) -> Listing:
    """The states with the parts that `stepper` keeps, or `PartNeeded` if those are too few."""
    move = Mover(scenario, stepper, outcomes, debt_limits)
    search = _BreadthFirst(move, max(1, min(max_states, _MOST_WORDS // len(stepper.start))))
    batch_states = max(1, move.batch_moves // outcomes.most_per_phase)
    outcome_counts, next_check = np.diff(outcomes.first), 1
    fewest, most_moves = int(outcome_counts.min()), _MOVES_PER_STATE * max(max_states, 1000)
    while search.done < search.used:
        if search.moves + (search.used - search.done) * fewest > most_moves:
            raise TooManyStates(
                f"too many states: over {search.used:,}, with up to {outcomes.most_per_phase:,} "
                "outcomes of a slot in each"
            )
        search.expand(min(batch_states, 1 + search.done))  # a refusal should come early
        if search.done >= next_check or search.used <= search.done:
            stepper.world.require_unchanged()
            next_check = 2 * search.done
    if search.used < 0:
        raise TooManyStates(
            f"too many states: over {len(search.rows):,}{_culprit(stepper, search.rows)}"
        )
    rows, depth = search.rows[: search.used].copy(), search.depth[: search.used]
    outcome, target, counts, at_edge = map(np.concatenate, zip(*search.batches, strict=True))
    first_move = np.append(0, outcome_counts[rows[:, PHASE]].cumsum())
    listing = Listing(rows, depth, first_move, outcome, target, counts, at_edge, move.rounded)
    _require_repeatable(listing, move)
    return listing


def _require_repeatable(listing: Listing, move: Mover) -> None:
    """Run moves again in another order. Any state that was not restored now differs."""
    stepper, total = move.stepper, len(listing.target)
    most = _REPEATED_PLAIN_MOVES if stepper.memory else _REPEATED_MOVES
    chosen = np.random.default_rng(0).choice(total, min(total, most), replace=False)
    differs = _differing(listing, move, chosen, None)
    stepper.world.require_unchanged()
    if differs.any():
        raise NotMarkov(
            f"{stepper.scheduler.name} decides differently in the same state, so it draws "
            "random numbers or keeps state outside its own attributes"
        )


def rounding_ties(listing: Listing, move: Mover, moves: IntArray) -> BoolArray:
    """Which of these moves change if U is off by a rounding error, as it is in a simulation."""
    whole = move.denominators.astype(np.int64)
    inexact = whole & (whole - 1) != 0  # halves and quarters are never rounded
    error = _ROUNDING * inexact * np.sqrt(np.arange(len(whole)) + 2.0) / move.denominators
    return _differing(listing, move, moves, error) | _differing(listing, move, moves, -error)


def _differing(
    listing: Listing, move: Mover, moves: IntArray, debt_error: FloatArray | None
) -> BoolArray:
    differs, stepper = np.zeros(len(moves), np.bool_), move.stepper
    compared = np.ones(listing.rows.shape[1], np.bool_)
    if debt_error is not None and "gauges" in stepper.columns:  # one may show U
        compared[stepper.columns["gauges"]] = False
    for start in range(0, len(moves), move.batch_moves):
        part = moves[start : start + move.batch_moves]
        source = np.searchsorted(listing.first_move, part, side="right") - 1
        before = listing.rows[source]
        if debt_error is not None:
            stepper.debts(before)[:] = np.maximum(0.0, stepper.debts(before) + debt_error)
        after, counts, _ = move(before, listing.depth[source], listing.outcome[part])
        other_state = ((after != listing.rows[listing.target[part]]) & compared).any(axis=1)
        differs[start : start + len(part)] = other_state | (counts != listing.counts[part]).any(1)
    return differs


def _culprit(stepper: Stepper, rows: IntArray) -> str:
    """Names the part of the state that has the most values, in a sample of the rows."""
    sample = rows[:: max(1, len(rows) // 2000)]
    parts = {"the queues' ages": sample[:, : stepper.ages]}
    words = {"store_bits": "the store", "virtual_queue": "U"}
    parts |= {words.get(name, name): sample[:, at] for name, at in stepper.columns.items()}
    parts |= {"the scheduler's attributes": sample[:, [MEMORY]], "the phases": sample[:, [PHASE]]}
    values = {name: len({row.tobytes() for row in part}) for name, part in parts.items()}
    return f"; the part with the most values is {max(values, key=values.__getitem__)}"
