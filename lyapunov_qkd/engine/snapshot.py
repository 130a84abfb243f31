"""Saving the state between two slots as a row of integers, and putting it back.

A row starts with the number of waiting messages of each age, class by class and age 1 first.
The rest is copied from *regions*: rows of (address, bytes, offset in the row in bytes), which
name the store, U, a scheduler's arrays or any other memory that carries over to the next slot.
"""

from typing import Any

from numba import extending, types
from numba.core import cgutils

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.engine.state import Engine
from lyapunov_qkd.jit import inlined


@extending.intrinsic  # type: ignore[untyped-decorator]
def _byte_at(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.inttoptr(args[0], cgutils.voidptr_t))

    return types.uint8(types.int64), generate


@extending.intrinsic  # type: ignore[untyped-decorator]
def _copy_bytes(typing_context: Any, target: Any, source: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = [builder.inttoptr(arg, cgutils.voidptr_t) for arg in args[:2]]
        cgutils.raw_memcpy(builder, *pointers, args[2], 1)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), generate


@inlined
def save(engine: Engine, regions: IntArray, row: IntArray) -> None:
    """Write the state into `row`, which must hold zeros."""
    cell = 0
    for c in range(len(engine.queue)):
        gone = engine._left[c]
        for number in range(engine._head[c], engine._tail[c]):
            batch = engine._ring_start[c] + (number & engine._ring_mask[c])
            row[cell + engine.t - engine._batch_slot[batch] - 1] = engine._batch_end[batch] - gone
            gone = engine._batch_end[batch]
        cell += engine.horizon[c]
    for r in range(len(regions)):
        _copy_bytes(row.ctypes.data + regions[r, 2], regions[r, 0], regions[r, 1])


@inlined
def restore(engine: Engine, regions: IntArray, row: IntArray, t: int) -> None:
    """Put the engine at the start of slot t, in the state that `save` wrote."""
    engine.t, cell = t, 0
    for c in range(len(engine.queue)):
        batches = waiting = 0
        for age in range(engine.horizon[c], 0, -1):
            if row[cell + age - 1]:
                waiting += row[cell + age - 1]
                engine._batch_slot[engine._ring_start[c] + batches] = t - age
                engine._batch_end[engine._ring_start[c] + batches] = waiting
                batches += 1
        engine._head[c], engine._tail[c], engine._left[c], engine.queue[c] = 0, batches, 0, waiting
        cell += engine.horizon[c]
    for r in range(len(regions)):
        _copy_bytes(regions[r, 0], row.ctypes.data + regions[r, 2], regions[r, 1])


@inlined
def first_changed(regions: IntArray, row: IntArray) -> int:
    """The first region that differs from its copy in `row`, or -1."""
    for r in range(len(regions)):
        here, there, differs = regions[r, 0], row.ctypes.data + regions[r, 2], 0
        for byte in range(regions[r, 1]):
            differs |= _byte_at(here + byte) ^ _byte_at(there + byte)
        if differs:
            return r
    return -1
