"""Any of the four bounds, or its LP, by the name of its kind."""

import importlib
import inspect
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, get_args

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.loading import ScenarioLike
from lyapunov_qkd.scenario.messages import suggest
from oracle.bound import Bound
from oracle.certificate import Kind

KINDS: tuple[str, ...] = get_args(Kind)


def _function(kind: str, suffix: str) -> Callable[..., Any]:
    if kind not in KINDS:
        raise InputError(f"no bound is of kind {kind!r}; {suggest(kind, KINDS)}")
    function: Callable[..., Any] = getattr(importlib.import_module(f"oracle.{kind}"), kind + suffix)
    return function


def options_of(kind: str) -> tuple[str, ...]:
    """The keywords that a kind's bound takes."""
    return tuple(inspect.signature(_function(kind, "_bound")).parameters)[1:]


def bound_of_kind(scenario: ScenarioLike, kind: str, **options: Any) -> Bound:
    bound: Bound = _function(kind, "_bound")(scenario, **options)
    return bound


def export_mps(
    scenario: ScenarioLike, kind: str, path: str | PathLike[str], **options: Any
) -> None:
    """Write the LP that defines a bound. `options` are `quotas` and, for hindsight, `seed`."""
    from oracle.solving.highs import write_mps

    write_mps(_function(kind, "_problem")(scenario, **options), Path(path))
