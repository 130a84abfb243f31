"""An experiment as its user writes it: scenarios, schedulers, seeds, and the fields to vary."""

import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field, ValidationError

from analysis.experiments.pickling import forget, package_of
from lyapunov_qkd.errors import InputError, InputWarning
from lyapunov_qkd.files.yaml_text import read_yaml
from lyapunov_qkd.scenario.components import Name
from lyapunov_qkd.scenario.loading import PRESETS, anchor_files, load_scenario
from lyapunov_qkd.scenario.messages import describe, problems_of
from lyapunov_qkd.scenario.model import FormatVersion, Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import get_scheduler
from lyapunov_qkd.schedulers.user_files import names_a_file
from lyapunov_qkd.spec import Number, Spec, Whole

BOUND = "hindsight-bound"  # the bound's rows carry this in place of a scheduler's label
Measure = Literal["regimes", "hours", "delays", "resilience", "mechanisms", "tracking"]
BOUND_TOLERANCE = 1e-3
_MOST_SEEDS = 1_000_000


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _counted(seeds: Any) -> Any:
    if isinstance(seeds, str) and seeds.strip().isdecimal() and len(seeds) < 20:
        seeds = int(seeds)
    if isinstance(seeds, bool) or not isinstance(seeds, int):
        return seeds
    if not 1 <= seeds <= _MOST_SEEDS:
        raise ValueError(f"should be a count from 1 to {_MOST_SEEDS:,}, or a list of seeds")
    return range(seeds)


class _File(Spec):
    """The keys of an experiment file."""

    format: FormatVersion = Field(1, description="Version of the file format")
    name: Name = Field("experiment", description="Shown in results; the file's name if left out")
    scenario: Annotated[list[Any], BeforeValidator(_listed)] = Field(
        min_length=1, description="A preset, a scenario file, or a list of them"
    )
    set: dict[str, Any] | None = Field(None, description="Changes that hold for every run")
    vary: dict[str, Any] | None = Field(None, description="The axes of the grid")
    policies: Any = Field(None, description="A list of schedulers, or label: settings")
    seeds: Annotated[
        tuple[Annotated[Whole, Field(ge=0, lt=2**63)], ...] | None, BeforeValidator(_counted)
    ] = Field(None, min_length=1, description="A count or a list; the scenario's count if left out")
    bound: bool = Field(False, description="Whether to add each trace's hindsight bound")
    bound_tolerance: Annotated[Number, Field(ge=0, lt=1)] = Field(
        BOUND_TOLERANCE, description="How far the bound may lie below its LP's optimum, as a share"
    )
    measure: Annotated[tuple[Measure, ...], BeforeValidator(_listed)] = Field(
        (), description="What to record beyond a run's metrics"
    )
    quick: dict[str, Any] | None = Field(None, description="Keys that --quick replaces")


class GridAxis(NamedTuple):
    """`levels` pairs each value shown in the table with the changes that it stands for."""

    name: str
    levels: tuple[tuple[Any, Mapping[str, Any]], ...]


@dataclass(frozen=True)
class Experiment:
    """A grid of runs: every scenario, by every level of every axis, by every scheduler and seed.

    Attributes
    ----------
    name : str
        The name in the results.
    scenarios : tuple of Scenario
        The scenarios, before any change.
    schedulers : mapping of str to Scheduler
        The schedulers, by label.
    fixed : mapping
        The changes that hold for every run, by dotted path.
    axes : tuple of GridAxis
        The fields to vary, each with its `name` and `levels`.
    seeds : tuple of int, or None
        None stands for each scenario's own count.
    bound : bool
        Whether each trace's hindsight bound is added.
    measures : tuple of str
        What is recorded beyond a run's metrics, such as "delays".
    bound_tolerance : float
        How far that bound may lie below its LP's optimum, as a share.

    See Also
    --------
    load_experiment, run_experiment
    """

    name: str
    scenarios: tuple[Scenario, ...]
    schedulers: Mapping[str, Scheduler]
    fixed: Mapping[str, Any]
    axes: tuple[GridAxis, ...]
    seeds: tuple[int, ...] | None
    bound: bool
    measures: tuple[str, ...]
    bound_tolerance: float = BOUND_TOLERANCE

    def with_policies(self, *policies: Any) -> "Experiment":
        """A copy that also runs these, each in place of any that has its name."""
        added = _schedulers(list(policies), Path())
        return replace(self, schedulers={**self.schedulers, **added})


ExperimentLike = Experiment | str | os.PathLike[str] | Mapping[str, Any]


