"""Sharing compiled runs, which release the interpreter's lock, among the cores."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
AT_ONCE = 8  # items, each of which may hold a trace and an LP
_turn, _this_thread = threading.RLock(), threading.local()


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
    import loky  # slow, and a single run has no need of it

    return int(loky.cpu_count())  # which respects a batch system's or a container's allocation


def in_threads(
    work: Callable[[_Item], _Result], items: Sequence[_Item], most: int = AT_ONCE
) -> Iterator[_Result]:
    """`map`, on at most so many threads."""
    count = 1 if getattr(_this_thread, "is_alone", False) else min(most, len(items), worker_count())
    with ThreadPoolExecutor(max(1, count)) as pool:  # which starts no thread until it has work
        yield from (pool.map if count > 1 else map)(work, items)


def shared_out(
    work: Callable[[_Item], _Result], items: Sequence[_Item], task: str, most: int = AT_ONCE
) -> list[_Result]:
    """All of `in_threads`, with progress."""
    found = in_threads(work, items, most)
    return [each for _, each in zip(steps(items, task), found, strict=True)]


@contextmanager
def alone() -> Iterator[None]:
    """One thread at a time. It starts no others meanwhile, since they would wait for it."""
    with _turn:
        before, _this_thread.is_alone = getattr(_this_thread, "is_alone", False), True
        try:
            yield
        finally:
            _this_thread.is_alone = before
