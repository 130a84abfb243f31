"""Tasks shared out over worker processes, with the same results for any number of them.

An executor gives up all its tasks when one of its processes dies, so each worker has its own.
"""

import importlib
import os
import signal
import sys
import threading
import warnings
from bisect import insort
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from multiprocessing import Pipe
from operator import attrgetter
from typing import Any, Generic, Self, TypeVar

import loky
from threadpoolctl import threadpool_limits

from analysis.workers import collect_rarely
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputWarning, LqkdError

_Value = TypeVar("_Value")
_Reply = tuple[Any, list[Warning], LqkdError | None]  # a task's value, its warnings and its error
_ENVIRONMENT = {
    # One thread each: the cores are taken already, and sums then come out the same on any machine.
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    "LQKD_WORKERS": "1",
    "PYTHONSAFEPATH": "1",  # a user's `random.py` in the current folder is not Python's
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",  # compiled code and cached feeders are no leak
}


def _reply_to(work: Callable[[], Any]) -> _Reply:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        try:
            value, error = work(), None
        except LqkdError as raised:
            value, error = None, raised
    distinct = {(w.category, str(w.message)): w.message for w in caught}
    return value, [w for w in distinct.values() if isinstance(w, Warning)], error


def _start_worker(preload: str, lifeline: Any) -> None:
    def end_with_the_parent() -> None:  # even if that is killed, which closes its end of the pipe
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    os.dup2(2, 1)  # what a scheduler prints is no part of a command's answer
    sys.stdout = sys.stderr
    threading.Thread(target=end_with_the_parent, daemon=True).start()
    collect_rarely()
    importlib.import_module(preload)


@dataclass(eq=False)
class Task(Generic[_Value]):
    """A call, and once it has finished its reply."""

    work: Callable[[], _Value]
    travels: bool
    rank: int
    reply: _Reply | None = None

    @property
    def lost(self) -> bool:
        """Of a finished task: whether its worker died, or it could not travel."""
        return self.reply is None

    def result(self) -> _Value:
        """Its warnings and its error come here, and so in the caller's order."""
        assert self.reply is not None
        value: _Value
        value, warned, error = self.reply
        for warning in warned:
            warnings.warn(warning, stacklevel=2)
        if error is not None:
            raise error
        return value


class Pool:
    """`workers` processes, which start when there is work and end with the `with` block.

    With `caller_works`, the caller is one of them while it waits. It also runs whatever a worker
    has lost, so that an unforeseen error comes with its own traceback.
    """

    def __init__(self, workers: int, preload: str = __name__, *, caller_works: bool) -> None:
        self._preload, self._caller_works = preload, caller_works
        self._threads = [threading.Thread(target=self._feed) for _ in range(workers - caller_works)]
        self._waiting: list[Task[Any]] = []
        self._finished: list[Task[Any]] = []
        self._changed = threading.Condition()
        self._closed: Future[None] = Future()
        self._cannot_start = False
        self._context = ExitStack()

    def __enter__(self) -> Self:
        if self._caller_works:  # as in the workers, since sums depend on the number of threads
            self._context.enter_context(threadpool_limits(1))
        self._lifeline, _ = map(self._context.enter_context, Pipe(duplex=False))
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._closed.set_result(None)
            self._changed.notify_all()
        with self._context:
            for thread in self._threads:
                thread.join()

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
            if task.lost and self._caller_works:
                task.reply = _reply_to(task.work)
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

    def _await_work(self) -> bool:
        """Wait for a task that travels. False once the pool has closed."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._closed.done() or any(task.travels for task in self._waiting)
            )
            return not self._closed.done()

    def _feed(self) -> None:
        """Keep one worker busy, and start another whenever it has lost a task."""
        try:
            while self._await_work():
                start = partial(_start_worker, self._preload, self._lifeline)
                worker = loky.ProcessPoolExecutor(1, initializer=start, env=_ENVIRONMENT)
                try:
                    if not self._ask(worker, os.getpid):  # no task waits for the seconds of a start
                        return
                    while self._hand_a_task_to(worker):
                        pass
                finally:
                    worker.shutdown(kill_workers=True)
        finally:
            with self._changed:
                self._cannot_start = True
                self._changed.notify_all()

    def _hand_a_task_to(self, worker: Any) -> bool:
        """False if the task was lost, or the pool has closed."""
        with self._changed:
            if not self._await_work():
                return False
            task = self._take(travels=True)
        task.reply = reply = self._ask(worker, task.work)
        with self._changed:
            self._finished.append(task)
            self._changed.notify_all()
        return reply is not None

    def _ask(self, worker: Any, work: Callable[[], Any]) -> _Reply | None:
        with suppress(loky.BrokenProcessPool):  # it died while it was idle
            future: Future[Any] = worker.submit(_reply_to, work)
            wait([future, self._closed], return_when=FIRST_COMPLETED)
            if future.done() and future.exception() is None:
                reply: _Reply = future.result()
                return reply
        return None
