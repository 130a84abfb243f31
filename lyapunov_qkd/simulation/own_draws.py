"""A scheduler's own draws from `np.random` and `random`, which follow the seed of its run.

Those modules each have one global generator, and compiled code has another pair for each thread.
A run puts states of its own into them while it works, and then gives the caller's back.
"""

import ctypes
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
from numba import _helperlib

from lyapunov_qkd.scenario.process import Streams
from lyapunov_qkd.simulation.threads import alone

_NUMBA_STATE_BYTES = 2516  # of its `rnd_state_t`, whose own getter loses a spare normal draw


class _Generator(NamedTuple):
    get_state: Callable[[], Any]
    set_state: Callable[[Any], Any]
    seed: Callable[[int], Any]


def _of_numba(address: Callable[[], int]) -> _Generator:
    return _Generator(
        lambda: ctypes.string_at(address(), _NUMBA_STATE_BYTES),
        lambda state: ctypes.memmove(address(), state, _NUMBA_STATE_BYTES),
        lambda seed: _helperlib.rnd_seed(address(), seed),
    )


_GENERATORS = (
    _of_numba(_helperlib.rnd_get_np_state_ptr),
    _of_numba(_helperlib.rnd_get_py_state_ptr),
    _Generator(lambda: np.random.get_state(legacy=False), np.random.set_state, np.random.seed),  # noqa: NPY002
    _Generator(random.getstate, random.setstate, random.seed),
)


class OwnDraws:
    """The states of one run. Without a seed it has none, and draws as the caller would."""

    def __init__(self, seed: int | None) -> None:
        self._seed = seed
        self._states: dict[int, Any] = {}

    @contextmanager
    def in_use(self, by_python: bool) -> Iterator[None]:
        if self._seed is None:
            yield
            return
        generators = _GENERATORS if by_python else _GENERATORS[:2]
        with alone() if by_python else nullcontext():
            callers = [generator.get_state() for generator in generators]
            try:
                for n, generator in enumerate(generators):
                    if n in self._states:
                        generator.set_state(self._states[n])
                    else:
                        draws = Streams(self._seed, "scheduler")(f"generator {n}")
                        generator.seed(int(draws.integers(2**32)))
                yield
            finally:
                for n, generator in enumerate(generators):
                    self._states[n] = generator.get_state()
                    generator.set_state(callers[n])
