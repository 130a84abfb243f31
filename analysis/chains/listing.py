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
from analysis.chains.outcomes import Outcomes
from analysis.chains.stepper import MEMORY, PHASE, Stepper
from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.jit import kernel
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
    outcome: NDArray[np.int32]
    target: NDArray[np.int32]
    counts: NDArray[Any]  # [move, column], as `Stepper.step` gives them
    at_edge: BoolArray  # [move, class]
    rounded: bool  # whether the engine's U ever differed from the exact one


@kernel
def _number(
    found: IntArray, rows: IntArray, used: int, table: NDArray[np.int32], numbers: NDArray[np.int32]
) -> int:
    """Look up each found row, adding the new ones. Returns how many there are, or -1 if full."""
    mask = np.uint64(len(table) - 1)
    for i in range(len(found)):
        code = np.uint64(0)
        for word in found[i]:
            code = (code ^ np.uint64(word)) * np.uint64(0x9E3779B97F4A7C15)
            code ^= code >> np.uint64(32)
        while True:
            number = table[code & mask]
            if number < 0:
                if used == len(rows):
                    return -1
                table[code & mask] = number = used
                for column in range(found.shape[1]):
                    rows[used, column] = found[i, column]
                used += 1
            differs = 0
            for column in range(found.shape[1]):
                differs |= rows[number, column] ^ found[i, column]
            if not differs:
                numbers[i] = number
                break
            code += np.uint64(1)
    return used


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
    """Runs moves, and brings U back to its lattice and within its limits."""

    def __init__(
        self, scenario: Scenario, stepper: Stepper, outcomes: Outcomes, limits: FloatArray | None
    ) -> None:
        self.stepper, self.outcomes, self.limits = stepper, outcomes, limits
        self.rounded, compiled_moves = False, 1 + _WORDS_PER_BATCH // len(stepper.start)
        self.batch_moves = _PLAIN_MOVES_PER_BATCH if stepper.memory else compiled_moves
        if limits is not None:
            self.denominators = debt_denominators(scenario)
            self.top = np.floor(limits * self.denominators + 1e-6)

    def __call__(
        self, before: IntArray, slots: IntArray, outcome: NDArray[Any]
    ) -> tuple[IntArray, IntArray, BoolArray]:
        outcomes = self.outcomes
        arrivals = outcomes.arrivals[outcome]
        after, counts = self.stepper.step(before, slots, outcomes.fresh_bits[outcome], arrivals)
        after[:, PHASE] = outcomes.next_phase[outcome]
        if self.limits is None:
            return after, counts, np.zeros(arrivals.shape, np.bool_)
        debts = self.stepper.debts(after)
        levels = np.rint(debts * self.denominators)
        self.rounded |= not np.array_equal(debts, levels / self.denominators)
        debts[:] = np.minimum(levels, self.top) / self.denominators
        return after, counts, levels > self.top


def list_states(
    scenario: Scenario,
    stepper: Stepper,
    outcomes: Outcomes,
    debt_limits: FloatArray | None,
    max_states: int,
) -> Listing:
    """The states with the parts that `stepper` keeps, or `PartNeeded` if those are too few."""
    move, width = Mover(scenario, stepper, outcomes, debt_limits), len(stepper.start)
    rows = np.empty((max(1, min(max_states, _MOST_WORDS // width)), width), np.int64)
    table = np.full(4 << len(rows).bit_length() - 1, -1, np.int32)
    fewest_outcomes = int(np.diff(outcomes.first).min())
    batch_states = max(1, move.batch_moves // outcomes.most_per_phase)

    def numbered(found: IntArray, used: int) -> tuple[NDArray[np.int32], int]:
        numbers = np.empty(len(found), np.int32)
        if (used := _number(found, rows, used, table, numbers)) < 0:
            stepper.surroundings.require_unchanged()
            raise TooManyStates(f"too many states: over {len(rows):,}{_culprit(stepper, rows)}")
        return numbers, used

    starts = np.flatnonzero(outcomes.start_probs)
    found = np.tile(stepper.start, (len(starts), 1))
    found[:, PHASE] = starts
    _, used = numbered(found, 0)
    done, moves, level_ends, next_check = 0, 0, [used], 1
    batches: list[tuple[NDArray[Any], ...]] = []
    while done < used:
        if done == level_ends[-1]:
            level_ends.append(used)
        stop = min(level_ends[-1], done + batch_states)
        source, outcome = outcomes.of(rows[done:stop, PHASE])
        if moves + (used - done) * fewest_outcomes > _MOVES_PER_STATE * max(max_states, 1000):
            raise TooManyStates(
                f"too many states: over {used:,}, with up to {outcomes.most_per_phase:,} "
                "outcomes of a slot in each"
            )
        moves += len(source)
        slots = np.full(len(source), len(level_ends) - 1)
        after, counts, at_edge = move(rows[done + source], slots, outcome)
        target, used = numbered(after, used)
        narrow = counts.astype(np.min_scalar_type(counts.max()))
        batches.append((outcome.astype(np.int32), target, narrow, at_edge))
        if (done := stop) >= next_check or done == used:
            stepper.surroundings.require_unchanged()
            next_check = 2 * done
    rows = rows[:used].copy()
    outcome, target, counts, at_edge = map(np.concatenate, zip(*batches, strict=True))
    depth = np.repeat(np.arange(len(level_ends)), np.diff(level_ends, prepend=0))
    first_move = np.append(0, np.diff(outcomes.first)[rows[:, PHASE]].cumsum())
    listing = Listing(rows, depth, first_move, outcome, target, counts, at_edge, move.rounded)
    _require_repeatable(listing, move)
    return listing


def _require_repeatable(listing: Listing, move: Mover) -> None:
    """Run moves again in another order. Any state that was not restored now differs."""
    stepper, total = move.stepper, len(listing.target)
    most = _REPEATED_PLAIN_MOVES if stepper.memory else _REPEATED_MOVES
    chosen = np.random.default_rng(0).choice(total, min(total, most), replace=False)
    differs = _differing(listing, move, chosen, None)
    stepper.surroundings.require_unchanged()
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
