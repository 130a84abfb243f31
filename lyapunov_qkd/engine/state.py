"""The memory that the slot loop works on, and reading the running totals out of it."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, fields
from typing import Any, get_type_hints

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.engine.structs import Struct
from lyapunov_qkd.errors import TooLargeError
from lyapunov_qkd.scenario.model import ClassTable

_MOST_RING_CELLS = 200_000_000
_MOST_RECORDED_CELLS = 150_000_000  # slots times classes, 56 bytes each


class Engine(Slot):
    """The slot, and what only the loop sees. The struct is laid out from these annotations."""

    spending_bits: int  # what this slot's decision costs
    noncritical_spending_bits: int
    culprit: int  # the class whose decision broke a rule

    # Sums over the slots so far, which a `Tally` reads. Arrays are by class.
    total_arrived: IntArray
    total_aes: IntArray
    total_dropped: IntArray
    total_expired: IntArray
    total_refused: IntArray
    total_waiting: IntArray
    total_virtual: FloatArray
    total_deficit_bits: float  # Z = K_max - K, whose sum stays exact in a store of any size
    total_store_bits: float
    total_generated_bits: int
    total_spent_bits: int
    total_overflow_bits: int
    total_short_slots: int  # those that left a message unsent for want of key for its pad
    delay_counts: IntArray  # [_ring_start[c] + age - 1]: messages sent at that age

    # Each slot of a recorded run. Otherwise the arrays have no slots.
    recording: bool
    history: IntArray  # [layer, slot, class]
    store_history: IntArray  # [slot]
    virtual_history: FloatArray  # [slot, class]
    gauge_history: FloatArray  # [slot, gauge]

    # Set to 1 when compiled code reads the `WATCHED` member of the slot.
    has_read_t: int
    has_read_virtual_queue: int
    has_read_arrivals: int
    has_read_served: int

    # A compiled scheduler's two methods (0 for one that does nothing), and their two arguments.
    send_address: int
    admit_address: int
    scheduler_address: int
    slot_address: int


_MEMBER_TYPES = get_type_hints(Engine)


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over some slots. Arrays are by class; `delay_counts[c][a - 1]` left at age a."""

    slots: int
    arrived: IntArray
    aes: IntArray
    dropped: IntArray
    expired: IntArray
    refused: IntArray
    waiting: IntArray
    virtual: FloatArray
    store_bits: float
    generated_bits: int
    spent_bits: int
    overflow_bits: int
    delay_counts: tuple[IntArray, ...]
    short_slots: int
    deficit_bits: float

    def plus(self, other: "Tally", sign: int = 1) -> "Tally":
        def add(mine: Any, theirs: Any) -> Any:
            if isinstance(mine, tuple):
                return tuple(map(add, mine, theirs))
            return mine + sign * theirs

        return Tally(*(add(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)))


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The totals before slot `tally.slots`, and the state at its start."""

    tally: Tally
    store_bits: int
    queue: IntArray
    virtual_queue: FloatArray


def new_engine(
    table: ClassTable,
    *,
    capacity_bits: int,
    initial_bits: int,
    reserve_bits: int,
    gauges: int,
    slots: int | None,
    record: bool,
) -> Struct:
    """An `Engine` with empty queues and the store at K(0). `slots` is None for an open end."""
    classes = len(table)
    oldest = table.horizon if slots is None else np.minimum(table.horizon, slots)
    ring_sizes = np.array([1 << int(age - 1).bit_length() for age in oldest], np.int64)
    cells = int(ring_sizes.sum())
    recorded = slots if record and slots is not None else 0
    if cells > _MOST_RING_CELLS:
        raise TooLargeError(
            f"the deadlines add up to over {_MOST_RING_CELLS // 2:,} slots; "
            "shorten them or lengthen slot_ms"
        )
    if recorded * classes > _MOST_RECORDED_CELLS:
        raise TooLargeError(
            f"recording is limited to {_MOST_RECORDED_CELLS // classes:,} slots for {classes} "
            "classes; shorten the run, or use `marks` for totals over time"
        )
    zeros: dict[object, Callable[[], Any]] = {
        int: lambda: 0,
        float: lambda: 0.0,
        IntArray: lambda: np.zeros(classes, np.int64),
        FloatArray: lambda: np.zeros(classes),
    }
    given = vars(table) | {
        "classes": classes,
        "capacity_bits": capacity_bits,
        "reserve_bits": reserve_bits,
        "store_bits": initial_bits,
        "gauges": np.zeros(gauges),
        "_ring_start": ring_sizes.cumsum() - ring_sizes,
        "_ring_mask": ring_sizes - 1,
        "_batch_slot": np.zeros(cells, np.int64),
        "_batch_end": np.zeros(cells, np.int64),
        "delay_counts": np.zeros(cells, np.int64),
        "recording": record,
        "history": np.zeros((6, recorded, classes), np.int64),
        "store_history": np.zeros(recorded, np.int64),
        "virtual_history": np.zeros((recorded, classes)),
        "gauge_history": np.zeros((recorded, gauges)),
    }
    engine = Struct(
        {
            name: given[name] if name in given else zeros[kind]()
            for name, kind in _MEMBER_TYPES.items()
        }
    )
    engine["slot_address"] = engine.address
    return engine


def checkpoint(engine: Struct) -> Checkpoint:
    totals = {
        field.name: copy(engine[f"total_{field.name}"])
        for field in fields(Tally)
        if f"total_{field.name}" in engine.members
    }
    ages = np.minimum(engine["horizon"], engine["_ring_mask"] + 1)
    tally = Tally(
        slots=engine["t"],
        delay_counts=tuple(
            engine["delay_counts"][start : start + length].copy()
            for start, length in zip(engine["_ring_start"], ages, strict=True)
        ),
        **totals,
    )
    return Checkpoint(
        tally, engine["store_bits"], engine["queue"].copy(), engine["virtual_queue"].copy()
    )
