"""A scheduler's own draws from `np.random` and `random`, which follow the seed of its run.

Those modules each have one global generator, and compiled code has another pair for each thread.
A run puts states of its own into them while it works, and then gives the caller's back.
"""

import ctypes
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from numba import _helperlib

from lyapunov_qkd.scenario.process import Streams
from lyapunov_qkd.simulation.threads import alone

_NUMBA_STATE_BYTES = 2516  # of its `rnd_state_t`, whose own getter loses a spare normal draw


def _of_numba(address: Callable[[], int]) -> tuple[Callable[..., Any], ...]:
    return (
        lambda: ctypes.string_at(address(), _NUMBA_STATE_BYTES),
        lambda state: ctypes.memmove(address(), state, _NUMBA_STATE_BYTES),
        lambda seed: _helperlib.rnd_seed(address(), seed),
    )


# How to read the state of each, to set it, and to seed it.
_GENERATORS: tuple[tuple[Callable[..., Any], ...], ...] = (
    _of_numba(_helperlib.rnd_get_np_state_ptr),
    _of_numba(_helperlib.rnd_get_py_state_ptr),
    (lambda: np.random.get_state(legacy=False), np.random.set_state, np.random.seed),  # noqa: NPY002
    (random.getstate, random.setstate, random.seed),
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
            callers = [read() for read, _, _ in generators]
            try:
                for n, (_, write, seed) in enumerate(generators):
                    if n in self._states:
                        write(self._states[n])
                    else:
                        seed(int(Streams(self._seed, "scheduler")(f"{n}").integers(2**32)))
                yield
            finally:
                for n, (read, write, _) in enumerate(generators):
                    self._states[n] = read()
                    write(callers[n])
