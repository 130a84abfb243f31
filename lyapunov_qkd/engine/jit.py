"""Compiling functions with numba, with a disk cache wherever one can be written."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, **options: Any) -> _Function:
    """Compile on first call, and keep the machine code on disk."""
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, **options)(function))
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return cast(_Function, numba.njit(nogil=True, **options)(function))


def inlined(function: _Function) -> _Function:
    """Compile a function that runs in every slot: inlined into its callers, unable to allocate.

    Without allocation there is no reference counting, which costs more than a slot's work.
    """
    return kernel(function, forceinline=True, _nrt=False)
