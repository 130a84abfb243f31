"""What a scheduler remembers from one slot to the next.

Its arrays, and a compiled scheduler's numbers, are memory that is copied in place, so views of
them stay views. All else on a plain Python scheduler is pickled, and each pickle gets a number.
State that lies outside the scheduler cannot be restored, so `ClosedWorld` only detects it.
"""

import io
import pickle
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from analysis.chains.errors import NotMarkov
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.spec import Spec

_ATOMS = frozenset({int, float, bool, str, bytes, type(None)})


class PythonMemory:
    """Numbers the states of a plain scheduler's attributes. `arrays` are left to the caller."""

    def __init__(self, scheduler: Scheduler, shared: list[Any]) -> None:
        """`shared` are the slot and its arrays, which the scheduler may hold on to."""
        if any(vars(kind).get("__slots__") for kind in type(scheduler).__mro__):
            raise NotMarkov(f"{scheduler.name} keeps state in `__slots__`, which is not saved")
        self._scheduler, self._name, self._shared = scheduler, scheduler.name, shared
        self._pinned = {id(value): value for value in (scheduler, *shared)}
        self._numbers: dict[bytes, int] = {}
        self._pickles: list[bytes] = []
        self.arrays: dict[str, NDArray[Any]] = {}
        self.held: set[int] = set()  # the ids of the pinned objects that it has held
        self._attribute: str | None = None  # the one being read for the first time
        self._first: dict[str, bytes] = {}
        self._changing: set[str] = set()
        self._compared = 0
        self._copied: list[NDArray[Any]] = []  # the arrays in the pickle that is being written
        for name, value in vars(scheduler).items():
            self._attribute = name
            self._first[name] = self._dumps(value)
        self._attribute = None

    def save(self) -> int:
        data = self._dumps(dict(sorted(vars(self._scheduler).items())))
        if (number := self._numbers.setdefault(data, len(self._pickles))) == len(self._pickles):
            self._pickles.append(data)
        return number

    def restore(self, number: int) -> None:
        self._scheduler.__dict__ = self.attributes(number)

    def attributes(self, number: int) -> dict[str, Any]:
        unpickler = pickle.Unpickler(io.BytesIO(self._pickles[number]))
        unpickler.persistent_load = self._pinned.__getitem__  # type: ignore[method-assign]
        loaded: dict[str, Any] = unpickler.load()
        return loaded

    def changing_attributes(self, number: int) -> dict[str, Any]:
        """Those attributes that are not kept in place, and not the same in every saved state."""
        for earlier in range(self._compared, len(self._pickles)):
            own = self.attributes(earlier)
            self._changing |= own.keys() ^ self._first.keys()
            self._changing |= {k for k, v in own.items() if self._dumps(v) != self._first.get(k)}
        self._compared = len(self._pickles)
        own = self.attributes(number)
        return {k: v for k, v in own.items() if k in self._changing and id(v) not in self._pinned}

    def _dumps(self, value: Any) -> bytes:
        pickler = pickle.Pickler(buffer := io.BytesIO())
        pickler.persistent_id = self._pin  # type: ignore[method-assign]
        self._copied.clear()
        try:
            pickler.dump(value)
        except (pickle.PicklingError, TypeError, AttributeError, NotImplementedError) as error:
            raise NotMarkov(f"{self._name} holds state that cannot be saved: {error}") from None
        return buffer.getvalue()

    def _pin(self, value: Any) -> int | None:
        """The id of an object that is kept by reference, or None for one that is pickled."""
        if type(value) in _ATOMS:
            return None
        if id(value) not in self._pinned:
            if not self._stays_in_place(value):
                return None
            self._pinned[id(value)] = value
        self.held.add(id(value))
        return id(value)

    def _stays_in_place(self, value: Any) -> bool:
        at_start = self._attribute is not None
        if isinstance(value, np.ndarray):
            owner = _owner_of(value)
            if at_start and not value.dtype.hasobject and owner.flags.forc:
                if owner.flags.writeable and not any(owner is a for a in self.arrays.values()):
                    name = f"self.{self._attribute}"
                    name += f" {len(self.arrays)}" if name in self.arrays else ""
                    self.arrays[name] = owner
                return True
            # A pickle would part it from any array whose memory it shares.
            others = (*self._shared, *self.arrays.values(), *self._copied)
            if any(
                isinstance(a, np.ndarray) and a is not value and np.may_share_memory(value, a)
                for a in others
            ):
                raise NotMarkov(f"{self._name} keeps a view of an array; keep a copy")
            self._copied.append(value)
            return False
        if isinstance(value, FunctionType) and not at_start:
            return "<" not in value.__qualname__
        kept = FunctionType | type | ModuleType | Spec
        return isinstance(value, kept) or hasattr(value, "py_func")


def _owner_of(array: NDArray[Any]) -> NDArray[Any]:
    return _owner_of(array.base) if isinstance(array.base, np.ndarray) else array
