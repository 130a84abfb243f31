"""Running one slot from any saved state, with the scheduler's own code and the engine's steps.

The state starts as the queues' ages and the store. Any other *part* joins it once the scheduler
is seen to read it (U, the last slot's arrivals and service) or to change it (its own attributes,
its gauges, a decision written a slot ahead). So a part that is left out matters in no state
that has been visited.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from analysis.chains.closed_world import ClosedWorld
from analysis.chains.errors import NoFiniteChain, NotMarkov
from analysis.chains.memory import PythonMemory
from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.engine import loop, snapshot
from lyapunov_qkd.engine.fingerprint import is_ours, names_used, reached_functions
from lyapunov_qkd.engine.slot import DECISIONS, WATCHED, PythonSlot
from lyapunov_qkd.engine.state import Engine
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.simulation.driver import Driver

# What a slot did, in blocks of one count for each class. A last column is 1 if it was short.
SERVED, SENT_AES, DROPPED, EXPIRED, REFUSED = range(5)
# A row ends with these two columns.
MEMORY, PHASE = -2, -1
_MOST_AGES = 20_000
_COMPARED_EVERY_SLOT_BYTES = 16_384  # a larger array is compared after each batch of slots


class PartNeeded(Exception):
    """The state lacks `part`, so whatever was found without it must be thrown away."""

    def __init__(self, part: str) -> None:
        self.part = part


class _WatchedSlot(PythonSlot):
    """Sets the flags that compiled code sets."""

    def _watched(name: Any) -> property:
        def read(slot: PythonSlot) -> Any:
            own = vars(slot)
            own["_words"][own["_members"][name].read_flag] = 1
            return own[name]

        return property(read)

    t, virtual_queue, arrivals, served = map(_watched, WATCHED)


@inlined
def _begin(engine: Engine, kept: IntArray, row: IntArray, t: int, fresh_bits: int) -> None:
    snapshot.restore(engine, kept, row, t)
    engine.total_short_slots = 0
    for c in range(len(engine.queue)):
        engine.total_aes[c] = engine.total_dropped[c] = 0
        engine.total_expired[c] = engine.total_refused[c] = 0
    loop.open_slot(engine, fresh_bits)


@inlined
def _end(engine: Engine, kept: IntArray, row: IntArray, counts: IntArray) -> None:
    snapshot.save(engine, kept, row)
    classes = len(engine.queue)
    for c in range(classes):
        counts[SERVED * classes + c] = engine.served[c]
        counts[SENT_AES * classes + c] = engine.total_aes[c]
        counts[DROPPED * classes + c] = engine.total_dropped[c]
        counts[EXPIRED * classes + c] = engine.total_expired[c]
        counts[REFUSED * classes + c] = engine.total_refused[c]
    counts[-1] = engine.total_short_slots


@inlined
def run_compiled(
    engine: Engine,
    kept: IntArray,
    fixed: IntArray,
    first_values: IntArray,
    before: IntArray,
    slots: IntArray,
    fresh_bits: IntArray,
    arrivals: NDArray[np.int32],
    after: IntArray,
    counts: IntArray,
) -> int:
    """Stops at a broken rule, which it returns, or once a `fixed` region has changed."""
    for move in range(len(before)):
        _begin(engine, kept, before[move], slots[move], fresh_bits[move])
        loop.call_scheduler(engine, engine.send_address)
        broken = loop.serve(engine)
        if broken:
            return broken
        # `admit` sees this slot's arrivals and service, which need not be remembered.
        read_in_send = engine.has_read_arrivals, engine.has_read_served
        loop.show_arrivals(engine, arrivals, move)
        loop.call_scheduler(engine, engine.admit_address)
        engine.has_read_arrivals, engine.has_read_served = read_in_send
        broken = loop.close_slot(engine)
        if broken or snapshot.first_changed(fixed, first_values) >= 0:
            return broken
        _end(engine, kept, after[move], counts[move])
    return loop.LEGAL


class Stepper(Driver):
    """`start` is the row of slot 0. `columns[part]` is the place in a row of each kept part."""

    def __init__(self, scenario: Scenario, scheduler: Scheduler) -> None:
        if not scheduler.resolved(scenario).causal:
            raise NotMarkov(f"{scheduler.name} looks ahead")
        if scheduler.unbounded_key:
            raise NoFiniteChain(f"{scheduler.name} runs with unbounded key")
        self.ages = int(scenario.table.horizon.sum())
        if self.ages > _MOST_AGES:
            raise NoFiniteChain(f"too many states: the deadlines add up to {self.ages:,} slots")
        super().__init__(scenario, scheduler, None)
        engine, self.world = self.engine, ClosedWorld(scheduler, self.scheduler, scenario)
        self._parts = {"store_bits": _word_of(engine, "store_bits")}
        self._parts |= {name: engine[name] for name in (*WATCHED[1:], *DECISIONS)}
        self.memory: PythonMemory | None = None
        if self._state is None:
            shared = [value for value in vars(self.slot).values() if isinstance(value, np.ndarray)]
            object.__setattr__(self.slot, "__class__", _WatchedSlot)
            self.memory = PythonMemory(self.scheduler, [self.slot, *shared])
            own = self.memory.arrays
        else:
            own = {f"self.{name}": _word_of(self._state, name) for name in self._state.members}
        # A built-in scheduler names the working arrays that each call writes before it reads them.
        users = [f for f in reached_functions(scheduler, "send", "admit") if not is_ours(f)]
        scratch = set(getattr(scheduler, "_scratch", ())).difference(names_used(*users))
        self._parts |= {
            name: array
            for name, array in own.items()
            if array.flags.writeable and name.removeprefix("self.") not in scratch
        }
        self._first_values = {name: array.copy(order="K") for name, array in self._parts.items()}
        self._first_memory = self.memory.save() if self.memory else 0
        self.keep(())

    def keep(self, parts: Collection[str]) -> None:
        """Go back to slot 0, with the store and these parts in the state. "t" allows the clock."""
        self.kept = frozenset({"store_bits", *parts})
        for name, array in self._parts.items():
            array[...] = self._first_values[name]
        in_state = [name for name in self._parts if name in self.kept]
        self._regions, self.columns, width = self._lay_out(in_state, self.ages)
        fixed = [name for name in self._parts if name not in self.kept and name not in WATCHED]
        self._fixed_names = sorted(fixed, key=lambda name: self._parts[name].nbytes)
        self._fixed, _, fixed_width = self._lay_out(self._fixed_names, self.ages)
        self._fixed_row = np.zeros(fixed_width, np.int64)
        self._often = self._fixed[self._fixed[:, 1] <= _COMPARED_EVERY_SLOT_BYTES]
        self.start = np.zeros(width + 2, np.int64)
        snapshot.restore(self._pointer, self._regions[:0], self.start, 0)
        snapshot.save(self._pointer, self._regions, self.start)
        snapshot.save(self._pointer, self._fixed, self._fixed_row)
        self.start[MEMORY] = self._first_memory

    def part(self, rows: IntArray, name: str) -> NDArray[Any]:
        """A kept part's value in each row, flattened, as a view."""
        like = self._parts[name]
        return rows[:, self.columns[name]].view(like.dtype)[:, : like.size]

    def debts(self, rows: IntArray) -> FloatArray:
        return self.part(rows, "virtual_queue")

    def scheduler_in(self, row: IntArray, t: int = 0) -> Scheduler:
        """The running scheduler, put in the state of `row` until the next call."""
        snapshot.restore(self._pointer, self._regions, row, t)
        if self.memory:
            self.memory.restore(int(row[MEMORY]))
        return self.current_scheduler()

    def step(
        self, before: IntArray, slots: IntArray, fresh_bits: IntArray, arrivals: NDArray[np.int32]
    ) -> tuple[IntArray, IntArray]:
        """Run one slot from each row. Returns the next rows, without a phase, and the counts."""
        after = np.zeros_like(before)
        counts = np.zeros((len(before), 5 * len(self.names) + 1), np.int64)
        moves: Any = before, slots, fresh_bits, arrivals, after, counts
        with self.watched():
            if not self.memory:
                self._require_legal(run_compiled(*self.layout, *moves))
                return after, counts
            engine, pointer = self.engine, self._pointer
            for move, (t, bits) in enumerate(zip(slots.tolist(), fresh_bits.tolist(), strict=True)):
                self.memory.restore(before.item(move, MEMORY))
                _begin(pointer, self._regions, before[move], t, bits)
                self._ask("send")
                self.serve()
                read_in_send = engine["has_read_arrivals"], engine["has_read_served"]
                self.decide_admission(arrivals, move)
                engine["has_read_arrivals"], engine["has_read_served"] = read_in_send
                self.close_slot()
                if snapshot.first_changed(self._often, self._fixed_row) >= 0:
                    break
                _end(pointer, self._regions, after[move], counts[move])
                after[move, MEMORY] = self.memory.save()
        return after, counts

    @property
    def layout(self) -> tuple[Any, IntArray, IntArray, IntArray]:
        """The first four arguments of `run_compiled`."""
        return self._pointer, self._regions, self._often, self._fixed_row

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Raise `PartNeeded` if the slots that run in the block need more state."""
        try:
            yield
        finally:  # an error is the scheduler's own only if it was shown a whole state
            self._require_whole_state()

    def advance(
        self, row: IntArray, t: int, fresh_bits: IntArray, arrivals: NDArray[np.int32]
    ) -> IntArray:
        """The row, without a phase, after a stretch of slots that starts with slot t in `row`."""
        self.scheduler_in(row, t)
        with self.watched():
            self.run_on(arrivals, fresh_bits)
        after = np.zeros_like(row)
        snapshot.save(self._pointer, self._regions, after)
        after[MEMORY] = self.memory.save() if self.memory else 0
        return after

    def _require_whole_state(self) -> None:
        for name in WATCHED:
            held = self.memory and name != "t" and id(vars(self.slot)[name]) in self.memory.held
            if name not in self.kept and (held or self.engine[f"has_read_{name}"]):
                raise PartNeeded(name)
        if (changed := snapshot.first_changed(self._fixed, self._fixed_row)) >= 0:
            raise PartNeeded(self._fixed_names[changed])

    def _lay_out(self, names: list[str], word: int) -> tuple[IntArray, dict[str, slice], int]:
        regions, columns = np.zeros((len(names), 3), np.int64), {}
        for region, name in zip(regions, names, strict=True):
            array = self._parts[name]
            region[:] = array.ctypes.data, array.nbytes, 8 * word
            columns[name] = slice(word, word := word + -(-array.nbytes // 8))
        return regions, columns, word


def _word_of(struct: Any, name: str) -> NDArray[Any]:
    """A member's own memory, which for a number is its word."""
    member = struct.members[name]
    if member.ndim:
        return np.asarray(struct[name])
    word: IntArray = struct.words[member.word : member.word + 1]
    return word.view(np.float64) if member.dtype == "float64" else word
