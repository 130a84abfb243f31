"""Compiling functions with numba, with a disk cache wherever one can be written.

Numba optimises every function and makes machine code of it, and does so again in each caller.
A function that is inlined needs neither for itself, so both are left out.
"""

import hashlib
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from lyapunov_qkd.errors import InputError

_Function = TypeVar("_Function", bound=Callable[..., Any])
_ENGINE_CODE = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("engine/*.py")))
).hexdigest()


class _PartLibrary(JITCodeLibrary):  # type: ignore[misc]
    """LLVM code that is only ever linked into a caller."""

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """The caller's optimisation covers it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _PartCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


# For a function that compiled code calls and Python does not.
PART_OPTIONS: dict[str, Any] = {
    "pipeline_class": _PartCompiler,
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


class _Inlined(CPUDispatcher):  # type: ignore[misc]
    """Python calls the function itself, and compiled code its `part`."""

    @cached_property
    def part(self) -> Any:
        return numba.njit(_nrt=False, **PART_OPTIONS)(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        return self.part._numba_type_


def kernel(function: _Function, **options: Any) -> _Function:
    """Compile on first call, and keep the machine code on disk."""
    options |= {"nogil": True, "no_cfunc_wrapper": True}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return cast(_Function, numba.njit(**options)(function))
    # Numba unpickles a cache's index, which names our types, before it looks at dates.
    # Only a changed version makes it pass over an index that older code wrote.
    if index := getattr(getattr(dispatcher, "_cache", None), "_cache_file", None):
        index._version = f"{numba.__version__} {_ENGINE_CODE} {index._source_stamp}"
    return cast(_Function, dispatcher)


def inlined(function: _Function) -> _Function:
    """Compile a function that runs in every slot: inlined into its callers, unable to allocate.

    Without allocation there is no reference counting, which costs more than a slot's work.
    """
    whole: Any = kernel(function, _nrt=False)
    if not numba.config.DISABLE_JIT:
        whole.__class__ = _Inlined
    return cast(_Function, whole)


def require_compiler() -> None:
    """For code that works on pointers, and so cannot run as plain Python."""
    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but the simulator runs only as machine code; unset it. "
            "To step through a scheduler of your own in a debugger, remove its @compiled"
        )
