"""A proof needs a scheduler whose decisions follow from the saved state alone.

Its code is watched as it runs, and is not read. Python can reach the world outside only through a
function in C, and the interpreter reports each such call. numpy's and numba's generators are drawn
from without one, so the states of all that exist are compared.
"""

import gc
import pickle
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import FrameType, FunctionType, GeneratorType
from typing import Any

import numpy as np
from numba import _helperlib

from analysis.chains.errors import NotMarkov
from analysis.chains.memory import PythonMemory
from lyapunov_qkd.engine.fingerprint import fingerprint, is_library, is_ours, reached_values
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler

_CACHED = type(cache(len))
_DRAWS = "draws random numbers"
_ENTROPY = ("urandom", "getrandom")
_CLOCKS = ("time", "datetime")
_FILES = ("io", "_io", "posix", "nt", "mmap", "_sqlite3")
_CHANNELS = ("_socket", "_ssl", "select", "_posixsubprocess", "_winapi", "_uuid", "_ctypes")
# These read clocks and files, but nothing of that reaches their caller.
_TRUSTED = ("numba", "importlib", "logging", "warnings", "pydantic", "cvxpy", "oracle")


class _Calls:
    """Notes the first call that leaves the closed world. `setup` may read files and draw."""

    def __init__(self, in_setup: bool = False) -> None:
        self.breach: str | None = None
        self.generators: dict[int, Any] = {}  # Python's own, that `setup` has drawn from
        self._in_setup = in_setup
        self._trusted: FrameType | None = None

    @contextmanager
    def watched(self) -> Iterator[None]:
        before, self._trusted = sys.getprofile(), None
        sys.setprofile(self._see)
        try:
            yield
        finally:
            sys.setprofile(before if callable(before) else None)
            if hasattr(before, "enable"):  # cProfile, which is no function
                before.enable()  # type: ignore[union-attr]

    def _see(self, frame: FrameType, event: str, function: Any) -> None:
        if self._trusted is not None:
            if event == "return" and frame is self._trusted:
                self._trusted = None
        elif event == "call":
            if str(frame.f_globals.get("__name__")).partition(".")[0] in _TRUSTED:
                self._trusted = frame
        elif event == "c_call" and self.breach is None:
            owner, name = function.__self__, function.__name__
            kind = owner if isinstance(owner, type) else type(owner)
            self.breach = _breach(function.__module__, kind, name, self._in_setup)
            if self._in_setup and issubclass(kind, random.Random):
                self.generators[id(owner)] = owner


@cache
def _breach(module: str | None, kind: type, name: str, in_setup: bool) -> str | None:
    """What a function of a module, or a method of a `kind`, does that no state holds."""
    homes = (base.__module__ for base in reversed(kind.__mro__) if name in vars(base))
    home = (module or next(homes, "builtins")).partition(".")[0]
    if name in _ENTROPY or (home == "_random" and not in_setup):
        return _DRAWS
    if home in _CLOCKS:
        return "reads the computer's clock"
    if home in _CHANNELS or (home in _FILES and not in_setup):
        return f"uses a file or another program (`{home}.{name}`)"
    if home == "builtins" or is_library(home):
        return None
    return f"calls `{home}.{name}`, whose state cannot be saved"


class ClosedWorld:
    """Made once the scheduler is set up. Its calls must run inside `calls.watched()`."""

    def __init__(self, scheduler: Scheduler, memory: PythonMemory | None) -> None:
        self._name, self.calls = scheduler.name, _Calls()
        self._generators = list(memory.generators) if memory else []
        self._roots: list[Any] = [f for f in memory.code if not is_ours(f)] if memory else []
        if not is_ours(type(scheduler)):
            self._generators += _numpy_generators() if memory else []
            self._roots.append(type(scheduler))
        self._draws, self._digest = _states(self._generators), self._code_digest()
        reached = list(reached_values(*self._roots))
        if any(isinstance(value, GeneratorType) for value in reached):
            raise NotMarkov(f"{self._name} uses a Python generator, whose state cannot be saved")
        self._caches = [f for f in reached if type(f) is _CACHED and not is_ours(f)]
        self._cached: dict[int, tuple[Any, str]] = {}  # it holds each, so that no id is used twice

    def require_unchanged(self) -> None:
        if self.calls.breach:
            raise NotMarkov(f"{self._name} {self.calls.breach}")
        if _states(self._generators) != self._draws:
            raise NotMarkov(f"{self._name} {_DRAWS}")
        if self._code_digest() != self._digest or self._changes_a_cached_value():
            raise NotMarkov(
                f"{self._name} changes a global, a closure or an attribute of its class; "
                "keep its state in attributes of self"
            )

    def _changes_a_cached_value(self) -> bool:
        """`functools.cache` may gain values. One that changes is a global in all but name."""
        for held in gc.get_referents(*self._caches):
            for value in held.values() if type(held) is dict else [held]:
                digest = fingerprint(value)
                if self._cached.setdefault(id(value), (value, digest))[1] != digest:
                    return True
        return False

    def _code_digest(self) -> str:
        members = [m for root in self._roots for m in (root, *vars(root).values())]
        return fingerprint(*self._roots, *(vars(m) for m in members if type(m) is FunctionType))


def require_one_start(scheduler: Scheduler, scenario: Scenario) -> None:
    """A draw in `setup` gives each run its own chain, unless its generator has a fixed seed.

    Any other draw asks the system for entropy, or leaves its generator elsewhere the second time.
    """
    if is_ours(type(scheduler)):
        return
    existing, starts = _numpy_generators(), []
    for _ in range(2):
        with (calls := _Calls(in_setup=True)).watched():
            attributes = vars(scheduler.prepared(scenario))
        if calls.breach:
            raise NotMarkov(f"{scheduler.name} {calls.breach} before the run")
        starts.append((_states([*existing, *calls.generators.values()]), fingerprint(attributes)))
    if starts[0][0] != starts[1][0]:
        raise NotMarkov(f"{scheduler.name} {_DRAWS} before the run")
    if starts[0] != starts[1]:
        raise NotMarkov(f"{scheduler.name} is set up differently for each run")


def _numpy_generators() -> list[Any]:
    """All in this process, whoever holds them."""
    kinds = {np.random.RandomState, *np.random.BitGenerator.__subclasses__()}
    return [value for value in gc.get_objects() if type(value) in kinds]


def _states(generators: list[Any]) -> bytes:
    compiled = _helperlib.rnd_get_np_state_ptr(), _helperlib.rnd_get_py_state_ptr()
    states = [random.getstate(), np.random.get_state(legacy=False)]  # noqa: NPY002
    seeded = [each for each in generators if not isinstance(each, random.SystemRandom)]
    return pickle.dumps([*states, *map(_helperlib.rnd_get_state, compiled), *seeded])
