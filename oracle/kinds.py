"""The table of oracle kinds, each as its folder's `kind.py` describes it. No solver is loaded."""

import importlib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.loading import ScenarioLike
from lyapunov_qkd.scenario.messages import suggest
from oracle.results.kind import Kind
from oracle.results.names import KIND_NAMES

KINDS: Mapping[str, Kind[Any]] = {
    name: importlib.import_module(f"oracle.{name}.kind").KIND for name in KIND_NAMES
}


def kind_named(name: str) -> Kind[Any]:
    if name not in KINDS:
        raise InputError(f"no bound is of kind {name!r}; {suggest(name, KIND_NAMES)}")
    return KINDS[name]


def export_mps(
    scenario: ScenarioLike, kind: str, path: str | PathLike[str], **options: Any
) -> None:
    """Write the LP that defines a bound. `options` are `quotas` and, for hindsight, `seed`."""
    from oracle.solving.highs import write_mps

    write_mps(kind_named(kind).program()(scenario, **options), Path(path))
