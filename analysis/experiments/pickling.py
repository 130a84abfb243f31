"""A scheduler packed for another process, with a digest of its code and parameters.

A user's code travels by value, so a worker needs no copy of the file. Pickles go only from this
process to its own workers; none is ever stored or read from disk.
"""

import io
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, get_type_hints

import cloudpickle  # type: ignore[import-untyped, unused-ignore]

from analysis.experiments.identity import digest, file_digest
from analysis.report.output import jsonable
from lyapunov_qkd.engine.fingerprint import fingerprint
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.schedulers.base import Scheduler

_OURS = ("lyapunov_qkd", "oracle", "grid", "analysis")
_INSTALLED = {"site-packages", "dist-packages"}
_loaded: dict[str, str] = {}  # the code digest with which each user's file was last run here


@dataclass(frozen=True)
class PickledScheduler:
    """`key` changes with the scheduler's code, with whatever that reaches, and with its state."""

    key: str
    code: str
    package: str | None
    content: bytes = field(repr=False, compare=False)


class _Packer(cloudpickle.Pickler):  # type: ignore[misc, unused-ignore]
    """Notes the modules, files and objects that it passes, which `fingerprint` cannot all see."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.modules: set[str] = set()
        self.objects: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            self.modules.add(value.__name__)
        elif isinstance(value, FunctionType | type):
            self.modules.add(str(value.__module__))
        elif not callable(value) or _is_users(type(value).__module__):
            self.objects.append(value)
        return super().reducer_override(value)


def pack(scheduler: Scheduler) -> PickledScheduler:
    kind = type(scheduler)
    package = package_of(kind)
    own = [base for base in kind.__mro__ if _is_users(base.__module__)]
    try:
        with _users_code_by_value(bool(own)):
            reached = _reached_by(kind)
            state = _reached_by(dict(sorted(vars(scheduler).items())))
            content = b"" if package else cloudpickle.dumps((scheduler, _hints(own)))
        content = content or cloudpickle.dumps((scheduler, []))
    except Exception as error:
        raise InputError(
            f"scheduler {scheduler.name} cannot be sent to a worker ({error}); "
            "open files, locks and connections in `setup`, not in the class or its module"
        ) from error
    code = digest(package, kind.__qualname__, reached)
    key = digest(scheduler.name, code, state, jsonable(vars(scheduler)))
    return PickledScheduler(key, code, package, content)


@lru_cache(maxsize=1024)
def unpack(pickled: PickledScheduler) -> Scheduler:
    if pickled.package and _loaded.setdefault(pickled.package, pickled.code) != pickled.code:
        # The same text has read other data this time, so a long-lived worker must run it again.
        forget(pickled.package)
        _loaded[pickled.package] = pickled.code
    loaded: tuple[Scheduler, list[tuple[type, dict[str, Any]]]] = pickle.loads(pickled.content)
    scheduler, hints = loaded
    for kind, annotations in hints:
        kind.__annotations__ = annotations
    return scheduler


def package_of(kind: type) -> str | None:
    """The private package of a scheduler from `file.py:Class`, which is pickled with its text."""
    return kind.__module__.partition(".")[0] if "_origin" in vars(kind) else None


def forget(package: str) -> None:
    """Have a user's file run again when it is next needed."""
    for name in [name for name in sys.modules if name.partition(".")[0] == package]:
        del sys.modules[name]


def _hints(kinds: list[type]) -> list[tuple[type, dict[str, Any]]]:
    """Annotations that are text cannot be resolved in a process that lacks their module."""
    return [(kind, get_type_hints(kind, include_extras=True)) for kind in kinds]


def _reached_by(value: Any) -> str:
    """A digest of the code, the objects and the files that `value` leads to."""
    if isinstance(value, type) and value.__module__.partition(".")[0] in _OURS:
        return value.__module__  # the digest of our own source covers it
    packer = _Packer(io.BytesIO())
    with suppress(Exception):  # what cannot be pickled is reported when it has to travel
        packer.dump(value)
    sources = [_source_of(name) for name in packer.modules if _is_users(name)]
    named = [found for found in packer.objects if isinstance(found, Path)]
    files = sorted(file_digest(path) for path in [*sources, *named] if path and path.is_file())
    return digest(files, fingerprint(value, *_states(packer.objects)))


def _states(objects: list[Any]) -> Iterator[Any]:
    for value in objects:
        with suppress(TypeError):  # code, a cell or a property, which `fingerprint` covers
            yield value.__reduce_ex__(4)[1:3]


def _source_of(module_name: str) -> Path | None:
    file = getattr(sys.modules.get(module_name), "__file__", None)
    return Path(file) if isinstance(file, str) else None


def _is_users(module_name: str) -> bool:
    """Whether a module is a script, a notebook or a loose file, which a worker may not have."""
    if module_name.partition(".")[0] in _OURS:
        return False
    if module_name == "__main__" or module_name not in sys.modules:
        return True
    file = getattr(sys.modules[module_name], "__dict__", {}).get("__file__")
    return isinstance(file, str) and _is_loose(file)


@cache
def _is_loose(file: str) -> bool:
    path = Path(file)
    installed = path.is_relative_to(sysconfig.get_path("stdlib")) or _INSTALLED & set(path.parts)
    return path.suffix == ".py" and not installed


@contextmanager
def _users_code_by_value(needed: bool) -> Iterator[None]:
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in (list(sys.modules.items()) if needed else [])
        if _is_users(name) and name not in already and module.__name__ == name
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
