"""The errors and warnings of all four packages."""

import importlib
from types import ModuleType


class LqkdError(Exception):
    """A failure whose message is meant for the user. The program exits with status 1."""


class InputError(LqkdError):
    """Bad input. The message names the cause and the mend; the program exits with status 2."""


class TooLargeError(InputError):
    """A request past a stated limit, refused before any large allocation."""


class OneLinkOnlyError(InputError):
    """Something that models a single key store was given a network of several links."""


class MissingExtraError(LqkdError):
    """An optional dependency is not installed."""


class SolverError(LqkdError):
    """A solver gave no answer that survives our own checks. Never means "infeasible"."""


class IllegalDecisionError(LqkdError):
    """A scheduler broke a per-slot constraint."""


class InputWarning(UserWarning):
    """Input that was usable after a stated rule was applied to it."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the optional extra '{extra}'. "
            f'In the lyapunov-qkd folder, run: pip install ".[{extra}]"'
        ) from error
