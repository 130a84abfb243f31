"""Compiling functions with numba, with a disk cache wherever one can be written."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from lyapunov_qkd.errors import InputError

_Function = TypeVar("_Function", bound=Callable[..., Any])
_ENGINE_CODE = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("engine/*.py")))
).hexdigest()


def kernel(function: _Function, **options: Any) -> _Function:
    """Compile on first call, and keep the machine code on disk."""
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return cast(_Function, numba.njit(nogil=True, **options)(function))
    # Numba unpickles a cache's index, which names the engine's types, before it looks at dates.
    # Only a changed version makes it pass over an index that an older engine wrote.
    if index := getattr(getattr(dispatcher, "_cache", None), "_cache_file", None):
        index._version = f"{numba.__version__} {_ENGINE_CODE}"
    return cast(_Function, dispatcher)


def inlined(function: _Function) -> _Function:
    """Compile a function that runs in every slot: inlined into its callers, unable to allocate.

    Without allocation there is no reference counting, which costs more than a slot's work.
    """
    return kernel(function, forceinline=True, _nrt=False)


def require_compiler() -> None:
    """For code that works on pointers, and so cannot run as plain Python."""
    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but the simulator runs only as machine code; unset it. "
            "To step through a scheduler of your own in a debugger, remove its @compiled"
        )