def load_experiment(source: ExperimentLike, *, quick: bool = False) -> Experiment:
    """Read and check an experiment, without running it.

    A scheduler named as ``FILE.py:CLASS`` is imported, which runs that file.

    Parameters
    ----------
    source : str, Path, dict or Experiment
        A YAML file, or a dict with such a file's keys. :doc:`/guides/experiments` lists them.
    quick : bool, default False
        Whether to apply the file's ``quick:`` entry.

    Returns
    -------
    Experiment
        The grid, for `run_experiment`.

    Examples
    --------
    >>> from analysis import load_experiment
    >>> grid = {"scenario": "tiny", "policies": ["dpp"], "seeds": 50, "quick": {"seeds": 2}}
    >>> load_experiment(grid, quick=True).seeds
    (0, 1)
    """
    if isinstance(source, Experiment):
        return source
    if isinstance(source, Mapping):
        return _build(dict(source), "experiment", Path(), quick)
    path = Path(source).expanduser()
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on an overlong name)
        raise InputError(f"{path}: there is no such experiment file; check the path")
    data = read_yaml(path)
    if not isinstance(data, dict) or "classes" in data or "extends" in data:
        raise InputError(
            f"{path}: this is no experiment file. One has `scenario:`, `policies:` and `vary:` "
            "entries; `lqkd reproduce --copy DIR` writes examples"
        )
    return _build({"name": path.stem} | data, str(path), path.parent, quick)


def _build(data: dict[str, Any], source: str, folder: Path, quick: bool) -> Experiment:
    file = _validated(data, source)
    if file.quick is not None:
        small = _validated(data | file.quick, f"{source}: quick")
        file = small if quick else file
    elif quick:
        message = f"{source} has no `quick:` entry, so it runs in full"
        warnings.warn(message, InputWarning, stacklevel=3)
    try:
        scenarios = tuple(_scenario(entry, folder) for entry in file.scenario)
        _require_distinct([scenario.name for scenario in scenarios], "scenario: the name")
        _require_distinct(file.seeds or (), "seeds: the seed")
        return Experiment(
            name=file.name,
            scenarios=scenarios,
            schedulers=_schedulers(file.policies, folder),
            fixed=_changes(file.set or {}, folder),
            axes=tuple(_axis(name, levels, folder) for name, levels in (file.vary or {}).items()),
            seeds=file.seeds,
            bound=file.bound,
            bound_tolerance=file.bound_tolerance,
            measures=tuple(sorted(set(file.measure))),
        )
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def _validated(data: dict[str, Any], source: str) -> _File:
    try:
        return _File.model_validate(data)
    except ValidationError as error:
        lines = [describe(path, text, data) for path, text in problems_of(error, _File, data)]
        raise InputError("\n".join(f"{source}: {line}" for line in lines)) from None


def _beside(folder: Path, name: str) -> str:
    return str(anchor_files(name, folder, "file"))


def _scenario(entry: Any, folder: Path) -> Scenario:
    if isinstance(entry, str):
        return load_scenario(entry if entry in PRESETS else _beside(folder, entry))
    if isinstance(entry, dict):
        entry = anchor_files(entry, folder.absolute())
        if isinstance(parent := entry.get("extends"), str) and parent not in PRESETS:
            entry["extends"] = _beside(folder, parent)
    elif not isinstance(entry, Scenario | os.PathLike):
        raise InputError(f"scenario = {entry!r}: give a preset's name or a file")
    return load_scenario(entry)


def _schedulers(policies: Any, folder: Path) -> dict[str, Scheduler]:
    labelled: list[tuple[str, Scheduler]] = []
    for entry in [] if policies is None else _listed(policies):
        for label, given in entry.items() if isinstance(entry, Mapping) else [(None, entry)]:
            settings = (given or {}) if isinstance(given, Mapping | None) else {"use": given}
            parameters = {str(key): value for key, value in settings.items()}
            if names_a_file(policy := parameters.pop("use", str(label))):
                policy, loaded = _beside(folder, policy), set(sys.modules)
                if (package := package_of(type(get_scheduler(policy)))) and package in loaded:
                    forget(package)  # the data that it reads may have changed since
            scheduler = get_scheduler(policy).with_parameters(**parameters)
            labelled.append((scheduler.name if label is None else str(label), scheduler))
    _require_distinct([BOUND, *(label for label, _ in labelled)], "policies: the label")
    return dict(labelled)


def _changes(changes: Mapping[Any, Any], folder: Path) -> dict[str, Any]:
    return {
        str(path): anchor_files(_plain(value), folder, str(path).rpartition(".")[2])
        for path, value in changes.items()
    }


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _axis(name: str, levels: Any, folder: Path) -> GridAxis:
    levels = _plain(levels)
    pairs = []
    if isinstance(levels, Mapping) and all(isinstance(v, Mapping | None) for v in levels.values()):
        pairs = [(level, changes or {}) for level, changes in levels.items()]
    elif isinstance(levels, list | tuple | range):
        pairs = [(_plain(value), {name: value}) for value in levels]
    if not pairs:
        raise InputError(
            f"vary.{name}: give a list of values, such as [1, 2, 4], or named levels that each "
            "change several fields, such as {small: {terminals: 50}, large: {terminals: 200}}"
        )
    _require_distinct([level for level, _ in pairs], f"vary.{name}: the value")
    return GridAxis(name, tuple((level, _changes(changes, folder)) for level, changes in pairs))


def _require_distinct(values: Sequence[Any], what: str) -> None:
    seen = set()
    for value in values:
        if (mark := value if isinstance(value, int | float) else repr(value)) in seen:
            raise InputError(f"{what} {value!r} is used twice; make them differ, or remove one")
        seen.add(mark)
