"""The files that a user's scheduler reads as it runs. A stored run holds only while they do."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from analysis.experiments.identity import file_digest

_CODE = (".py", ".pyc", ".nbi", ".nbc")  # a run's key covers these
_noted: ContextVar[set[Path]] = ContextVar("noted")


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and (noted := _noted.get(None)) is not None:
        file, _, flags = arguments
        if not isinstance(file, int) and not flags & os.O_WRONLY:
            noted.add(Path(os.fsdecode(file)).absolute())


@cache
def _listen() -> None:
    sys.addaudithook(_note)  # Python offers no way to remove it


@cache
def _read_by(code: str) -> set[Path]:
    """Over all the runs of this code, since it may keep what the first one has read."""
    return set()


@contextmanager
def noting_files(code: str) -> Iterator[dict[str, str]]:
    """Once the block ends, the SHA-256 by path of each data file that this `code` has read."""
    _listen()
    digests: dict[str, str] = {}
    token = _noted.set(_read_by(code))
    try:
        yield digests
    finally:
        _noted.reset(token)
    for path in sorted(_read_by(code)):
        installed = path.is_relative_to(Path(os.__file__).parent) or "site-packages" in path.parts
        with suppress(OSError):  # the system's own files, such as those in /proc, have no size
            if not installed and path.suffix not in _CODE and path.stat().st_size:
                digests[str(path)] = file_digest(path)


def are_unchanged(digests: Mapping[str, str]) -> bool:
    try:
        return all(file_digest(Path(path)) == sha256 for path, sha256 in digests.items())
    except OSError:
        return False
