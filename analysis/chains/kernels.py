"""The compiled loops of the search for states."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from analysis.chains.stepper import PHASE, run_compiled
from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.engine import snapshot
from lyapunov_qkd.engine.state import Engine
from lyapunov_qkd.jit import kernel

# U's first column in a row; and by class, its steps in one message and the most steps allowed.
Lattice: TypeAlias = tuple[int, FloatArray, FloatArray]
# The rows found, the first slot that each can start, and a hash table of their numbers.
Found: TypeAlias = tuple[IntArray, IntArray, NDArray[np.int32]]


@kernel
def complete_rows(rows: IntArray, phases: IntArray, lattice: Lattice, at_edge: BoolArray) -> bool:
    """Set the phase, and make U exact and cut it off. Returns whether some U had been rounded."""
    (column, denominators, top), rounded = lattice, False
    for i in range(len(rows)):
        rows[i, PHASE] = phases[i]
        for c in range(len(denominators)):
            debt = np.int64(rows[i, column + c]).view(np.float64)
            level = np.rint(debt * denominators[c])
            rounded |= debt != level / denominators[c]
            at_edge[i, c] = level > top[c]
            rows[i, column + c] = np.float64(min(level, top[c]) / denominators[c]).view(np.int64)
    return rounded


@kernel
def number_rows(
    new: IntArray, slots: IntArray, found: Found, used: int, numbers: NDArray[np.int32]
) -> int:
    """Look up each row, adding those not found. Returns how many there are now, or -1 if full."""
    rows, depth, table = found
    mask = np.uint64(len(table) - 1)
    for i in range(len(new)):
        code = np.uint64(0)
        for column in range(new.shape[1]):
            code = (code ^ np.uint64(new[i, column])) * np.uint64(0x9E3779B97F4A7C15)
            code ^= code >> np.uint64(32)
        while True:
            number = table[code & mask]
            if number < 0:
                if used == len(rows):
                    return -1
                table[code & mask] = number = used
                for column in range(new.shape[1]):
                    rows[used, column] = new[i, column]
                depth[used] = slots[i]
                used += 1
            differs = 0
            for column in range(new.shape[1]):
                differs |= rows[number, column] ^ new[i, column]
            if not differs:
                numbers[i] = number
                break
            code += np.uint64(1)
    return used


@kernel
def expand_compiled(
    engine: Engine,
    kept: IntArray,
    fixed: IntArray,
    first_values: IntArray,
    outcomes: tuple[Any, ...],
    lattice: Lattice,
    found: Found,
    done: int,
    used: int,
    batch: tuple[Any, ...],
) -> tuple[int, int, int, int, bool]:
    """Run the moves of the states from `done` on, new ones too, until the batch is full.

    Returns a broken rule or 0, then `done`, `used`, the moves run, and whether U was rounded.
    """
    first, fresh_bits, arrivals, next_phase = outcomes
    outcome, target, counts, at_edge = batch
    rows, depth, _ = found
    widest = np.diff(first).max()
    before = np.empty((widest, rows.shape[1]), np.int64)
    after, slots = np.empty_like(before), np.empty(widest, np.int64)
    broken, moves, rounded = 0, 0, False
    while done < used and moves + widest <= len(target):
        start, stop = first[rows[done, PHASE]], first[rows[done, PHASE] + 1]
        count, end = stop - start, moves + stop - start
        for k in range(count):
            outcome[moves + k], slots[k] = start + k, depth[done]
            for column in range(rows.shape[1]):
                before[k, column], after[k, column] = rows[done, column], 0
        broken = run_compiled(
            engine,
            kept,
            fixed,
            first_values,
            before[:count],
            slots,
            fresh_bits[start:stop],
            arrivals[start:stop],
            after,
            counts[moves:end],
        )
        if broken or snapshot.first_changed(fixed, first_values) >= 0:
            break
        rounded |= complete_rows(after[:count], next_phase[start:stop], lattice, at_edge[moves:end])
        for k in range(count):
            slots[k] += 1
        used = number_rows(after[:count], slots, found, used, target[moves:end])
        done, moves = done + 1, end
    return broken, done, used, moves, rounded
