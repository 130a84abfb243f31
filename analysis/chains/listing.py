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
from analysis.chains.kernels import Found, Lattice, complete_rows, expand_compiled, number_rows
from analysis.chains.outcomes import SlotOutcomes
from analysis.chains.stepper import MEMORY, PHASE, Stepper
from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.scenario.model import Scenario
from oracle.states.numbering import expand

_MOST_WORDS = 40_000_000  # in all rows together
_MOVES_PER_STATE = 16  # the limit on moves, over the limit on states
_WORDS_PER_BATCH = 1_000_000
_PLAIN_MOVES_PER_BATCH = 2_000
_REPEATED_MOVES = 200_000
_REPEATED_PLAIN_MOVES = 3_000
_FINEST_QUOTA = 1_000_000
_ROUNDING = 1e-7  # of one step of U: more than a run's rounding, and less than any real difference


@dataclass(frozen=True, eq=False, kw_only=True)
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


class Search:
    """Runs moves with the parts that `stepper` keeps, and holds U to its lattice and `limits`."""

    def __init__(
        self,
        scenario: Scenario,
        stepper: Stepper,
        outcomes: SlotOutcomes,
        limits: FloatArray | None,
    ) -> None:
        self._stepper, self._outcomes, self.rounded = stepper, outcomes, False
        compiled_moves = 1 + _WORDS_PER_BATCH // len(stepper.start)
        self._batch_moves = _PLAIN_MOVES_PER_BATCH if stepper.memory else compiled_moves
        self._lattice: Lattice = 0, np.zeros(0), np.zeros(0)
        if limits is not None:
            steps = _debt_denominators(scenario)
            top = np.floor(limits * steps + 1e-6)
            self._lattice = stepper.columns["virtual_queue"].start, steps, top

    def list_states(self, max_states: int) -> Listing:
        """Raises `PartNeeded` if the parts are too few."""
        stepper, outcomes = self._stepper, self._outcomes
        room = max(1, min(max_states, _MOST_WORDS // len(stepper.start)))
        rows, depth = np.empty((room, len(stepper.start)), np.int64), np.zeros(room, np.int64)
        found = rows, depth, np.full(2 << room.bit_length(), -1, np.int32)
        phases = np.flatnonzero(outcomes.start_probs)
        starts = np.tile(stepper.start, (len(phases), 1))
        starts[:, PHASE] = phases
        # States up to `done` have their moves in `batches`; those up to `used` have been found.
        done, used = 0, number_rows(starts, 0 * phases, found, 0, phases.astype(np.int32))
        batches, moves, next_check, per_phase = [], 0, 1, np.diff(outcomes.first)
        while done < used:
            if moves + (used - done) * per_phase.min() > _MOVES_PER_STATE * max(max_states, 1000):
                raise TooManyStates(
                    f"too many states: over {used:,}, with up to {per_phase.max():,} outcomes of "
                    "a slot in each"
                )
            # The first batches are small, so that a refusal comes early.
            states = 1 + min(self._batch_moves // int(per_phase.max()), done)
            done, used, (outcome, target, counts, at_edge) = self._expand(found, done, used, states)
            narrow = counts.astype(np.min_scalar_type(counts.max(initial=0)))
            batches.append((outcome.astype(np.int32), target.copy(), narrow, at_edge.copy()))
            moves += len(outcome)
            if done >= next_check or used <= done:
                stepper.world.require_unchanged()
                next_check = 2 * done
        if used < 0:
            raise TooManyStates(f"too many states: over {room:,}{_culprit(stepper, rows)}")
        first_move = np.append(0, per_phase[rows[:used, PHASE]].cumsum())
        names = "outcome", "target", "counts", "at_edge"
        by_move = dict(zip(names, map(np.concatenate, zip(*batches, strict=True)), strict=True))
        listing = Listing(
            rows=rows[:used].copy(), depth=depth[:used], first_move=first_move, **by_move
        )
        # Any state that was not restored shows when moves are run again in another order.
        repeated = min(moves, _REPEATED_PLAIN_MOVES if stepper.memory else _REPEATED_MOVES)
        if self._differing(listing, np.random.default_rng(0).choice(moves, repeated, False)).any():
            raise NotMarkov(
                f"{stepper.scheduler.name} decides differently in the same state, so it keeps "
                "state outside its own attributes"
            )
        return listing

    def rounding_ties(self, listing: Listing, moves: IntArray) -> BoolArray:
        """Which of these moves change if U is off by a rounding error, as it is in a simulation."""
        steps = self._lattice[1].astype(np.int64)
        inexact = steps & (steps - 1) != 0  # halves and quarters are never rounded
        error = _ROUNDING * inexact * np.sqrt(np.arange(len(steps)) + 2.0) / steps
        return self._differing(listing, moves, error) | self._differing(listing, moves, -error)

    def _expand(self, found: Found, done: int, used: int, states: int) -> tuple[int, int, Any]:
        """Run the moves of some more states. `used` becomes -1 if there is no room for all."""
        (rows, depth, _), stepper, outcomes = found, self._stepper, self._outcomes
        if stepper.memory:
            stop = min(used, done + states)
            offset, outcome = expand(np.diff(outcomes.first)[rows[done:stop, PHASE]])
            source, target = done + offset, np.empty(len(outcome), np.int32)
            outcome += outcomes.first[rows[source, PHASE]]
            after, counts, at_edge = self._move(rows[source], depth[source], outcome)
            used = number_rows(after, depth[source] + 1, found, used, target)
            return stop, used, (outcome, target, counts, at_edge)
        size, classes = states * np.diff(outcomes.first).max(), len(stepper.names)
        counts = np.empty((size, 5 * classes + 1), np.int64)
        batch = *np.empty((2, size), np.int32), counts, np.zeros((size, classes), np.bool_)
        slots = outcomes.first, outcomes.fresh_bits, outcomes.arrivals, outcomes.next_phase
        with stepper.watched():
            broken, done, used, moves, rounded = expand_compiled(
                *stepper.layout, slots, self._lattice, found, done, used, batch
            )
            stepper._require_legal(broken)
        self.rounded |= rounded
        return done, used, [part[:moves] for part in batch]

    def _move(
        self, before: IntArray, slots: IntArray, outcome: NDArray[Any]
    ) -> tuple[IntArray, IntArray, BoolArray]:
        outcomes, arrivals = self._outcomes, self._outcomes.arrivals[outcome]
        after, counts = self._stepper.step(before, slots, outcomes.fresh_bits[outcome], arrivals)
        at_edge = np.zeros(arrivals.shape, np.bool_)
        self.rounded |= complete_rows(after, outcomes.next_phase[outcome], self._lattice, at_edge)
        return after, counts, at_edge

    def _differing(
        self, listing: Listing, moves: IntArray, debt_error: FloatArray | None = None
    ) -> BoolArray:
        differs, stepper, compared = [], self._stepper, np.ones(listing.rows.shape[1], np.bool_)
        if debt_error is not None and "gauges" in stepper.columns:  # one may show U
            compared[stepper.columns["gauges"]] = False
        for part in np.array_split(moves, 1 + len(moves) // self._batch_moves):
            source = np.searchsorted(listing.first_move, part, side="right") - 1
            before = listing.rows[source]
            if debt_error is not None:
                stepper.debts(before)[:] = np.maximum(0.0, stepper.debts(before) + debt_error)
            after, counts, _ = self._move(before, listing.depth[source], listing.outcome[part])
            other_state = ((after != listing.rows[listing.target[part]]) & compared).any(axis=1)
            differs.append(other_state | (counts != listing.counts[part]).any(axis=1))
        return np.concatenate(differs)


def _debt_denominators(scenario: Scenario) -> FloatArray:
    """For each class, the d for which every U is a multiple of 1 / d."""
    quotas = scenario.table.quota
    fractions = [Fraction(quota).limit_denominator(_FINEST_QUOTA) for quota in quotas]
    if (too_fine := np.abs(np.array(fractions, np.float64) - quotas) > 1e-15).any():
        raise TooManyStates(
            f"too many states: the quota of {scenario.table.names[too_fine.argmax()]} has so many "
            "digits that U takes over a million values between two whole numbers"
        )
    return np.array([float(fraction.denominator) for fraction in fractions])


def _culprit(stepper: Stepper, rows: IntArray) -> str:
    """Names the part of the state that has the most values, in a sample of the rows."""
    sample = rows[:: max(1, len(rows) // 2000)]
    parts = {"the queues' ages": sample[:, : stepper.ages]}
    words = {"store_bits": "the store", "virtual_queue": "U"}
    parts |= {words.get(name, name): sample[:, at] for name, at in stepper.columns.items()}
    parts |= {"the scheduler's attributes": sample[:, [MEMORY]], "the phases": sample[:, [PHASE]]}
    values = {name: len({row.tobytes() for row in part}) for name, part in parts.items()}
    return f"; the part with the most values is {max(values, key=values.__getitem__)}"
