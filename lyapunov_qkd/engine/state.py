"""The memory that the slot loop works on, and reading the running totals out of it."""

from copy import copy
from dataclasses import dataclass, fields
from typing import Any, get_type_hints

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.engine.slot import ONE_STORE, Slot
from lyapunov_qkd.engine.structs import Struct
from lyapunov_qkd.errors import TooLargeError
from lyapunov_qkd.scenario.model import ClassTable
from lyapunov_qkd.scenario.network import Network

_MOST_RING_CELLS = 200_000_000
_MOST_RECORDED_CELLS = 150_000_000  # slots times classes, 56 bytes each


class Engine(Slot):
    """The slot, and what only the loop sees. The struct is laid out from these annotations."""

    spending_bits: int  # what this slot's decision costs
    noncritical_spending_bits: int
    culprit: int  # the class whose decision broke a rule
    culprit_link: int
    _route_list: IntArray  # begins with the routes that the decision uses
    _listed_routes: int

    # The most that K(t+1) may be. Where key expires, each link keeps a ring of its last N G's.
    limit_bits: int
    link_limit_bits: IntArray
    key_expires: bool
    _made_bits: IntArray
    _made_start: IntArray
    _made_size: IntArray  # 0 where key keeps for ever
    _young_bits: IntArray  # the ring's sum
    _steady_full_bits: IntArray  # `full_bits` until the ring has gone round

    # Sums over the slots so far, which a `Tally` reads. Arrays are by class, route or link.
    total_arrived: IntArray
    total_aes: IntArray
    total_dropped: IntArray
    total_expired: IntArray
    total_refused: IntArray
    total_waiting: IntArray
    total_virtual: FloatArray
    total_route_sent: IntArray  # on a network
    total_link_deficit_bits: FloatArray
    total_link_store_bits: FloatArray
    total_link_generated_bits: IntArray
    total_link_spent_bits: IntArray
    total_link_overflow_bits: IntArray  # with the key that expired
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
    route_history: IntArray  # [pad or AES, slot, route], on a network
    store_history: IntArray  # [slot, link]
    virtual_history: FloatArray  # [slot, class]
    gauge_history: FloatArray  # [slot, gauge]

    # Set to 1 when compiled code reads the `WATCHED` member of the slot.
    has_read_t: int
    has_read_virtual_queue: int
    has_read_arrivals: int
    has_read_served: int
    has_read_one_store: int  # any of `ONE_STORE`

    # A compiled scheduler's two methods (0 for one that does nothing), and their two arguments.
    send_address: int
    admit_address: int
    scheduler_address: int
    slot_address: int


_MEMBER_TYPES = get_type_hints(Engine)
_KEY_TOTALS = ("deficit_bits", "store_bits", "generated_bits", "spent_bits", "overflow_bits")
# With one link, each of these arrays is another name for a member of the single store.
_ONE_LINK_TWINS = {
    **{f"link_{name}": name for name in (*ONE_STORE, "limit_bits")},
    **{f"total_link_{name}": f"total_{name}" for name in _KEY_TOTALS},
    **{f"_link_{name}": name for name in ("spending_bits", "noncritical_spending_bits")},
    "route_otp": "send_otp",
    "route_aes": "send_aes",
}


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over some slots. Arrays are by class, route or link, and numbers are over all links.

    `delay_counts[c][a - 1]` messages left at age a.
    """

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
    route_sent: IntArray
    link_deficit_bits: FloatArray
    link_store_bits: FloatArray
    link_generated_bits: IntArray
    link_spent_bits: IntArray
    link_overflow_bits: IntArray

    def plus(self, other: "Tally", sign: int = 1) -> "Tally":
        def add(mine: Any, theirs: Any) -> Any:
            if isinstance(mine, tuple):
                return tuple(map(add, mine, theirs))
            return mine + sign * theirs

        return Tally(*map(add, vars(self).values(), vars(other).values()))


_TOTALS = [field.name for field in fields(Tally) if f"total_{field.name}" in _MEMBER_TYPES]


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The totals before slot `tally.slots`, and the state at its start."""

    tally: Tally
    queue: IntArray
    virtual_queue: FloatArray
    link_store_bits: IntArray


