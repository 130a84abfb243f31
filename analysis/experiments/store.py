"""Finished runs, one JSON file each, named by the key of everything that the run depends on."""

import hashlib
import json
from pathlib import Path

from analysis.experiments.jobs import Record
from analysis.experiments.opened_files import are_unchanged
from lyapunov_qkd.errors import InputError

STORE_FOLDER = ".lqkd-runs"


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
        record: Record | None = json.loads(content) if checksum == _seal(key, content) else None
        return record if record and are_unchanged(record.get("opened", {})) else None

    def put(self, key: str, record: Record) -> None:
        path, content = self._path(key), json.dumps(record, separators=(",", ":")).encode()
        draft = path.with_suffix(".partial")  # a resumed run writes over that of a killed one
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_bytes(_seal(key, content) + b"\n" + content)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"{path}: cannot store a run ({error.strerror})") from error

    def _path(self, key: str) -> Path:
        return self.folder / key[:2] / f"{key[2:]}.jsonl"


def _seal(key: str, content: bytes) -> bytes:
    return json.dumps({"sha256": hashlib.sha256(key.encode() + content).hexdigest()}).encode()
