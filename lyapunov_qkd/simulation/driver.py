"""One scheduler coupled to the slot loop: run a stretch of a trace, or take single steps."""

import copy
import zlib
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.engine import loop, rules
from lyapunov_qkd.engine.compiler import compile_scheduler, type_of_slot
from lyapunov_qkd.engine.fingerprint import is_ours
from lyapunov_qkd.engine.slot import PythonSlot
from lyapunov_qkd.engine.state import new_engine
from lyapunov_qkd.engine.structs import Pointer, PointerType, Struct
from lyapunov_qkd.errors import IllegalDecisionError, InputError, OneLinkOnlyError
from lyapunov_qkd.limits import MAX_BITS
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace, log_version
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import NETWORK_POLICIES
from lyapunov_qkd.schedulers.scales import full_link_bits
from lyapunov_qkd.simulation.own_draws import OwnDraws
from lyapunov_qkd.simulation.threads import alone

_SLOTS_BETWEEN_INTERRUPTS = 500_000  # compiled code does not notice Ctrl-C
_MOST_PREPARED = 64
_prepared: dict[object, tuple[Scenario, Scheduler]] = {}  # it holds the scenario, whose id is used


class Driver:
    """Holds a private copy of the scheduler, so that the caller's can run again.

    `seed` sets the scheduler's own random draws in a run that has no `trace`.
    """

    def __init__(
        self,
        scenario: Scenario,
        scheduler: Scheduler,
        trace: Trace | None,
        record: bool = False,
        open_ended: bool = False,
        seed: int | None = None,
    ) -> None:
        self.link_names = scenario.link_names
        ends_as_written = not open_ended and trace is not None and trace.slots == scenario.slots
        if scheduler._without_the_end and not ends_as_written:
            given = {*vars(scheduler), *scheduler.settings_in(scenario)}
            others = {k: v for k, v in scheduler._without_the_end.items() if k not in given}
            scheduler = scheduler.with_parameters(**others)
        if is_ours(type(scheduler)) and scheduler.is_compiled:  # none of these draws
            seed = None
        elif trace is not None:
            seed = _seed_of(trace)
        self._draws = OwnDraws(seed)
        with alone(), self._draws.in_use(by_python=True):
            self.scheduler = prepared_for(scenario, scheduler)
            self.parameters = {  # an annotated array that `setup` fills is state, not a setting
                key: _own_copy(value)
                for key, value in self.scheduler.parameters.items()
                if key in vars(scheduler) or not isinstance(value, np.ndarray)
            }
            if not self.scheduler.causal:
                if trace is None:
                    raise InputError(f"{scheduler.name} looks ahead, so it needs the run's `trace`")
                self.scheduler.foresee(trace)
        trace = None if open_ended else trace
        self.names = tuple(message_class.name for message_class in scenario.classes)
        network, full_bits = scenario.network, full_link_bits(scenario)
        if scheduler.unbounded_key:
            full_bits = network.reserve_bits + _all_the_key_needed(trace)
            never = np.zeros_like(full_bits)
            network = replace(
                network, capacity_bits=full_bits, initial_bits=full_bits, lifetime_slots=never
            )
        self.engine = new_engine(
            scenario.table,
            network,
            steady_full_bits=full_bits,
            gauges=len(scheduler.gauges),
            slots=None if trace is None else trace.slots,
            record=record,
        )
        engine_type = PointerType("Engine", self.engine.members.values())
        self._pointer: Any = Pointer(self.engine, engine_type)
        self._state: Struct | None = None
        self._compile()

    def _compile(self) -> None:
        if self.scheduler.is_compiled:
            with alone():
                self._state = compile_scheduler(self.scheduler, self.engine)

    @cached_property
    def slot(self) -> PythonSlot:
        """The slot for plain Python, which may hand it to compiled functions such as `pay_for`."""
        slot = PythonSlot(self.engine)
        vars(slot).update(address=self.engine.address, _numba_type_=type_of_slot(self.engine))
        return slot

    def run(self, trace: Trace, stop: int) -> None:
        """Go on to the start of slot `stop`."""
        part = slice(self.engine["t"], stop)
        self.run_on(trace.arrivals[part], trace.supply_bits[part])

    def run_on(self, arrivals: NDArray[np.int32], supply_bits: IntArray) -> None:
        """Run one more slot for each row."""
        supply_bits = supply_bits.reshape(len(supply_bits), len(self.link_names))
        with self._draws.in_use(by_python=self._state is None):
            if self._state is None:
                for row in range(len(supply_bits)):
                    self.decide_service(supply_bits, row)
                    self.serve()
                    self.decide_admission(arrivals, row)
                    self.close_slot()
                return
            for row in range(0, len(supply_bits), _SLOTS_BETWEEN_INTERRUPTS):
                part = slice(row, row + _SLOTS_BETWEEN_INTERRUPTS)
                try:
                    broken = loop.run_slots(self._pointer, arrivals[part], supply_bits[part])
                except Exception as error:
                    error.add_note(self._where())
                    raise
                self._require_legal(broken)

    def show_key(self, supply_bits: IntArray, row: int) -> None:
        """`supply_bits` is by slot and link. Showing the same key again changes nothing."""
        loop.show_key(self._pointer, supply_bits, row)

    def decide_service(self, supply_bits: IntArray, row: int) -> None:
        self.show_key(supply_bits, row)
        self._ask("send")

    def serve(self) -> None:
        self._require_legal(loop.serve(self._pointer))

    def decide_admission(self, arrivals: NDArray[np.int32], row: int) -> None:
        loop.show_arrivals(self._pointer, arrivals, row)
        self._ask("admit")

    def close_slot(self) -> None:
        self._require_legal(loop.close_slot(self._pointer))

    def displace(self, deficit_bits: ArrayLike, debts: FloatArray) -> None:
        """Between slots, put Z = K_max - K and U elsewhere, to see whether the run comes back.

        `deficit_bits` is one number, or one for each link.
        """
        stored = self.engine["link_capacity_bits"] - np.asarray(deficit_bits)
        self.engine["link_store_bits"][:] = stored.clip(0, self.engine["link_limit_bits"])
        self.engine["store_bits"] = self.engine["link_store_bits"].sum()
        self.engine["virtual_queue"][:] = debts
        self.engine["total_virtual"][:] = 0  # a vast debt would swamp the sums that follow it
        if take_debts := getattr(self.scheduler, "_take_debts", None):
            take_debts(debts)

    def correct_stores(self, level_bits: IntArray) -> None:
        """Between slots, set K by link. So that the key's account still adds up, key that is
        found counts as generated in the last slot, and key that has gone as overflow."""
        engine = self.engine
        found_bits = level_bits - engine["link_store_bits"]
        engine["total_link_generated_bits"][:] += found_bits.clip(min=0)
        engine["total_link_overflow_bits"][:] -= found_bits.clip(max=0)
        engine["link_store_bits"][:], engine["store_bits"] = level_bits, level_bits.sum()
        engine["link_full_bits"][:] = np.maximum(engine["link_full_bits"], level_bits)
        for link in np.flatnonzero(engine["_made_size"]):  # its key has a lifetime
            unaged_bits = max(0, level_bits[link] - engine["_young_bits"][link])
            last = engine["_made_start"][link] + engine["t"] % engine["_made_size"][link]
            engine["_made_bits"][last] += unaged_bits
            engine["_young_bits"][link] += unaged_bits

    def update_scheduler(self, attributes: dict[str, Any]) -> None:
        """Between slots, set some of its attributes. The others keep what the run has made them."""
        vars(self.current_scheduler()).update(attributes)
        self._compile()

    def current_scheduler(self) -> Scheduler:
        """The running copy, with the numbers that compiled code has changed."""
        if self._state is not None:
            vars(self.scheduler).update({name: self._state[name] for name in self._state.members})
        return self.scheduler

    def _ask(self, method: str) -> None:
        try:
            if self._state is None:
                self.slot.refresh()
                if getattr(self.scheduler, method)(self.slot) is not None:
                    raise IllegalDecisionError(
                        f"`{method}` must return nothing; write decisions to the slot, "
                        "as in `slot.send_otp[c] = n`"
                    )
            else:
                loop.call_scheduler(self._pointer, self.engine[f"{method}_address"])
        except OneLinkOnlyError as error:
            read = str(error) if str(error).startswith("`") else "`scenario.keys`"
            raise _needs_one_link(self.scheduler, self.link_names, read) from error
        except Exception as error:
            error.add_note(self._where())
            raise

    def _where(self) -> str:
        return f"raised by scheduler {self.scheduler.name} in slot {self.engine['t']}"

    def _require_legal(self, rule: int) -> None:
        if len(self.link_names) > 1 and self.engine["has_read_one_store"]:
            raise _needs_one_link(
                self.scheduler, self.link_names, "`slot.store_bits` or one of the budgets"
            )
        if rule != rules.LEGAL:
            raise IllegalDecisionError(
                f"{self.scheduler.name} broke a rule in slot {self.engine['t']}, "
                f"class {self.names[self.engine['culprit']]}: "
                f"{rules.explain(rule, self.engine, self.link_names)}"
            )


