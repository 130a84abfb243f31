"""What every arrival and key-supply process offers.

A process yields one whole number per slot: messages A_c(t), or key bits G(t).
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, wraps
from itertools import count, pairwise
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.arrays import FloatArray, IntArray, read_only
from lyapunov_qkd.spec import Spec

Counts = NDArray[np.integer[Any]]
EXACT_FLOOR_SLACK = 1e-15, 1e-9  # relative and absolute
_MOST_SHARED_BYTES, _KEY_BYTES = 2**27, 2**12
_Function = TypeVar("_Function", bound=Callable[..., NDArray[Any]])


class _ArrayCache:
    """A decorator like `lru_cache`, with one limit in bytes for all of its functions' arrays."""

    def __init__(self) -> None:
        self._arrays: OrderedDict[Any, NDArray[Any]] = OrderedDict()
        self._bytes, self._lock = 0, threading.Lock()

    def __call__(self, function: _Function) -> _Function:
        @wraps(function)
        def lookup(*arguments: Any) -> NDArray[Any]:
            return self.get((function, *arguments), lambda: function(*arguments))

        return cast(_Function, lookup)

    def get(self, key: object, make: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        with self._lock:
            if (array := self._arrays.pop(key, None)) is not None:
                return self._arrays.setdefault(key, array)
        array = read_only(make())
        with self._lock:
            if self._arrays.setdefault(key, array) is array:
                self._bytes += array.nbytes + _KEY_BYTES
            while self._bytes > _MOST_SHARED_BYTES:
                self._bytes -= self._arrays.popitem(last=False)[1].nbytes + _KEY_BYTES
        return array


shared = _ArrayCache()


@dataclass(frozen=True)
class Frame:
    """The clock and the fleet that a process is drawn on."""

    slots: int
    slot_s: float
    terminals: int
    clusters: int
    only_clusters: tuple[int, ...] | None = None  # for one site's part of the traffic

    @property
    def duration_s(self) -> float:
        return self.slots * self.slot_s

    def chunks(self) -> Iterator[tuple[int, int]]:
        """Slots [start, stop) of the frame, and of each stretch as long that follows it."""
        return pairwise(count(0, self.slots))

    @cached_property
    def cluster_of_terminal(self) -> IntArray:
        """Terminals fill the clusters in order, as evenly as possible; both count from 0."""
        return np.arange(self.terminals) * self.clusters // self.terminals

    @cached_property
    def senders(self) -> IntArray:
        """The terminals that send: all, or those of `only_clusters`."""
        if self.only_clusters is None:
            return np.arange(self.terminals)
        return np.flatnonzero(np.isin(self.cluster_of_terminal, self.only_clusters))

    @cached_property
    def cluster_sizes(self) -> IntArray:
        """The senders in each cluster."""
        return np.bincount(self.cluster_of_terminal[self.senders], minlength=self.clusters)

    @property
    def sender_count(self) -> int:
        return self.terminals if self.only_clusters is None else len(self.senders)

    def slot_of(self, time_s: FloatArray) -> IntArray:
        """The slot that holds each time. A time on a boundary opens the later slot."""
        return floor_exactly(time_s / self.slot_s)


@dataclass(frozen=True)
class Streams:
    """The random streams of one process. Each purpose has its own, so that a longer run
    starts with the same draws as a shorter one."""

    seed: int
    owner: str

    def __call__(self, purpose: str, skip: int = 0) -> np.random.Generator:
        """The stream for `purpose`, as it stands after `skip` uniform draws."""
        text = f"{self.owner}\0{purpose}".encode()
        key: Any = (np.frombuffer(text, np.uint8).astype(np.uint32),)  # as its bytes, but faster
        bits = np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=key))
        return np.random.Generator(bits.advance(skip) if skip else bits)


@dataclass(frozen=True)
class MarkovModel:
    """A process with finitely many phases and values.

    In phase i the slot's value is `values[v]` with probability `probs[i, v]`; the next
    slot's phase is then j with probability `transitions[i, j]`. One phase means i.i.d.
    """

    values: IntArray
    probs: FloatArray
    transitions: FloatArray

    @property
    def phase_shares(self) -> FloatArray:
        """The long-run share of slots spent in each phase."""
        return stationary_distribution(self.transitions)

    @property
    def value_shares(self) -> FloatArray:
        """The long-run share of slots with each of `values`."""
        return self.phase_shares @ self.probs


class Process(Spec):
    """A rule that gives one whole number per slot."""

    def stream(self, frame: Frame, streams: Streams) -> Iterator[Counts]:
        """The values of one endless run, a frame at a time. Any frame gives the same run."""
        raise NotImplementedError

    def sample(self, frame: Frame, streams: Streams) -> Counts:
        """The value of each of the frame's slots."""
        return next(self.stream(frame, streams))

    @property
    def follows_seed(self) -> bool:
        """False where the values are the same on every seed, so that all can share them."""
        return True

    def repeats_after_s(self, frame: Frame) -> float | None:
        """The time after which the statistics repeat; None for one history, with no long run."""
        return frame.slot_s

    def mean(self, frame: Frame) -> float:
        """The long-run mean per slot; for a measured log, the mean over the run."""
        raise NotImplementedError

    def peak(self, frame: Frame) -> int | None:
        """A value that no slot exceeds, or None where there is none."""
        raise NotImplementedError

    def usual_peak(self, frame: Frame) -> float:
        """A busy slot's value, for sizing buckets: `peak` where there is one."""
        peak = self.peak(frame)
        if peak is None:
            mean = self.mean(frame)
            return float(mean + 4 * mean**0.5 + 1)
        return peak

    def markov_model(self, frame: Frame) -> MarkovModel | None:
        """The process as a finite Markov-modulated one, or None where it is not."""
        return None

    def check(self, frame: Frame) -> None:
        """Raise `InputError` where the process does not fit the frame."""

    @property
    def follows_terminals(self) -> bool:
        """Whether the traffic grows with the number of terminals."""
        return False

    def senders(self, frame: Frame, streams: Streams, start: int, stop: int) -> IntArray | None:
        """The terminal of each message of slots [start, stop), in slot order.

        None where the process does not tie messages to terminals.
        """
        return None


def floor_exactly(values: FloatArray) -> IntArray:
    """Round down, but not past a whole number that rounding error alone has missed."""
    relative, absolute = EXACT_FLOOR_SLACK
    return np.floor(values + (np.abs(values) * relative + absolute)).astype(np.int64)


def stationary_distribution(transitions: FloatArray) -> FloatArray:
    """Solve pi P = pi for an irreducible chain, periodic or not."""
    moves = transitions * (1 - np.eye(len(transitions)))  # 1 - P(i, i) would lose digits
    balance = moves.T - np.diag(moves.sum(axis=1))
    balance[-1] = 1.0
    shares = np.linalg.solve(balance, np.eye(len(transitions))[-1]).clip(min=0.0)
    return np.asarray(shares / shares.sum())
