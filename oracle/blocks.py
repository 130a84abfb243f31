"""What key that comes in blocks means for the size of the store.

A block's bits can be spent in its own slot or stored; the rest is lost. Between two blocks
the store alone pays for every message. These figures hold whatever the scheduler does.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.loading import ScenarioLike
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace, as_trace


@dataclass(frozen=True)
class Gap:
    """A stretch without fresh key, and the key for the messages that arrive and fall due in it."""

    start_s: float
    length_s: float
    quota_bits: float  # each class's share theta, in its cheapest mode
    full_bits: float  # every message, with the one-time pad


@dataclass(frozen=True)
class BlockDelivery:
    """`unavoidable_overflow_bits` are lost even if each block finds the store empty and every
    message that could be waiting is sent at once. `sentences` say all this in plain words."""

    capacity_bits: int
    blocks: int
    largest_block_bits: int
    blocks_over_capacity: int
    delivered_bits: int
    unavoidable_overflow_bits: int
    median_gap_s: float | None
    first_wait: Gap  # before the first block
    longest_gap: Gap | None  # after it; the last gap ends with the run
    sentences: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def delivers_blocks(scenario: Scenario) -> bool:
    """Whether the supply is a log of blocks."""
    supply = scenario.keys.supply
    return isinstance(supply, LogSupply) and supply.delivers_blocks


def block_delivery(source: ScenarioLike | Trace, *, seed: int = 0) -> BlockDelivery:
    """Each slot with fresh key counts as one block."""
    trace = as_trace(source, seed)
    keys, table = trace.scenario.keys, trace.scenario.table
    at = np.flatnonzero(trace.supply_bits)
    sizes, spendable = trace.supply_bits[at], np.zeros(len(at))
    for c in np.flatnonzero(table.critical).tolist():  # only these may spend a slot's fresh key
        spendable += table.otp_bits[c] * _arrived(trace, c, at - table.horizon[c], at)
    # The others spend stored key at most, which at best leaves the store as empty as it can be.
    lost_bits = int((sizes - keys.capacity_bits - spendable).clip(min=0).sum())
    ends = np.append(at, trace.slots)
    first_wait, longest = _gap(trace, 0, int(ends[0])), None
    if len(at):
        index = int(np.diff(ends).argmax())
        longest = _gap(trace, int(ends[index]) + 1, int(ends[index + 1]))
    median_s = float(np.median(np.diff(at))) * trace.scenario.slot_s if len(at) > 1 else None
    lifetime_s = round(trace.scenario.lifetime_of(keys) * trace.scenario.slot_s, 9) or math.inf
    sentences = ["No key arrives during the run."]
    if longest is not None:
        sentences = [
            _of_blocks(sizes, median_s),
            _of_overflow(sizes, keys.capacity_bits, lost_bits),
            _of_gap(longest, keys.capacity_bits, lifetime_s),
        ]
    if first_wait.full_bits > 0:
        sentences.append(_of_first_wait(first_wait, keys.start_bits, lifetime_s))
    return BlockDelivery(
        capacity_bits=keys.capacity_bits,
        blocks=len(at),
        largest_block_bits=int(sizes.max(initial=0)),
        blocks_over_capacity=int((sizes > keys.capacity_bits).sum()),
        delivered_bits=int(sizes.sum()),
        unavoidable_overflow_bits=lost_bits,
        median_gap_s=median_s,
        first_wait=first_wait,
        longest_gap=longest,
        sentences=tuple(sentences),
    )


def _arrived(trace: Trace, c: int, start: IntArray, stop: IntArray) -> FloatArray:
    """Messages of class c in slots [start, stop)."""
    before = np.append(0.0, trace.arrivals[:, c].cumsum(dtype=np.float64))
    return np.asarray((before[stop.clip(min=0)] - before[start.clip(min=0)]).clip(min=0))


def _gap(trace: Trace, start: int, stop: int) -> Gap:
    """No key comes in slots [start, stop). A message of slot t is sent in t + 1 to t + tau."""
    table, slot_s = trace.scenario.table, trace.scenario.slot_s
    trapped = np.array(
        [
            trace.arrivals[max(0, start - 1) : max(0, stop - tau), c].sum(dtype=np.float64)
            for c, tau in enumerate(table.horizon)
        ]
    )
    return Gap(
        start_s=round(start * slot_s, 9),
        length_s=round((stop - start) * slot_s, 9),
        quota_bits=float(trapped * table.quota @ table.cheapest_bits),
        full_bits=float(trapped @ table.otp_bits),
    )


def _of_blocks(sizes: IntArray, median_s: float | None) -> str:
    if median_s is None:
        return f"The key arrives in one block of {sizes[0]:,} bits."
    return (
        f"The key arrives in {len(sizes):,} blocks of up to {sizes.max():,} bits, typically "
        f"{median_s:,.6g} s apart, so the store has to hold a block and last until the next."
    )


def _of_overflow(sizes: IntArray, capacity_bits: int, lost_bits: int) -> str:
    if sizes.max() <= capacity_bits:
        return (
            f"The store of {capacity_bits:,} bits has room for the largest block if it then holds "
            f"at most {capacity_bits - sizes.max():,} bits; key past that overflows."
        )
    return (
        f"The store of {capacity_bits:,} bits is smaller than {(sizes > capacity_bits).sum():,} of "
        f"the blocks. Whatever the scheduler does, at least {lost_bits:,} bits overflow, "
        f"{lost_bits / sizes.sum():.1%} of the key, so the mean rate overstates what can be used."
    )


def _of_gap(gap: Gap, capacity_bits: int, lifetime_s: float) -> str:
    return (
        f"The longest gap lasts {gap.length_s:,.6g} s, from {gap.start_s:,.7g} s. "
        f"{_needs(gap)}; {_covers(gap, capacity_bits, 'a full store', lifetime_s)}."
    )


def _of_first_wait(gap: Gap, start_bits: int, lifetime_s: float) -> str:
    held = f"the initial store of {start_bits:,} bits"
    more_helps = start_bits < gap.quota_bits and lifetime_s >= gap.length_s
    return (
        f"For the first {gap.length_s:,.6g} s no block has come. {_needs(gap)}; "
        f"{_covers(gap, start_bits, held, lifetime_s)}."
        + (" Raise keys.initial_bits to bridge it." if more_helps else "")
    )


def _needs(gap: Gap) -> str:
    return (
        f"Keeping to the quotas across it takes {gap.quota_bits:,.0f} bits in the cheapest modes, "
        f"and sending everything with the one-time pad takes {gap.full_bits:,.0f}"
    )


def _covers(gap: Gap, bits: int, what: str, lifetime_s: float) -> str:
    if lifetime_s < gap.length_s:
        return f"but key expires after {lifetime_s:,.6g} s, so any store is empty for the rest"
    if bits >= gap.full_bits:
        return f"{what} covers both"
    if bits >= gap.quota_bits:
        return f"{what} covers only the first"
    return f"{what} covers neither, so the discards that the quotas allow elsewhere must make it up"
