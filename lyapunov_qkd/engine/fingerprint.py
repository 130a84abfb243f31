"""The code and the values that a scheduler reaches, and a digest of them.

Compiled code and stored results are keyed by the digest, so that neither outlives an edit.
"""

import copyreg
import hashlib
import sys
import sysconfig
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

OUR_PACKAGES = ("lyapunov_qkd", "oracle")
_LIBRARIES = ("numpy", "numba", "scipy", "pandas", "pydantic", "cvxpy")
_STANDARD_LIBRARY = sysconfig.get_paths()["stdlib"]
_ATOMS = (type(None), int, float, str, bytes, np.generic)


def is_ours(definition: Any) -> bool:
    """Whether a class or a function is part of this toolkit."""
    return (definition.__module__ or "").partition(".")[0] in OUR_PACKAGES


def is_library(module_name: str | None) -> bool:
    """Whether code comes from Python or a numerical library, and so is not being edited."""
    top = (module_name or "builtins").partition(".")[0]
    if top == "builtins":  # what `exec` gives code that has no module
        return False
    if top in sys.stdlib_module_names:
        file = getattr(sys.modules.get(top), "__file__", None)
        return file is None or file.startswith(_STANDARD_LIBRARY)
    return top in _LIBRARIES


def names_used(*functions: FunctionType) -> list[str]:
    """The globals and attributes that these functions name, also in nested code."""
    codes = [function.__code__ for function in functions]
    for code in codes:  # grows as it goes
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    return [name for code in codes for name in code.co_names]


def values_used(function: FunctionType) -> list[Any]:
    """A function's globals and closure variables, also as `module.name` or `Class.name`."""
    names = names_used(function)
    values = _named(names, function.__globals__)
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # an empty cell
            values.append(cell.cell_contents)
    opened = set()
    for value in values:  # grows as it goes
        if isinstance(value, ModuleType | type) and value not in opened:
            opened.add(value)
            home = value.__module__ if isinstance(value, type) else value.__name__
            if not is_library(home):
                for name in set(names).intersection(vars(value).get("__all__", ())):
                    with suppress(ImportError, AttributeError):
                        getattr(value, name)  # a lazy export counts before its first use too
                values += _named(names, _members(value))
    return values


def _named(names: Iterable[str], scope: Mapping[str, Any]) -> list[Any]:
    return [scope[name] for name in names if name in scope]


def _members(owner: Any) -> Mapping[str, Any]:
    """What a module, a class or an object holds. No property runs."""
    layers: Any = map(vars, owner.__mro__ if isinstance(owner, type) else [owner])
    return ChainMap(*layers)


def function_behind(value: Any) -> FunctionType | None:
    """The Python function of a method, a property or a numba function, unless it is a library's."""
    for wrapped in "__func__", "fget", "py_func":
        value = getattr(value, wrapped, value)
    return value if isinstance(value, FunctionType) and not is_library(value.__module__) else None


def reached_functions(
    scheduler: Any, *methods: str, follow: Callable[[Any], FunctionType | None] = function_behind
) -> list[FunctionType]:
    """These methods of a scheduler or its class, the functions that they name, and so on."""
    kind = scheduler if isinstance(scheduler, type) else type(scheduler)
    found: list[FunctionType] = []
    waiting = _named(methods, _members(kind))
    for value in waiting:  # grows as it goes
        if (function := follow(value)) and function not in found:
            found.append(function)
            names = names_used(function)
            for owner in scheduler, *(kind.__mro__ if "super" in names else [kind]):
                waiting += _named(names, _members(owner))
            waiting += values_used(function)
    return found


def fingerprint(*roots: Any) -> str:
    digest = hashlib.sha256()
    for value in reached_values(*roots):
        if isinstance(value, _ATOMS):
            digest.update(value if type(value) is bytes else repr(value).encode())
        digest.update(b"\0")
    return digest.hexdigest()


def reached_values(*roots: Any) -> Iterator[Any]:
    """Everything that the roots hold or name, down to numbers and text, in a fixed order."""
    seen: dict[int, tuple[int, Any]] = {}  # it holds each value, so that no id is used twice
    waiting: list[Any] = [roots]
    while waiting:
        if id(value := waiting.pop()) in seen:
            yield f"#{seen[id(value)][0]}"
            continue
        yield value
        if not isinstance(value, _ATOMS):
            if not isinstance(value, tuple | frozenset):  # Python may or may not share equal ones
                seen[id(value)] = len(seen), value
            parts = tuple(_parts_of(value))
            waiting += *reversed(parts), f"{type(value).__qualname__} of {len(parts)}"


def _parts_of(value: Any) -> Iterable[Any]:
    if isinstance(value, tuple):
        return *getattr(value, "_fields", ()), *value
    if type(value) is list:
        return value
    if type(value) in (dict, MappingProxyType):
        return tuple(value.items())
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if type(value) is np.ndarray:
        cells = tuple(value.flat) if value.dtype.hasobject else value.tobytes()
        return repr(value.dtype), value.shape, cells
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, CodeType):
        names = value.co_names, value.co_varnames
        return value.co_code, value.co_exceptiontable, value.co_consts, names
    if isinstance(value, staticmethod | classmethod | MethodType):
        return value.__func__, getattr(value, "__self__", None)
    if isinstance(value, property):
        return [value.fget]
    if isinstance(getattr(value, "py_func", None), FunctionType):
        return [value.py_func]
    if callable(value) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if isinstance(value, FunctionType | type) and is_library(value.__module__):
        return value.__module__, value.__qualname__
    if isinstance(value, FunctionType):
        return value.__code__, value.__defaults__, value.__kwdefaults__, *values_used(value)
    if isinstance(value, type):
        own = [item for item in vars(value).items() if item[0][:2] != "__" or callable(item[1])]
        return value.__bases__, *own
    return _state_of(value)


def _state_of(value: Any) -> Iterator[Any]:
    """What pickle would store of an object, and the class and attributes of a user's."""
    kind = type(value)
    yield name if isinstance(name := getattr(value, "__name__", None), str) else None
    if kind.__module__ != "builtins" and not is_library(kind.__module__):
        yield None if is_ours(kind) else kind
        with suppress(TypeError):  # state that is held in C
            yield object.__getstate__(value)
    if kind.__module__ != "typing":
        with suppress(Exception):  # a lock or an open file holds no constant
            reduce = copyreg.dispatch_table.get(kind)
            reduced: Any = reduce(value) if reduce else value.__reduce_ex__(4)
            _, arguments, *state = reduced
            yield tuple(argument for argument in arguments if argument is not kind)
            yield tuple(state[:1]), *(tuple(items or ()) for items in state[1:3])
