"""Compiling a user's functions, and refusing what would not mean the same as in Python."""

import dis
import inspect
from collections.abc import Collection, Iterable
from contextlib import suppress
from itertools import pairwise
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numba
from numba.core import ir

from lyapunov_qkd.engine.fingerprint import function_behind, is_library, is_ours, names_used
from lyapunov_qkd.engine.structs import PointerType
from lyapunov_qkd.errors import InputError

_WIDTH = {"Boolean": 0, "BooleanLiteral": 0, "Integer": 1, "IntegerLiteral": 1, "Float": 2}
_PLAIN = "or remove @compiled to run it as plain Python"


def source_of(value: Any) -> FunctionType | None:
    """The Python function to compile for `value`, if there is one.

    A user's own numba function is compiled afresh, since it has frozen the globals it once saw.
    """
    function = None if isinstance(value, property | MethodType) else function_behind(value)
    return None if function and is_ours(function) and hasattr(value, "py_func") else function


def _is_namespace(value: Any) -> bool:
    """A user's module or a scheduler's class, as in `helpers.f(x)` or `Base.send(self, slot)`."""
    if isinstance(value, ModuleType):
        return not is_library(value.__name__)
    return isinstance(value, type) and hasattr(value, "is_compiled")


def compile_function(function: FunctionType, done: dict[FunctionType, Any]) -> Any:
    """A compiled copy with checked indices, whose helper functions are compiled too."""
    if function not in done:
        scope, names = dict(function.__globals__), set(names_used(function))
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = FunctionType(function.__code__, scope, None, function.__defaults__, cells)
        copy.__kwdefaults__ = function.__kwdefaults__
        done[function] = numba.njit(boundscheck=True, nogil=True)(copy)
        for name in scope.keys() & names:
            scope[name] = _stand_in(scope[name], names, done, ())
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # an empty cell
                cell.cell_contents = _stand_in(original.cell_contents, names, done, ())
    return done[function]


def _stand_in(
    value: Any, names: set[str], done: dict[FunctionType, Any], within: tuple[Any, ...]
) -> Any:
    if (source := source_of(value)) is not None:
        return compile_function(source, done)
    if not _is_namespace(value) or value in within:
        return value
    namespace = ModuleType(value.__name__)
    for name in names & set(dir(value)):
        setattr(namespace, name, _stand_in(getattr(value, name), names, done, (*within, value)))
    return namespace


def without_self(compiled: Any) -> Any:
    """A static method, made callable as `self.method(...)`."""
    return numba.njit(nogil=True)(lambda self, *arguments: compiled(*arguments))


def checking_class(method: Any, name: str) -> Any:
    """A compiled method of the slot that refuses a class where plain Python would."""
    asked = "`pay_for` or `is_critical`" if name == "is_critical" else f"`{name}`"
    problem = f"the class given to {asked} is out of range; give one from 0 to slot.classes - 1"

    def checked(slot: Any, c: int, *arguments: Any) -> Any:
        if not -slot.classes <= c < slot.classes:
            raise IndexError(problem)
        return method(slot, c, *arguments)

    return numba.njit(nogil=True, forceinline=True)(checked)


def require_compilable(
    scheduler: Any, functions: Iterable[FunctionType], available: Collection[str]
) -> None:
    """Name the first use of `self` that compiled code cannot make."""
    for function in functions:
        code = function.__code__
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for before, step in pairwise(steps):
            loaded = before.argval[-1:] if isinstance(before.argval, tuple) else (before.argval,)
            on_self = before.opname.startswith(("LOAD_FAST", "LOAD_DEREF")) and loaded == ("self",)
            problem = None
            if step.opname == "LOAD_GLOBAL" and step.argval == "super":
                problem = "compiled code has no super(); write `Parent.send(self, slot)`"
            elif on_self and step.opname in ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR"):
                problem = None if step.argval in available else _why_not(scheduler, step.argval)
            if problem:
                line = step.positions.lineno if step.positions else code.co_firstlineno
                raise InputError(f"{code.co_filename}, line {line}: {problem}, {_PLAIN}")


def _why_not(scheduler: Any, name: str) -> str:
    try:
        value = inspect.getattr_static(scheduler, name)
    except AttributeError:
        return f"self.{name} is not set when the run starts; set it in `setup`"
    if isinstance(value, property | classmethod):
        return f"self.{name} is a {type(value).__name__}; make it a plain method"
    return (
        f"self.{name} is of type {type(value).__name__}, but compiled code takes numbers and "
        "arrays of numbers; turn it into one in `setup`"
    )


def reject_narrowing(function: Any, lists: Collection[str]) -> None:
    """Compiled, `self.x = 0.5` would store 0 if `setup` made x an int, and so would
    `self.x[c] = 0.5` if x is one of the `lists` and holds ints. Python would not."""
    for result in function.overloads.values():
        types, blocks = result.type_annotation.typemap, result.type_annotation.blocks
        statements = [statement for block in blocks.values() for statement in block.body]
        list_of = _variables_holding(lists, statements, types)
        for statement in statements:
            if isinstance(statement, ir.SetAttr):
                if not isinstance(owner := types[statement.target.name], PointerType):
                    continue
                name, dtype = statement.attr, owner.members[statement.attr].dtype
            elif isinstance(statement, ir.SetItem | ir.StaticSetItem):
                if statement.target.name not in list_of:
                    continue
                target = statement.target.name
                name, dtype = list_of[target], str(types[target].dtype)
            else:
                continue
            held = {"bool": 0, "int64": 1}.get(dtype, 2)
            if _WIDTH.get(type(types[statement.value.name]).__name__, 0) > held:
                raise InputError(
                    f"{statement.loc.filename}, line {statement.loc.line}: "
                    f"self.{name} starts as {('bool', 'int')[held]} and would lose part of this "
                    "value; start it as float, with 0.0 in place of 0"
                )


def _variables_holding(lists: Collection[str], statements: list[Any], types: Any) -> dict[str, str]:
    """The variables that stand for one of these attributes, or for a row of it."""
    found: dict[str, str] = {}
    for statement in statements:
        if isinstance(statement, ir.Assign) and hasattr(types.get(statement.target.name), "ndim"):
            value = statement.value
            operation = value.op if isinstance(value, ir.Expr) else None
            source = value.value if operation in ("getitem", "static_getitem") else value
            if operation == "getattr" and value.attr in lists:
                found[statement.target.name] = value.attr
            elif isinstance(source, ir.Var) and source.name in found:
                found[statement.target.name] = found[source.name]
    return found
