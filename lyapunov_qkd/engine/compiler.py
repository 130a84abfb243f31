"""Turning a scheduler's methods into machine code that the slot loop can call.

Built-in schedulers are cached on disk. A user's code is compiled in each process, with its
array indices checked, and again whenever it or anything it uses has changed.
"""

import inspect
import re
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np

from lyapunov_qkd.engine import user_code
from lyapunov_qkd.engine.fingerprint import fingerprint, is_ours, names_used, reached_functions
from lyapunov_qkd.engine.slot import SLOT_METHODS, Slot, slot_members
from lyapunov_qkd.engine.structs import PointerType, Struct, address_of
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.jit import inlined

_ENTRIES = ("send", "admit")
_TERMINAL_STYLE = re.compile(r"\x1b\[[0-9;]*m")


@dataclass(frozen=True)
class _Code:
    """The methods that `send` and `admit` reach, every function they reach, and the names used."""

    methods: dict[str, FunctionType]
    static: tuple[str, ...]
    functions: tuple[FunctionType, ...]
    names: frozenset[str]
    digest: str


_compiled: dict[tuple[str, str], tuple[int, int, object]] = {}
_slot_types: dict[tuple[bool, bool], PointerType] = {}


def compile_scheduler(scheduler: Any, engine: Struct) -> Struct:
    """Tie a scheduler that has been set up to the engine. Returns the struct that is its `self`."""
    kind = type(scheduler)
    builtin = is_ours(kind)
    code = _builtin_code(kind) if builtin else _reachable_code(kind)
    state = Struct(_numeric_attributes(scheduler, {*vars(scheduler), *code.names}))
    lists = [name for name in state.members if isinstance(getattr(scheduler, name), list)]
    self_type = PointerType("Scheduler", state.members.values(), f"{builtin} {lists} {code.digest}")
    slot_type = type_of_slot(engine, not builtin)
    key = self_type.name, slot_type.name
    if key not in _compiled:
        user_code.require_compilable(scheduler, code.functions, {*state.members, *code.methods})
        try:
            _compiled[key] = _compile(code, self_type, slot_type, builtin, lists)
        except InputError:
            raise
        except Exception as error:  # numba's errors have no common base
            raise InputError(
                f"{kind.__name__} cannot be compiled. A compiled scheduler's `send` and `admit` "
                "may use numbers, NumPy arrays and functions, and only those attributes of self "
                "that `setup` made numbers or arrays. Remove @compiled to run it as plain Python."
                f"\n\n{_TERMINAL_STYLE.sub('', str(error))}"
            ) from error
    engine["send_address"], engine["admit_address"], _ = _compiled[key]
    engine["scheduler_address"] = state.address
    return state


def _compile(
    code: _Code,
    self_type: PointerType,
    slot_type: PointerType,
    builtin: bool,
    lists: Collection[str],
) -> tuple[int, int, object]:
    """Addresses of `send` and `admit` (0 for one that does nothing), and what keeps them alive."""
    done: dict[FunctionType, Any] = {}
    machine = {
        name: inlined(method) if builtin else user_code.compile_function(method, done)
        for name, method in code.methods.items()
    }
    machine |= {name: user_code.without_self(machine[name]) for name in code.static}
    self_type.attach(machine)
    entries = [machine.get(name) for name in _ENTRIES]
    send, admit = [address_of(entry, self_type, slot_type) if entry else 0 for entry in entries]
    for function in done.values():
        user_code.reject_narrowing(function, lists)
    return send, admit, machine


def type_of_slot(engine: Struct, checked: bool = True) -> PointerType:
    """A user's code gets a slot whose methods check the class, also when our helpers call them."""
    key = checked, engine["is_network"]
    if key not in _slot_types:
        methods = {name: getattr(Slot, name) for name in SLOT_METHODS}
        kind = PointerType("Slot", slot_members(engine, checked), fingerprint(methods, checked))
        machine = {name: inlined(method) for name, method in methods.items()}
        if checked:
            machine = {name: user_code.checking_class(m, name) for name, m in machine.items()}
        kind.attach(machine)
        _slot_types[key] = kind
    return _slot_types[key]


def overrides(kind: type, method: str) -> bool:
    """Whether a scheduler replaces the base class's method."""
    return len([base for base in kind.__mro__ if method in vars(base)]) > 1


def _reachable_code(kind: type) -> _Code:
    entries = [name for name in _ENTRIES if overrides(kind, name)]
    functions = reached_functions(kind, *entries, follow=user_code.source_of)
    names = [*entries, *names_used(*functions)]
    methods = {n: m for n in names if isinstance(m := getattr(kind, n, None), FunctionType)}
    static = tuple(n for n in methods if isinstance(inspect.getattr_static(kind, n), staticmethod))
    return _Code(methods, static, tuple(functions), frozenset(names), fingerprint(methods, static))


_builtin_code: Callable[[type], _Code] = cache(_reachable_code)


def _numeric_attributes(scheduler: Any, names: Iterable[str]) -> dict[str, Any]:
    """A property is left out, since it would be frozen at its first value."""
    values = {}
    for name in sorted(names):
        own = vars(scheduler)
        value = own[name] if name in own else getattr(type(scheduler), name, None)
        if isinstance(value, int | float | np.generic | np.ndarray | list | tuple):
            with suppress(ValueError):  # a ragged list
                array = np.asarray(value)
                if array.dtype.kind in "biuf":
                    values[name] = array
    return values
