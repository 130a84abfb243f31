"""A scheduler packed for another process, with a digest of its code and parameters.

A user's code travels by value, so a worker needs no copy of the file. Pickles go only from this
process to its own workers; none is ever stored or read from disk.
"""

import inspect
import pickle
import sys
import sysconfig
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, get_type_hints

import cloudpickle  # type: ignore[import-untyped, unused-ignore]

from analysis.experiments.identity import digest, file_digest
from lyapunov_qkd.engine.fingerprint import fingerprint, is_ours, reached_values
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.schedulers.base import Scheduler

_OURS = ("lyapunov_qkd", "oracle", "grid", "analysis")
_INSTALLED = ("site-packages", "dist-packages")
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_loaded: dict[str, str] = {}  # the code digest with which each user's file was last run here


@dataclass(frozen=True)
class PickledScheduler:
    """`key` changes with the scheduler's code, with whatever that reaches, and with its state."""

    key: str
    code: str
    package: str | None
    content: bytes = field(repr=False, compare=False)


def pack(scheduler: Scheduler) -> PickledScheduler:
    kind = type(scheduler)
    package = package_of(kind)
    try:
        content = cloudpickle.dumps(scheduler) if package else _by_value(scheduler)
    except Exception as error:
        raise InputError(
            f"scheduler {scheduler.name} cannot be sent to a worker ({error}); "
            "open files, locks and connections in `setup`, not in the class or its module"
        ) from error
    # The digest of our own source covers a built-in class.
    code = digest(package, kind.__qualname__, kind.__module__ if is_ours(kind) else _reach(kind))
    key = digest(scheduler.name, code, _reach(sorted(vars(scheduler).items())))
    return PickledScheduler(key, code, package, content)


@lru_cache(maxsize=1024)
def unpack(pickled: PickledScheduler) -> Scheduler:
    if pickled.package and _loaded.setdefault(pickled.package, pickled.code) != pickled.code:
        # The same text has read other data this time, so a long-lived worker must run it again.
        forget(pickled.package)
        _loaded[pickled.package] = pickled.code
    scheduler: Scheduler = pickle.loads(pickled.content)
    return scheduler


def package_of(kind: type) -> str | None:
    """The private package of a scheduler from `file.py:Class`, which is pickled with its text."""
    return kind.__module__.partition(".")[0] if "_origin" in vars(kind) else None


def forget(package: str) -> None:
    """Have a user's file run again when it is next needed."""
    for name in [name for name in sys.modules if name.partition(".")[0] == package]:
        del sys.modules[name]


def _reach(root: Any) -> str:
    """A digest of the code and the values that `root` reaches, and of the files behind them."""
    # A module that is handed on can be asked for anything that it holds.
    modules = [v for v in reached_values(root) if isinstance(v, ModuleType) and _is_loose(v)]
    held = [value for m in modules for name, value in vars(m).items() if name[:2] != "__"]
    paths = set()
    for value in reached_values(root, held):
        home = (
            sys.modules.get(value.__module__) if isinstance(value, FunctionType | type) else value
        )
        if isinstance(home, ModuleType) and _is_loose(home):
            paths.add(Path(vars(home)["__file__"]))
        elif isinstance(value, Path):
            paths.add(value)
    return digest(sorted(file_digest(p) for p in paths if p.is_file()), fingerprint(root, held))


def _is_loose(module: ModuleType) -> bool:
    """Whether it is a user's own file, which a worker may not have."""
    file, name = (getattr(module, "__dict__", {}).get(key) for key in ("__file__", "__name__"))
    if not isinstance(file, str) or str(name).partition(".")[0] in _OURS:
        return False
    installed = file.startswith(_STANDARD_LIBRARY) or any(part in file for part in _INSTALLED)
    return file.endswith(".py") and not installed


def _by_value(scheduler: Scheduler) -> bytes:
    """cloudpickle carries the code of a script or a notebook, and of a module if told to."""
    if is_ours(type(scheduler)):
        return bytes(cloudpickle.dumps(scheduler))
    for base in type(scheduler).__mro__:  # a worker lacks the names in annotations that are text
        if own := inspect.get_annotations(base):
            hints = get_type_hints(base, include_extras=True)
            base.__annotations__ = {name: hints[name] for name in own}
    already = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as registered:
        for name, module in list(sys.modules.items()):
            if _is_loose(module) and name not in already and module.__name__ == name:
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
        return bytes(cloudpickle.dumps(scheduler))
