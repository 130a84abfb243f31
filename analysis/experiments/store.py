"""Finished runs, one JSON file each, named by the key of everything that the run depends on.

What a user's scheduler reads as it runs is not known beforehand, so it is noted in the record.
"""

import hashlib
import json
import os
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from analysis.experiments.identity import file_digest, has_digest
from lyapunov_qkd.errors import InputError

STORE_FOLDER = ".lqkd-runs"
Record = dict[str, Any]  # a finished run, as plain data: metrics, details, parameters and notes

_CODE = (".py", ".pyc", ".nbi", ".nbc")  # a run's key covers these
# By the digest of a scheduler's code, over all its runs, since it may keep what the first has read.
_read_by: dict[str, set[Path]] = defaultdict(set)
_running: ContextVar[str] = ContextVar("running", default="")


class RunStore:
    """A file appears whole or not at all. One that fails its checksum counts as absent, as does
    a run whose scheduler read a file that has changed since."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def get(self, key: str) -> Record | None:
        try:
            checksum, _, content = self._path(key).read_bytes().partition(b"\n")
        except OSError:
            return None
        if checksum != _seal(key, content):
            return None
        record: Record = json.loads(content)
        return (
            record if all(has_digest(*file) for file in record.get("opened", {}).items()) else None
        )

    def put(self, key: str, record: Record) -> None:
        path, content = self._path(key), json.dumps(record, separators=(",", ":")).encode()
        draft = path.with_suffix(".partial")  # a resumed run writes over one that was left
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_seal(key, content) + b"\n" + content)
            draft.replace(path)
        except OSError as error:
            raise InputError(f"{path}: cannot store a run ({error.strerror})") from error

    def _path(self, key: str) -> Path:
        return self.folder / key[:2] / f"{key[2:]}.jsonl"


def _seal(key: str, content: bytes) -> bytes:
    return json.dumps({"sha256": hashlib.sha256(key.encode() + content).hexdigest()}).encode()


@contextmanager
def noting_files(code: str) -> Iterator[dict[str, str]]:
    """Once the block ends, the SHA-256 by path of each data file that this `code` has read."""
    if not _read_by:
        sys.addaudithook(_note)  # once, since Python offers no way to remove it
    read, digests, token = _read_by[code], dict[str, str](), _running.set(code)
    try:
        yield digests
    finally:
        _running.reset(token)
    for path in sorted(read):
        installed = path.is_relative_to(Path(os.__file__).parent) or "site-packages" in path.parts
        with suppress(OSError):  # the system's own files, such as those in /proc, have no size
            if not installed and path.suffix not in _CODE and path.stat().st_size:
                digests[str(path)] = file_digest(path)


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and (code := _running.get()):
        file, _, flags = arguments
        if not isinstance(file, int) and not flags & os.O_WRONLY:
            _read_by[code].add(Path(os.fsdecode(file)).absolute())
