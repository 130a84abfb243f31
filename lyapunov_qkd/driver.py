"""One scheduler coupled to the slot loop: run a stretch of a trace, or take single steps."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.engine import loop
from lyapunov_qkd.engine.compiler import compile_scheduler, type_of_slot
from lyapunov_qkd.engine.slot import PythonSlot
from lyapunov_qkd.engine.state import new_engine
from lyapunov_qkd.engine.structs import Pointer, PointerType, Struct
from lyapunov_qkd.errors import IllegalDecisionError, InputError
from lyapunov_qkd.limits import MAX_BITS
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.trace import Trace

_SLOTS_BETWEEN_INTERRUPTS = 500_000  # compiled code does not notice Ctrl-C


class Driver:
    """Holds a private copy of the scheduler, so that the caller's can run again."""

    def __init__(
        self,
        scenario: Scenario,
        scheduler: Scheduler,
        trace: Trace | None,
        record: bool = False,
        open_ended: bool = False,
    ) -> None:
        self.scheduler = scheduler.prepared(scenario)
        self.parameters = {  # an annotated array that `setup` fills is state, and not a setting
            key: copy.deepcopy(value)
            for key, value in self.scheduler.parameters.items()
            if key in vars(scheduler) or not isinstance(value, np.ndarray)
        }
        if not self.scheduler.causal:
            if trace is None:
                raise InputError(f"{scheduler.name} looks ahead, so it needs the run's `trace`")
            self.scheduler.foresee(trace)
        trace = None if open_ended else trace
        self.names = tuple(message_class.name for message_class in scenario.classes)
        keys = scenario.keys
        capacity_bits, initial_bits = keys.capacity_bits, keys.start_bits
        if scheduler.unbounded_key:
            capacity_bits = initial_bits = keys.reserve_bits + _all_the_key_needed(trace)
        self.engine = new_engine(
            scenario.table,
            capacity_bits=capacity_bits,
            initial_bits=initial_bits,
            reserve_bits=keys.reserve_bits,
            gauges=len(scheduler.gauges),
            slots=None if trace is None else trace.slots,
            record=record,
        )
        self._pointer: Any = Pointer(
            self.engine, PointerType("Engine", self.engine.members.values())
        )
        self._state: Struct | None = None
        if scheduler.is_compiled:
            code, self._state = compile_scheduler(self.scheduler, self.engine)
            self.engine["scheduler_address"] = self._state.address
            self.engine["send_address"] = code.send_address
            self.engine["admit_address"] = code.admit_address
        else:
            self._slot = PythonSlot(self.engine)
            # Plain code may hand the slot to compiled functions, such as `pay_for`.
            slot_type = type_of_slot(self.engine)
            vars(self._slot).update(address=self.engine.address, _numba_type_=slot_type)

    def run(self, trace: Trace, stop: int) -> None:
        """Go on to the start of slot `stop`."""
        part = slice(self.engine["t"], stop)
        self.run_on(trace.arrivals[part], trace.supply_bits[part])

    def run_on(self, arrivals: NDArray[np.int32], supply_bits: IntArray) -> None:
        """Run one more slot for each row."""
        if self._state is None:
            for row in range(len(supply_bits)):
                self.decide_service(supply_bits.item(row))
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

    def decide_service(self, fresh_bits: int) -> None:
        loop.open_slot(self._pointer, fresh_bits)
        self._ask("send")

    def serve(self) -> None:
        self._require_legal(loop.serve(self._pointer))

    def decide_admission(self, arrivals: NDArray[np.int32], row: int) -> None:
        loop.show_arrivals(self._pointer, arrivals, row)
        self._ask("admit")

    def close_slot(self) -> None:
        self._require_legal(loop.close_slot(self._pointer))

    def displace(self, deficit_bits: int, debts: FloatArray) -> None:
        """Between slots, put Z = K_max - K and U elsewhere, to see whether the run comes back."""
        self.engine["store_bits"] = self.engine["capacity_bits"] - deficit_bits
        self.engine["virtual_queue"][:] = debts
        self.engine["total_virtual"][:] = 0  # a vast debt would swamp the sums that follow it
        if take_debts := getattr(self.scheduler, "_take_debts", None):
            take_debts(debts)

    def current_scheduler(self) -> Scheduler:
        """The running copy, with the numbers that compiled code has changed."""
        if self._state is not None:
            vars(self.scheduler).update({name: self._state[name] for name in self._state.members})
        return self.scheduler

    def _ask(self, method: str) -> None:
        try:
            if self._state is None:
                self._slot.refresh()
                if getattr(self.scheduler, method)(self._slot) is not None:
                    raise IllegalDecisionError(
                        f"`{method}` must return nothing; write decisions to the slot, "
                        "as in `slot.send_otp[c] = n`"
                    )
            else:
                loop.call_scheduler(self._pointer, self.engine[f"{method}_address"])
        except Exception as error:
            error.add_note(self._where())
            raise

    def _where(self) -> str:
        return f"raised by scheduler {self.scheduler.name} in slot {self.engine['t']}"

    def _require_legal(self, rule: int) -> None:
        if rule != loop.LEGAL:
            raise IllegalDecisionError(
                f"{self.scheduler.name} broke a rule in slot {self.engine['t']}, "
                f"class {self.names[self.engine['culprit']]}: {_explain(rule, self.engine)}"
            )


def _all_the_key_needed(trace: Trace | None) -> int:
    if trace is None:
        return MAX_BITS
    return int(trace.arrivals.sum(axis=0, dtype=np.int64) @ trace.scenario.table.otp_bits)


def _explain(rule: int, engine: Struct) -> str:
    c = engine["culprit"]
    asked = ", ".join(f"{name} = {engine[name][c]}" for name in ("send_otp", "send_aes", "drop"))
    bits: IntArray = engine["send_otp"] * engine["otp_bits"]
    bits = (bits + engine["send_aes"] * engine["aes_bits"])[: c + 1]
    return {
        loop.NEGATIVE: f"{asked}, but no count may be negative",
        loop.OVER_QUEUE: f"{asked}, but the queue holds {engine['queue'][c]}",
        loop.NO_AES: f"{asked}, but the class has no AES mode",
        loop.OVER_BUDGET: f"the classes up to this one spend {bits.sum()} bits, "
        f"but the key budget K + G is {engine['budget_bits']}",
        loop.OVER_NONCRITICAL: "the non-critical classes up to this one spend "
        f"{bits[~engine['critical'][: c + 1]].sum()} bits, "
        f"but their budget max(0, K - R) is {engine['noncritical_budget_bits']}",
        loop.OVER_ARRIVALS: f"refuse = {engine['refuse'][c]}, "
        f"but it must be from 0 to the slot's {engine['arrivals'][c]} arrivals",
    }[rule]