def prepared_for(scenario: Scenario, scheduler: Scheduler) -> Scheduler:
    """A copy that is ready for slot 0. A network refuses a scheduler of one store, by name."""
    if not may_run_on(scenario, scheduler):
        raise _needs_one_link(scheduler, scenario.link_names)
    try:
        return _prepared_once(scenario, scheduler)
    except OneLinkOnlyError as error:
        raise _needs_one_link(scheduler, scenario.link_names, "`scenario.keys`") from error


def _prepared_once(scenario: Scenario, scheduler: Scheduler) -> Scheduler:
    """A built-in scheduler starts every run from a copy of one state. A user's `setup` may read
    files or draw, a parameter that is no plain value may name a file, and an oracle is large."""
    kind, given = type(scheduler), scenario.schedulers.get(scheduler.name, {}) | vars(scheduler)
    plain = all(isinstance(value, int | float | str | None) for value in given.values())
    if not (plain and kind.__module__.startswith("lyapunov_qkd.schedulers.")):
        return scheduler.prepared(scenario)
    key = id(scenario), kind, repr(given), *map(log_version, scenario.processes)
    with alone():
        ready = _prepared.pop(key)[1] if key in _prepared else scheduler.prepared(scenario)
        _prepared[key] = scenario, ready
        if len(_prepared) > _MOST_PREPARED:
            del _prepared[next(iter(_prepared))]
    own = kind.__new__(kind)
    vars(own).update({name: _own_copy(value) for name, value in vars(ready).items()})
    return own


