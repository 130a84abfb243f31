"""A proof needs a closed world: decisions that follow from the saved state alone.

Code can use only what it names, and what that holds. So all that a scheduler reaches is listed,
and each part must be the user's own Python or be on a short list of what is known to be closed.
"""

import builtins
import dis
import gc
import pickle
import random
import re
import sys
from collections import ChainMap
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import CodeType, FrameType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any

import numpy as np

from analysis.chains.errors import NotMarkov
from lyapunov_qkd.engine import fingerprint as code
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler

_BUILTINS = set(dir(builtins)) - {"__import__", "eval", "exec", "globals", "id", "input"}
_CLOSED = rf"""
    builtins\.({"|".join(_BUILTINS)}) | types\.SimpleNamespace | sys\.float_info | _thread\.RLock
    | _?(abc|bisect|collections|functools|heapq|operator) | c?math | contextlib | copy | dataclasses
    | enum | fractions | itertools | logging | reprlib | typing | warnings | lyapunov_qkd | oracle
    | numba | scipy\.(linalg|special) | numpy\.(?!random|load|.*from|memmap|datetime|ctypes)\w+
"""
# Before the run a scheduler may also read files, solve programs and make seeded generators.
_CLOSED_IN_SETUP = rf"""{_CLOSED}
    | _?io\.open | _?csv | json | pathlib | _?pickle | yaml | pandas\.(io|read_\w+) | cvxpy | scipy
    | numpy\.(load\w*|\w*from\w+|random\.(\w+\.)?(default_rng|[A-Z]\w+)) | random\.Random
"""
_SETUP = {"__init__", "__post_init__", "defaults", "setup"}
_BY_ANY_NAME = {"getattr", "vars", "__dict__", "attrgetter", "methodcaller", "asdict", "astuple"}
_HOLDERS = ("builtins", "collections", "functools", "itertools", "types")
_GENERATORS = random.Random | np.random.Generator | np.random.RandomState | np.random.BitGenerator
_INERT = (type(None), type(...), type(NotImplemented), MemberDescriptorType)
_CACHED = type(cache(len))


class ClosedWorld:
    """Refuses a scheduler that can reach the world outside, given as it is and once set up."""

    def __init__(self, given: Scheduler, ready: Scheduler, scenario: Scenario) -> None:
        self._name = given.name
        if not code.is_ours(type(given)):
            _reach(given, _SETUP, _CLOSED_IN_SETUP, " before the run")
            if _draws_without_a_seed(given, scenario):
                raise NotMarkov(f"{given.name} draws random numbers before the run")
        reached = _reach(ready, {"send", "admit"}, _CLOSED, "")
        self._code = [v for v in reached if isinstance(v, FunctionType | type) and _is_users(v)]
        self._caches = [v for v in reached if type(v) is _CACHED and not code.is_ours(v)]
        self._cached: dict[int, tuple[Any, str]] = {}  # it holds each, so that no id is used twice
        self._digest = self._code_digest()

    def require_unchanged(self) -> None:
        """State outside the scheduler is not restored. `functools.cache` may only gain values."""
        changed = self._code_digest() != self._digest
        for held in gc.get_referents(*self._caches):
            for value in held.values() if type(held) is dict else [held]:
                digest = code.fingerprint(value)
                changed |= self._cached.setdefault(id(value), (value, digest))[1] != digest
        if changed:
            raise NotMarkov(
                f"{self._name} changes a global, a closure or an attribute of its class; "
                "keep its state in attributes of self"
            )

    def _code_digest(self) -> str:
        attributes = (vars(each) for each in self._code if type(each) is FunctionType)
        return code.fingerprint(*self._code, *attributes)


def _reach(scheduler: Scheduler, methods: set[str], closed: str, when: str) -> list[Any]:
    """All that these methods reach. An attribute is reached if any of that code has its name."""
    # Our own code, which is not looked into, may call a user's methods.
    names = {*methods, *code.names_used(*code.reached_functions(scheduler, *methods))}
    names -= _BY_ANY_NAME
    is_closed, known = re.compile(rf"({closed})(\..*)?", re.VERBOSE).fullmatch, 0
    while known < len(names):
        known, reached, waiting = len(names), {}, [scheduler]
        while waiting:
            if id(value := waiting.pop()) in reached:
                continue
            reached[id(value)], name = value, _name_of(value)
            if isinstance(value, _GENERATORS):
                raise NotMarkov(f"{scheduler.name} draws random numbers{when}")
            parts = _parts_of(value, names)
            if parts is None and not is_closed(name):
                does = "draws random numbers" if "random" in name else "leaves the closed world"
                raise NotMarkov(f"{scheduler.name} {does}{when}: it uses `{name}`")
            waiting += parts or []
    return list(reached.values())