def new_engine(
    table: ClassTable,
    network: Network,
    *,
    steady_full_bits: IntArray,
    gauges: int,
    slots: int | None,
    record: bool,
) -> Struct:
    """An `Engine` with empty queues and the stores at K(0). `slots` is None for an open end."""
    classes, links, routes = len(table), len(network), len(network.routes)
    recorded_routes = routes if links > 1 else 0
    width = classes + (2 * recorded_routes + links - 1) // 7  # in cells of a class's size
    oldest = table.horizon if slots is None else np.minimum(table.horizon, slots)
    ring_sizes = np.array([1 << int(age - 1).bit_length() for age in oldest], np.int64)
    cells = int(ring_sizes.sum())
    recorded = slots if record and slots is not None else 0
    if cells > _MOST_RING_CELLS:
        raise TooLargeError(
            f"the deadlines add up to over {_MOST_RING_CELLS // 2:,} slots; "
            "shorten them or lengthen slot_ms"
        )
    if recorded * width > _MOST_RECORDED_CELLS:
        raise TooLargeError(
            f"recording is limited to {_MOST_RECORDED_CELLS // width:,} slots for {classes} "
            "classes; shorten the run, or use `marks` for totals over time"
        )

    def zeros(name: str, kind: Any) -> Any:
        if kind in (int, float):
            return kind()
        size = links if "link_" in name else routes if "route_" in name else classes
        return np.zeros(size, np.float64 if kind == FloatArray else np.int64)

    given = vars(table) | vars(network) | _stores(network, steady_full_bits, slots)
    given |= {
        "classes": classes,
        "links": links,
        "is_network": links > 1,
        "gauges": np.zeros(gauges),
        "_ring_start": ring_sizes.cumsum() - ring_sizes,
        "_ring_mask": ring_sizes - 1,
        "_batch_slot": np.zeros(cells, np.int64),
        "_batch_end": np.zeros(cells, np.int64),
        "delay_counts": np.zeros(cells, np.int64),
        "recording": record,
        "history": np.zeros((6, recorded, classes), np.int64),
        "store_history": np.zeros((recorded, links), np.int64),
        "route_history": np.zeros((2, recorded, recorded_routes), np.int64),
        "virtual_history": np.zeros((recorded, classes)),
        "gauge_history": np.zeros((recorded, gauges)),
    }
    values = {n: given[n] if n in given else zeros(n, kind) for n, kind in _MEMBER_TYPES.items()}
    engine = Struct(values)
    engine["slot_address"] = engine.address
    engine.fix("is_network")
    if links == 1:
        for name, twin in _ONE_LINK_TWINS.items():
            engine.alias(name, twin)
    return engine


def _stores(network: Network, steady_full_bits: IntArray, slots: int | None) -> dict[str, Any]:
    lifetimes, initial = network.lifetime_slots, network.initial_bits
    sizes = lifetimes if slots is None else np.minimum(lifetimes, slots + 2)
    if sizes.sum(dtype=np.float64) > _MOST_RING_CELLS:
        raise TooLargeError(
            f"the key lifetimes add up to over {_MOST_RING_CELLS:,} slots; "
            "leave out a lifetime_s that no run reaches"
        )
    starts, made, expires = sizes.cumsum() - sizes, np.zeros(sizes.sum(), np.int64), sizes > 0
    made[starts[expires]] = initial[expires]  # G(-1) = K(0)
    by_link = {
        "capacity_bits": network.capacity_bits,
        "limit_bits": network.capacity_bits,
        "reserve_bits": network.reserve_bits,
        "store_bits": initial,
        "full_bits": np.maximum(initial, steady_full_bits),
    }
    return {
        **{name: int(bits.sum()) for name, bits in by_link.items()},
        **{f"link_{name}": bits.copy() for name, bits in by_link.items()},
        "key_expires": bool(expires.any()),
        "_made_bits": made,
        "_made_start": starts,
        "_made_size": sizes.copy(),
        "_young_bits": initial.copy(),
        "_steady_full_bits": steady_full_bits.copy(),
    }


def checkpoint(engine: Struct) -> Checkpoint:
    totals = {name: copy(engine[f"total_{name}"]) for name in _TOTALS}
    counts, starts = engine["delay_counts"], engine["_ring_start"]
    stops = starts + np.minimum(engine["horizon"], engine["_ring_mask"] + 1)
    delay_counts = tuple(counts[a:b].copy() for a, b in np.transpose([starts, stops]).tolist())
    if engine["is_network"]:
        totals |= {name: sum(totals[f"link_{name}"].tolist()) for name in _KEY_TOTALS}
    else:
        totals["route_sent"] = np.add.reduceat(counts, starts)
    return Checkpoint(
        Tally(slots=engine["t"], delay_counts=delay_counts, **totals),
        *(engine[name].copy() for name in ("queue", "virtual_queue", "link_store_bits")),
    )
