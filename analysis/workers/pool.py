"""Tasks shared out over worker processes, with the same results for any number of them."""

import os
import pickle
import threading
import warnings
from bisect import insort
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any, Generic, Self, TypeVar

import cloudpickle  # type: ignore[import-untyped, unused-ignore]
from threadpoolctl import threadpool_limits

from analysis.workers.process import WorkerProcess
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputError, InputWarning, LqkdError

_Value = TypeVar("_Value")


def worker_count(asked: int | None = None) -> int:
    """`asked`, or else the variable LQKD_WORKERS, or else the cores that this process may use."""
    if asked is not None:
        if asked < 1:
            raise InputError(f"workers = {asked}: give 1 or more")
        return asked
    if text := os.environ.get("LQKD_WORKERS", "").strip():
        if not text.isdecimal() or not int(text):
            raise InputError(f"LQKD_WORKERS = {text!r}: give 1 or more, or unset it")
        return int(text)
    if hasattr(os, "sched_getaffinity"):  # respects a batch system's allocation
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class _Outcome:
    value: Any
    warned: list[Warning]
    error: Exception | None = None


def _outcome_of(work: Callable[[], Any]) -> _Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        try:
            value, error = work(), None
        except LqkdError as raised:
            value, error = None, raised
    distinct = {(w.category, str(w.message)): w.message for w in caught}
    return _Outcome(value, [w for w in distinct.values() if isinstance(w, Warning)], error)


@dataclass(eq=False)
class Task(Generic[_Value]):
    """A call. `lost` means that its worker died, or that it could not travel."""

    work: Callable[[], _Value]
    travels: bool
    rank: int
    outcome: _Outcome | None = None
    lost: bool = False

    def result(self) -> _Value:
        """Its warnings and its error come here, and so in the caller's order."""
        assert self.outcome is not None
        for warning in self.outcome.warned:
            warnings.warn(warning, stacklevel=2)
        if self.outcome.error is not None:
            raise self.outcome.error
        value: _Value = self.outcome.value
        return value


class Pool:
    """`workers` processes, which start when there is work and end with the `with` block.

    With `caller_works`, the caller is one of them while it waits. It also runs whatever a worker
    has lost, so that an unforeseen error comes with its own traceback.
    """

    def __init__(self, workers: int, preload: str = __name__, *, caller_works: bool) -> None:
        self._caller_works = caller_works
        self._processes = [WorkerProcess(preload) for _ in range(workers - caller_works)]
        self._threads = [threading.Thread(target=self._feed, args=(p,)) for p in self._processes]
        self._waiting: list[Task[Any]] = []
        self._finished: list[Task[Any]] = []
        self._changed = threading.Condition()
        self._closed = self._cannot_start = False
        self._context = ExitStack()

    def __enter__(self) -> Self:
        if self._caller_works:  # as in the workers, since sums depend on the number of threads
            self._context.enter_context(threadpool_limits(1))
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for process in self._processes:
            process.stop()
        for thread, process in zip(self._threads, self._processes, strict=True):
            thread.join()
            process.close()
        self._context.close()

    def submit(
        self, work: Callable[[], _Value], *, travels: bool = True, rank: int = 0
    ) -> Task[_Value]:
        """A task that does not travel is left to the caller. The lowest `rank` starts first."""
        task = Task(work, travels, rank)
        with self._changed:
            insort(self._waiting, task, key=attrgetter("rank"))
            self._changed.notify_all()
        return task

    def finishing(self, tasks: Collection[Task[_Value]]) -> Iterator[Task[_Value]]:
        """All the tasks that are still open, each as soon as it is done or lost."""
        for _ in tasks:
            with self._changed:
                self._changed.wait_for(self._needs_the_caller)
                if not self._finished and not self._caller_works:
                    raise LqkdError("a worker process could not start; its own message is above")
                task = self._finished.pop(0) if self._finished else self._take(travels=False)
            if task.outcome is None and self._caller_works:
                task.outcome, task.lost = _outcome_of(task.work), False
            yield task

    def finish(self, tasks: Collection[Task[Any]], title: str) -> None:
        """Wait for all the open tasks, and report the progress."""
        done = self.finishing(tasks)
        for _ in steps(tasks, title):
            next(done)

    def _needs_the_caller(self) -> bool:
        return bool(self._finished or (self._waiting if self._caller_works else self._cannot_start))

    def _take(self, travels: bool) -> Task[Any]:
        """The first task of this kind, or failing that the first of all."""
        kind = (n for n, task in enumerate(self._waiting) if task.travels == travels)
        return self._waiting.pop(next(kind, 0))

    def _has_work(self) -> bool:
        return self._closed or any(task.travels for task in self._waiting)

    def _feed(self, process: WorkerProcess) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(self._has_work)
            ready = process.ready()  # which takes seconds, so no task is held up by it
            with self._changed:
                if self._closed or not ready:
                    self._cannot_start = True
                    self._changed.notify_all()
                    return
                if not self._has_work():
                    continue
                task = self._take(travels=True)
            with suppress(Exception):  # a pickle can fail in any way
                request = cloudpickle.dumps(partial(_outcome_of, task.work))
                task.outcome = pickle.loads(process.exchange(request))
            with self._changed:
                task.lost = task.outcome is None
                self._finished.append(task)
                self._changed.notify_all()