def _parts_of(value: Any, names: set[str]) -> list[Any] | None:
    """What a value leads to, with the `names` that it adds. None if it cannot be looked into."""
    kind = type(value)
    if isinstance(value, ModuleType):  # it is handed on, so any of its members may be used
        return None
    if isinstance(value, _INERT):
        return []
    if kind is FunctionType and _is_users(value):
        names.update(code.names_used(value))
        used = [*_named_by(value), *gc.get_referents(*value.__closure__ or ())]
        used += [vars(v).get("__init__") for v in used if isinstance(v, type) and _is_users(v)]
        return [*used, value.__defaults__, value.__kwdefaults__, vars(value)]
    if isinstance(value, type):
        return [*value.__bases__, *_members(value, names)] if _is_users(value) else None
    if isinstance(value, Scheduler) or _is_users(kind):
        own = getattr(value, "__dict__", {})
        attributes = {id(own), *map(id, own.values())}
        held = [each for each in gc.get_referents(value) if id(each) not in attributes]
        return [kind, *_members(value, names), *held]
    if not isinstance(owner := getattr(value, "__self__", None), ModuleType | None):
        return [owner, getattr(value, "__func__", None)]
    if hasattr(value, "__wrapped__"):
        return [vars(value) if kind is FunctionType else value.__wrapped__]
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        return list(value.flat)
    is_holder = kind.__module__ in _HOLDERS and not hasattr(value, "__qualname__")
    return [kind, *gc.get_referents(value)] if is_holder else None


def _members(owner: Any, names: set[str]) -> Iterator[Any]:
    for name, member in getattr(owner, "__dict__", {}).items():
        unnamed = name not in _SETUP and (name[:2] == "__" or not names.isdisjoint(_BY_ANY_NAME))
        if (name in names or unnamed) and (name[:2] != "__" or callable(member)):
            yield member


def _named_by(function: FunctionType) -> list[Any]:
    """Its globals and imports. `module.name` stands for that one member."""
    scope, codes = ChainMap(function.__globals__, vars(builtins)), [function.__code__]
    values: list[Any] = []
    for each in codes:  # grows as it goes
        codes += [inner for inner in each.co_consts if isinstance(inner, CodeType)]
        after_a_module = False
        for step in dis.get_instructions(each):
            if after_a_module and step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                values[-1] = getattr(values[-1], step.argval, None)
            elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                values.append(scope.get(step.argval))
            elif step.opname == "IMPORT_NAME":
                values.append(ModuleType(step.argval))
            else:
                after_a_module &= step.opname == "EXTENDED_ARG"
                continue
            after_a_module = isinstance(values[-1], ModuleType)
    return values


def _name_of(value: Any) -> str:
    if isinstance(value, ModuleType):
        return value.__name__
    named = value if callable(value) and hasattr(value, "__qualname__") else type(value)
    return f"{getattr(named, '__module__', None) or type(named).__module__}.{named.__qualname__}"


def _is_users(definition: Any) -> bool:
    """A class that cannot be changed is written in C. A decorator's wrapper has its globals."""
    in_c = isinstance(definition, type) and definition.__flags__ & (1 << 8)
    is_function = isinstance(definition, FunctionType)
    home = definition.__globals__.get("__name__") if is_function else definition.__module__
    return not (in_c or code.is_ours(definition) or code.is_library(home))


def _draws_without_a_seed(scheduler: Scheduler, scenario: Scenario) -> bool:
    """Whether `setup` asks the system for a seed, or a library draws from numpy's own generator."""
    seeds: list[Any] = []

    def see(frame: FrameType, event: str, _: Any) -> None:
        if event == "call" and frame.f_code is random.Random.seed.__code__:
            seeds.append(frame.f_locals["a"])
        elif frame.f_code is random.SystemRandom.getrandbits.__code__:  # as numpy does
            seeds.append(None)

    before = pickle.dumps(np.random.get_state(legacy=False))  # noqa: NPY002
    with ThreadPoolExecutor(1, initializer=sys.setprofile, initargs=(see,)) as watched:
        watched.submit(scheduler.prepared, scenario).result()
    return None in seeds or before != pickle.dumps(np.random.get_state(legacy=False))  # noqa: NPY002
