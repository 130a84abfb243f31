"""How long computations report their progress without printing anything themselves."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Listener = Callable[[str, int, int], None]  # what is being done, steps done, steps in all

_listener: ContextVar[Listener | None] = ContextVar("progress_listener", default=None)
_Item = TypeVar("_Item")


@contextmanager
def reporting_to(listener: Listener | None) -> Iterator[None]:
    """Send the progress of everything in the block to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(task: str, done: int, total: int) -> None:
    if (listener := _listener.get()) is not None:
        listener(task, done, total)


def steps(items: Collection[_Item], task: str) -> Iterator[_Item]:
    """Iterate, reporting each step."""
    try:
        for done, item in enumerate(items):
            report(task, done, len(items))
            yield item
    finally:
        report(task, len(items), len(items))
