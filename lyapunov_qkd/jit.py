"""Compiling functions with numba, with a disk cache wherever one can be written.

Numba optimises every function and makes machine code of it, and does so again in each caller.
Here a function that compiled code calls is only a part of its caller, so that is done once.
"""

import hashlib
from collections.abc import Callable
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
    counts_references = False

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        if self.counts_references:  # which must be pruned before its loops can be vectorised
            super()._optimize_functions(module)

    def _optimize_final_module(self) -> None:
        """The caller's optimisation covers it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _PartCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
        flags = self.state.flags
        self.state.library.counts_references = flags.nrt and not flags.forceinline
        return super().compile_extra(function)


# For a function that compiled code calls and Python does not.
PART_OPTIONS: dict[str, Any] = {
    "pipeline_class": _PartCompiler,
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    """Python calls the function itself, and compiled code its `part`."""

    @property
    def _numba_type_(self) -> Any:
        if "part" not in vars(self):
            self.part = numba.njit(**self.part_options)(self.py_func)
        return self.part._numba_type_


def kernel(function: _Function, inline: bool = False, **options: Any) -> _Function:
    """Compile on first call, and keep the machine code on disk."""
    if numba.config.DISABLE_JIT:
        return function
    whole = numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
    whole.__class__, whole.part_options = _Kernel, PART_OPTIONS | options | {"forceinline": inline}
    try:
        whole.enable_caching()
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return cast(_Function, whole)
    # Numba unpickles a cache's index, which names our types, before it looks at dates.
    # Only a changed version makes it pass over an index that older code wrote.
    index = whole._cache._cache_file
    index._version = f"{numba.__version__} {_ENGINE_CODE} {index._source_stamp}"
    return cast(_Function, whole)


def inlined(function: _Function) -> _Function:
    """Compile a function that runs in every slot: inlined into its callers, unable to allocate.

    Without allocation there is no reference counting, which costs more than a slot's work.
    """
    return kernel(function, inline=True, _nrt=False)


def require_compiler() -> None:
    """For code that works on pointers, and so cannot run as plain Python."""
    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but the simulator runs only as machine code; unset it. "
            "To step through a scheduler of your own in a debugger, remove its @compiled"
        )
