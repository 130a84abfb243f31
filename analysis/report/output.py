"""Writing results: whole or not at all, never over other people's files, names kept as text."""

import errno
import json
import math
import os
import re
import shutil
import unicodedata
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock, Timeout

from lyapunov_qkd.errors import InputError, LqkdError
from lyapunov_qkd.files.hashing import sha256_of

if TYPE_CHECKING:
    import pandas as pd

INVENTORY = ".lqkd-files.json"
_LOCK, _PARTIAL = ".lqkd-lock", ".lqkd-partial"
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_FORMAT = 1
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)", re.IGNORECASE)


def jsonable(value: Any) -> Any:
    """Plain data for strict JSON, in which infinity and NaN become null."""
    if hasattr(value, "to_dict"):
        return jsonable(value.to_dict())
    if isinstance(value, Mapping):
        return {str(key): jsonable(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(part) for part in value]
    if hasattr(value, "tolist"):
        return jsonable(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def to_json(value: Any) -> str:
    return json.dumps(jsonable(value), indent=2, allow_nan=False)


def file_stem(name: str) -> str:
    """A name as part of a file name on any system."""
    stem = re.sub(r"[^\w]+", "-", unicodedata.normalize("NFC", name)).strip("-")[:60]
    return f"{stem}-" if _WINDOWS_DEVICES.fullmatch(stem) else stem or "unnamed"


def write_csv(table: "pd.DataFrame", path: Path) -> None:
    with writing(path):
        _safe_cells(table).to_csv(path, index=False, encoding="utf-8", lineterminator="\n")


def write_text(path: Path, text: str) -> None:
    with writing(path):
        path.write_text(text, encoding="utf-8")


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Name the file in an error, which the system does only if it cannot be opened."""
    try:
        yield path
    except OSError as error:
        error.filename = error.filename or str(path)
        raise


def csv_text(table: "pd.DataFrame") -> str:
    return str(_safe_cells(table).to_csv(index=False, lineterminator="\n"))


def _safe_cells(table: "pd.DataFrame") -> "pd.DataFrame":
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def as_text(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.startswith(_FORMULA_STARTS)
        return f"'{cell}" if risky else cell

    safe = table.rename(columns=as_text)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind == "O":
            safe.isetitem(position, safe.iloc[:, position].map(as_text))
    return safe


def require_new_file(path: Path, force: bool) -> None:
    """Check before the work starts that its result will have somewhere to go."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name")
    if path.exists() and not force:
        raise InputError(f"{path} exists already; choose another name, or pass --force")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist; create it first")


@contextmanager
def new_file(path: Path, force: bool = False) -> Iterator[Path]:
    """A temporary path that becomes `path` when the block ends well."""
    require_new_file(path, force)
    with _staging(path.parent, f"-{uuid.uuid4().hex[:8]}") as new:
        with writing(new / path.name) as draft:
            yield draft
        with _replacing(path):
            draft.replace(path)


@contextmanager
def output_folder(folder: Path, expected: tuple[str, ...] = ()) -> Iterator[Path]:
    """A temporary folder whose files move into `folder` when the block ends well.

    An inventory with hashes records what we wrote. Those files are replaced by the next result,
    unless edited since; every other file stays. If one cannot be replaced, none is. `expected`
    names are checked before the work. A second run into the same folder is refused meanwhile.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the results")
    with ExitStack() as cleanup:
        with _writing_in(folder):
            for path in reversed((folder, *folder.parents)):
                if not path.exists():
                    path.mkdir(exist_ok=True)
                    cleanup.callback(_remove_if_possible, path)
        new = cleanup.enter_context(_staging(folder, ""))
        _require_free(folder, expected, _untouched_files(folder))
        yield new
        _publish(new, folder, new.with_name("old"))


@contextmanager
def _staging(folder: Path, tag: str) -> Iterator[Path]:
    """An empty folder for drafts of the files of `folder`. Those of killed runs are removed."""
    with ExitStack() as cleanup:
        with _writing_in(folder):
            for other in folder.glob(f"{_PARTIAL}*"):
                with suppress(OSError), _claim(folder, other.name.removeprefix(_PARTIAL)):
                    pass  # a run that is alive holds its lock
            new = cleanup.enter_context(_claim(folder, tag)) / "new"
            new.mkdir(parents=True)
        try:
            yield new
        except OSError as error:
            draft = Path(str(error.filename))
            if draft.is_relative_to(new):
                path = folder / draft.relative_to(new)
            elif error.filename is None and error.errno in _DISK_ERRORS:
                path = folder
            else:
                raise
            cause = error.strerror or error.args[0]
            raise LqkdError(f"{path} cannot be written ({cause})") from error


@contextmanager
def _claim(folder: Path, tag: str) -> Iterator[Path]:
    """Hold the lock of a staging folder, and remove both at the end."""
    lock, staging = folder / f"{_LOCK}{tag}", folder / f"{_PARTIAL}{tag}"
    with FileLock(lock, timeout=0):
        try:
            yield staging
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            _remove_if_possible(lock)


def _remove_if_possible(path: Path) -> None:
    with suppress(OSError):  # a folder that holds results stays
        path.rmdir() if path.is_dir() else path.unlink()


@contextmanager
def _writing_in(folder: Path) -> Iterator[None]:
    try:
        yield
    except Timeout:
        raise InputError(
            f"another run is writing to {folder}; wait until it ends, or choose another --out"
        ) from None
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror})") from error


@contextmanager
def _replacing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be replaced ({error.strerror or error}). If a program such as "
            "a spreadsheet has it open, close it and repeat the command. The earlier "
            "results are as they were"
        ) from error


def _publish(new: Path, folder: Path, old: Path) -> None:
    """Move our earlier files out and the new ones in, or if one move fails undo them all."""
    files = sorted(path for path in new.rglob("*") if path.is_file())
    hashes = {path.relative_to(new).as_posix(): sha256_of(path) for path in files}
    ours = _untouched_files(folder)
    _require_free(folder, hashes, ours)
    write_text(new / INVENTORY, to_json({"format": _FORMAT, "files": hashes}))
    # In this order the inventory lists all our files at every step, in case the run is killed.
    moves = [(name, folder, old) for name in (*ours, INVENTORY) if (folder / name).exists()]
    moves += [(name, new, folder) for name in (INVENTORY, *hashes)]
    with ExitStack() as undo:
        for name, source, target in moves:
            with _replacing(folder / name):
                os.renames(source / name, target / name)
            undo.callback(os.renames, target / name, source / name)
        undo.pop_all()


def _require_free(folder: Path, names: Iterable[str], ours: set[str]) -> None:
    for name in names:
        path = folder / name
        blocked = any((folder / above).is_file() for above in Path(name).parents)
        if blocked or (os.path.lexists(path) and name not in ours):
            raise InputError(
                f"{path} would overwrite a file that lqkd did not write, or that has been edited "
                "since; move it, or choose another --out"
            )


def _untouched_files(folder: Path) -> set[str]:
    try:
        listed = json.loads((folder / INVENTORY).read_bytes())["files"].items()
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return set()
    return {
        name
        for name, digest in listed
        if (path := folder / name).resolve().is_relative_to(folder.resolve())
        and path.is_file()
        and sha256_of(path) == digest
    }
