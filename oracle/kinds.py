"""The table of oracle kinds, each as its folder's `kind.py` describes it. No solver is loaded."""

import importlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.trace import Trace
from oracle.results.kind import Kind
from oracle.results.names import KIND_NAMES

if TYPE_CHECKING:
    from oracle.programs.program import Program

KINDS: Mapping[str, Kind[Any]] = {
    name: importlib.import_module(f"oracle.{name}.kind").KIND for name in KIND_NAMES
}


def kind_named(name: str) -> Kind[Any]:
    if name not in KINDS:
        raise InputError(f"no bound is of kind {name!r}; {suggest(name, KIND_NAMES)}")
    return KINDS[name]


def program(
    scenario: ScenarioLike | Trace,
    kind: str,
    *,
    quotas: bool | None = None,
    seed: int | None = None,
    max_variables: int | None = None,
) -> "Program":
    """The LP that defines a bound, to solve with constraints or an objective of your own.

    Args:
        scenario: A scenario, a preset's name or a file. For hindsight, a trace works too.
        kind: "fluid", "static", "exact" or "hindsight".
        quotas: Whether the scenario's quotas hold. By default they do, except in hindsight.
        seed: The run that a hindsight program is about; 0 by default.
        max_variables: Refuse a larger LP. The default is a few minutes of solving at most.
    """
    entry = kind_named(kind)
    state = entry.program()
    if not entry.per_run and (seed is not None or isinstance(scenario, Trace)):
        raise InputError(f"the {kind} program is not about one run; give no seed and no trace")
    if max_variables is not None and not max_variables >= 1:
        raise InputError(f"max_variables = {max_variables}: give 1 or more")
    source = scenario if isinstance(scenario, Trace) else load_scenario(scenario)
    defining = {k: v for k, v in {"quotas": quotas, "seed": seed}.items() if v is not None}
    limit = {} if max_variables is None else {"max_variables": int(min(max_variables, 2**62))}
    exactly = {k: v for k, v in {"tolerance": 0.0, "replay": False}.items() if k in entry.options}
    bound = cache(partial(entry.solver(), source, **defining, **exactly))
    stated: Program = state(source, **defining, **limit)
    return replace(stated, bound=bound)


def export_mps(
    scenario: ScenarioLike, kind: str, path: str | PathLike[str], **options: Any
) -> None:
    """Write the LP that defines a bound, for any other solver.

    Args:
        scenario: A scenario, a preset's name or a file.
        kind: "fluid", "static", "exact" or "hindsight".
        path: The MPS file to write.
        options: `quotas` and, for hindsight, `seed`.
    """
    from oracle.solving.highs import write_mps

    stated = kind_named(kind).program()(scenario, **({"max_variables": None} | options))
    write_mps(stated.problem(), Path(path))
