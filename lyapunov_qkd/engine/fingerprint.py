"""A digest of all the code and constants that a scheduler can reach.

Compiled code and stored results are keyed by it, so that neither outlives an edit.
"""

import hashlib
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

OUR_PACKAGES = ("lyapunov_qkd", "oracle")
_LIBRARIES = ("numpy", "numba", "scipy", "pandas", "pydantic", "cvxpy")
_STANDARD_LIBRARY = sysconfig.get_paths()["stdlib"]


def is_library(module_name: str | None) -> bool:
    """Whether code comes from Python or a numerical library, and so is not being edited."""
    top = (module_name or "builtins").partition(".")[0]
    if top == "builtins":  # what `exec` gives code that has no module
        return False
    if top in sys.stdlib_module_names:
        file = getattr(sys.modules.get(top), "__file__", None)
        return file is None or file.startswith(_STANDARD_LIBRARY)
    return top in _LIBRARIES


def names_used(code: CodeType) -> list[str]:
    nested = [name for c in code.co_consts if isinstance(c, CodeType) for name in names_used(c)]
    return [*code.co_names, *nested]


def fingerprint(*roots: Any) -> str:
    digest = hashlib.sha256()
    seen: dict[int, tuple[int, Any]] = {}
    for root in roots:
        for piece in _pieces(root, seen):
            digest.update(piece + b"\0")
    return digest.hexdigest()


def _pieces(value: Any, seen: dict[int, tuple[int, Any]]) -> Iterator[bytes]:
    if value is None or isinstance(value, bool | int | float | str | bytes | np.generic):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield repr((value.dtype, value.shape)).encode() + value.tobytes()
    elif isinstance(value, set | frozenset):
        yield from sorted(repr(item).encode() for item in value)
    elif isinstance(value, tuple):
        yield f"({len(value)} {getattr(value, '_fields', '')}".encode()
        for item in value:
            yield from _pieces(item, seen)
    elif id(value) in seen:
        yield f"#{seen[id(value)][0]}".encode()
    else:
        seen[id(value)] = len(seen), value
        for inner in _contents_of(value):
            yield from _pieces(inner, seen)


def _contents_of(value: Any) -> Iterator[Any]:
    if isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_consts
        yield value.co_exceptiontable
    elif isinstance(value, list | np.ndarray):
        yield tuple(value if isinstance(value, list) else value.flat)
    elif isinstance(value, partial):
        yield value.func, value.args, value.keywords
    elif isinstance(value, MethodType):
        yield value.__func__, value.__self__
    elif isinstance(value, dict):
        yield tuple(value.items())
    elif isinstance(value, staticmethod | classmethod):
        yield value.__func__
    elif isinstance(value, property):
        yield value.fget
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif hasattr(value, "py_func") or (callable(value) and hasattr(value, "__wrapped__")):
        yield getattr(value, "py_func", None) or value.__wrapped__
    elif isinstance(value, FunctionType | type) and is_library(value.__module__):
        yield value.__module__, value.__qualname__
    elif isinstance(value, FunctionType):
        yield from _contents_of_function(value)
    elif isinstance(value, type):
        own = {k: v for k, v in vars(value).items() if k[:2] != "__" or callable(v)}
        yield value.__bases__, tuple(own.items())
    else:
        yield from _contents_of_object(value)


def _contents_of_object(value: Any) -> Iterator[Any]:
    kind = type(value)
    yield kind.__qualname__, getattr(value, "__name__", None)
    if kind.__module__ == "builtins" or is_library(kind.__module__):
        if isinstance(value, SimpleNamespace):
            yield vars(value)
        elif kind.__module__ != "typing":
            with suppress(Exception):  # a lock or an open file holds no constant
                yield pickle.dumps(value)
    else:
        if kind.__module__.partition(".")[0] not in OUR_PACKAGES:
            yield kind
        with suppress(TypeError):  # state that is held in C
            yield object.__getstate__(value)


def _contents_of_function(function: FunctionType) -> Iterator[Any]:
    yield function.__code__, function.__defaults__, function.__kwdefaults__
    yield from values_used(function)


def values_used(function: FunctionType) -> list[Any]:
    """The globals and closure variables that a function names, also as `module.name`."""
    names = names_used(function.__code__)
    reached = [function.__globals__[name] for name in names if name in function.__globals__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # an empty cell
            reached.append(cell.cell_contents)
    opened = set()
    for value in reached:  # grows as it goes
        if isinstance(value, ModuleType) and not is_library(value.__name__) and value not in opened:
            opened.add(value)
            reached += [vars(value)[name] for name in names if name in vars(value)]
    return reached