def _own_copy(value: Any) -> Any:
    """`deepcopy`, but quick for the numbers and arrays that make up a scheduler."""
    if isinstance(value, np.ndarray):
        return value.copy() if value.flags.writeable else value
    return value if isinstance(value, (int, float)) else copy.deepcopy(value)


def _seed_of(trace: Trace) -> int:
    """Given arrays stand in for the seed that they lack, so that other arrays bring other draws."""
    if trace.seed is not None:
        return trace.seed
    return zlib.crc32(trace.arrivals.tobytes(), zlib.crc32(trace.supply_bits.tobytes()))


def _needs_one_link(
    scheduler: Scheduler, links: tuple[str, ...], read: str = ""
) -> OneLinkOnlyError:
    mend = (
        "Read the members by link, such as `slot.link_store_bits`, and pay with `send_on`"
        if read
        else f"On a network choose from {', '.join(NETWORK_POLICIES)}"
    )
    return OneLinkOnlyError(
        f"scheduler {scheduler.name} reads a single key store{read and f' ({read})'}, "
        f"but the scenario has {len(links)} links. {mend}"
    )


def may_run_on(scenario: Scenario, scheduler: Scheduler) -> bool:
    """False for a built-in scheduler of one store on a network. A user's is judged as it runs."""
    kind = type(scheduler)
    return not scenario.is_network or not is_ours(kind) or bool(vars(kind).get("_reads_links"))


def _all_the_key_needed(trace: Trace | None) -> int:
    """Enough for any one link."""
    if trace is None:
        return MAX_BITS
    network = trace.scenario.network
    dearest = np.maximum.reduceat(network.hop_otp_bits, network.first_hop[network.first_route[:-1]])
    return int(trace.arrivals.sum(axis=0, dtype=np.int64) @ dearest)
