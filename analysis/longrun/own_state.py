"""What a user's scheduler keeps for itself, which no second start can reach.

A debt of its own that still climbs, a rate that still fades, or the clock may change its decisions
after the runs have ended.
"""

import random
from collections.abc import Sequence, Sized
from typing import Any

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.engine.fingerprint import is_ours, names_used, reached_functions, reached_values
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.simulation.driver import Driver

_DEEPEST_STATE, _MOST_PARTS = 3, 32  # objects within objects
_WATCHED_RUNS, _READINGS = 4, 4
_RISE = 1.2  # from one review to the next; the runs themselves grow by half
_STEADY = 0.8  # of the change per slot, from one stretch to the next


class OwnState:
    """Call `read` at each review."""

    def __init__(self, drivers: Sequence[Driver]) -> None:
        self._drivers = [] if is_ours(type(drivers[0].scheduler)) else drivers[:_WATCHED_RUNS]
        self._history: list[list[dict[str, float]]] = [[] for _ in self._drivers]
        self._slots: list[int] = []

    def read(self, slot: int) -> None:
        self._slots.append(slot)
        for driver, history in zip(self._drivers, self._history, strict=True):
            scratch = getattr(driver.scheduler, "_scratch", ())
            held = vars(driver.current_scheduler())
            history.append(_sizes({k: value for k, value in held.items() if k not in scratch}))

    @property
    def is_at_rest(self) -> bool:
        """Whether it has been watched for long enough to show a drift, and shows none."""
        return all(len(run) >= _READINGS for run in self._history) and not self.moving

    @property
    def moving(self) -> str | None:
        """The names of the numbers that grow in the first run, or drift in all that are watched."""
        if not self._history or len(self._history[0]) < 3:
            return None
        names = []
        for name in self._history[0][-1]:
            sizes = np.array(
                [[at.get(name, np.nan) for at in run[-_READINGS:]] for run in self._history]
            )
            with np.errstate(invalid="ignore"):
                paces = np.diff(sizes) / np.diff(self._slots[-_READINGS:])
                paces *= np.sign(paces[0, -1])
            if _keeps(sizes[0], _RISE) or all(_keeps(pace, _STEADY) for pace in paces):
                names.append(f"`{name}`")
        return listing(names) or None


def reseed(scheduler: Scheduler, seed: int) -> None:
    """With a fixed seed of its own every run would draw alike, and no interval show that noise."""
    held = () if is_ours(type(scheduler)) else reached_values(vars(scheduler))
    for number, value in enumerate(held):
        if isinstance(value, np.random.BitGenerator):
            value.state = type(value)([seed, number]).state
        elif isinstance(value, random.Random):
            value.seed(f"{seed} {number}")


def reads_the_clock(scheduler: Scheduler) -> bool:
    """Whether the code behind a user's scheduler's decisions names `slot.t`."""
    if is_ours(type(scheduler)):
        return False
    return "t" in names_used(*reached_functions(scheduler, "send", "admit"))


def _keeps(values: FloatArray, ratio: float) -> bool:
    """Whether the last three are positive, and each over `ratio` times the one before."""
    last = values[-3:].tolist()
    return len(last) == 3 and last[2] > ratio * last[1] > ratio**2 * last[0] > 0


def _sizes(held: dict[str, Any], depth: int = _DEEPEST_STATE) -> dict[str, float]:
    sizes = {name: _size(value) for name, value in held.items()}
    for name, value in held.items() if depth else ():
        is_list = isinstance(value, list | tuple | dict)
        parts = list(value.values() if isinstance(value, dict) else value) if is_list else [value]
        for part in parts[:_MOST_PARTS]:
            if not is_ours(type(part)) and type(part).__module__ != "builtins":
                for key, size in _sizes(getattr(part, "__dict__", {}), depth - 1).items():
                    sizes[f"{name}.{key}"] = sizes.get(f"{name}.{key}", 0.0) + size
    return sizes


def _size(value: Any) -> float:
    if isinstance(value, dict):
        value = list(value.values())
    try:
        return float(np.abs(np.asarray(value, np.float64)).sum())
    except (TypeError, ValueError):
        return len(value) if isinstance(value, Sized) else 0.0
