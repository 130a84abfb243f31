"""Expanding an experiment into its cells, each with the key of the run that fills it."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import product
from pathlib import Path
from typing import Any

from analysis.experiments.definition import BOUND, Experiment, GridAxis
from analysis.experiments.identity import digest, software
from analysis.experiments.jobs import Failure, Job, PackedScenario, with_files
from analysis.experiments.pickling import pack
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputError, InputWarning, TooLargeError
from lyapunov_qkd.files.readings import files_read
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import check_scheduler_settings
from lyapunov_qkd.simulation.metrics import Metrics

MOST_RUNS = 100_000
_TAKEN = {"scenario", "policy", "seed", "seeds", "name"}
_TAKEN |= {f.name for f in fields(Metrics) if not f.kw_only}  # `links` only begins a column's name

Level = tuple[Any, Mapping[str, Any]]


@dataclass(frozen=True)
class GridPoint:
    """One scheduler at one place in the grid. `scheduler` is None for the bound.

    `place` has the scenario's name, each axis's level and the label. An axis that changes only
    other schedulers has no level here.
    """

    place: Mapping[str, Any]
    seeds: tuple[int, ...]
    scenario: Scenario | None
    scheduler: Scheduler | None
    problem: str | None = None


@dataclass(frozen=True)
class Cell:
    """A row of the result table, and the job behind it or the reason that there is none."""

    place: Mapping[str, Any]
    job: Job | Failure


def points_of(experiment: Experiment) -> list[GridPoint]:
    """Every point. A few may be invalid, as in a grid's corner; if a whole level is, say so now."""
    _check_names(experiment)
    labels = list(experiment.schedulers)
    if experiment.bound:
        labels.append(BOUND)
    if not labels:
        raise InputError(f"{experiment.name}: name at least one scheduler under `policies:`")
    axes = {label: _axes_of(label, experiment) for label in labels}
    per_seed = sum(math.prod(len(axis.levels) for axis in axes[label]) for label in labels)
    runs = per_seed * sum(len(experiment.seeds or range(s.seeds)) for s in experiment.scenarios)
    if runs > MOST_RUNS:
        raise TooLargeError(
            f"{experiment.name} has {runs:,} runs, past the limit of {MOST_RUNS:,}; "
            "use fewer levels or seeds, or split it into several files"
        )
    points = []
    for base in experiment.scenarios:
        changed: dict[str, Scenario | str] = {}
        for label in labels:
            for levels in product(*(axis.levels for axis in axes[label])):
                chosen = {axis.name: level for axis, level in zip(axes[label], levels, strict=True)}
                points.append(_point(experiment, base, label, chosen, changed))
    _require_usable_levels(experiment, points)
    return points


def cells_of(experiment: Experiment) -> list[Cell]:
    settings: dict[int, PackedScenario] = {}
    cells, version = [], digest(software())
    for point in steps(points_of(experiment), "Planning"):
        if point.scenario is None:
            failure = Failure(str(point.problem))
            cells += [Cell({**point.place, "seed": seed}, failure) for seed in point.seeds]
            continue
        if id(point.scenario) not in settings:
            settings[id(point.scenario)] = _setting(point.scenario, experiment.measures)
        setting = settings[id(point.scenario)]
        pickled = None if point.scheduler is None else pack(point.scheduler)
        measures = experiment.measures if pickled else ()
        tolerance = experiment.bound_tolerance
        for seed in point.seeds:
            key = digest(
                version, setting.key, pickled.key if pickled else tolerance, measures, seed
            )
            job = Job(key, setting, seed, pickled, measures, tolerance)
            cells.append(Cell({**point.place, "seed": seed}, job))
    return cells


def _owner(path: str, experiment: Experiment) -> str | None:
    """The label of the scheduler whose parameter `path` is; None for a field of the scenario."""
    label = path.rpartition(".")[0]
    return label if label in experiment.schedulers else None


def _paths(axis: GridAxis) -> list[str]:
    return list(dict.fromkeys(path for _, changes in axis.levels for path in changes))


def _axes_of(label: str, experiment: Experiment) -> list[GridAxis]:
    return [
        axis
        for axis in experiment.axes
        if any(_owner(path, experiment) in (None, label) for path in _paths(axis))
    ]


def _check_names(experiment: Experiment) -> None:
    varied: list[str] = []
    for axis in experiment.axes:
        where = f"{experiment.name}: vary.{axis.name}"
        if axis.name in _TAKEN:
            raise InputError(
                f"{where}: that name is taken by a column of the results. Rename the axis; "
                "scenarios, policies and seeds are listed at the top of the file"
            )
        if not _paths(axis):
            raise InputError(f"{where}: no level changes anything")
        for path, other in product(_paths(axis), varied):
            if f"{other}.".startswith(f"{path}."):
                raise InputError(f"{where} would undo what an earlier axis sets in {other}")
        varied += _paths(axis)
    for path in [*experiment.fixed, *varied]:
        label, first = _owner(path, experiment), path.partition(".")[0]
        if label is not None:
            name, known = path.rpartition(".")[2], experiment.schedulers[label].parameter_names()
            if name not in known:
                hint = suggest(name, known)
                raise InputError(f"{experiment.name}: {path}: unknown parameter; {hint}")
        elif first == "seeds":
            raise InputError(f"{experiment.name}: give `seeds:` at the top of the file")
        elif first not in Scenario.model_fields:
            raise InputError(
                f"{experiment.name}: {path} is neither a field of the scenario nor LABEL.PARAMETER "
                f"of a listed scheduler; {_hint(path, experiment)}"
            )


def _hint(path: str, experiment: Experiment) -> str:
    for label, scheduler in experiment.schedulers.items():
        if path in scheduler.parameter_names():
            return f"did you mean '{label}.{path}'?"
    return suggest(path.partition(".")[0], [*Scenario.model_fields, *experiment.schedulers])


def _point(
    experiment: Experiment,
    base: Scenario,
    label: str,
    chosen: Mapping[str, Level],
    changed: dict[str, Scenario | str],
) -> GridPoint:
    place = {"scenario": base.name, **{name: level for name, (level, _) in chosen.items()}}
    place["policy"] = label
    seeds = experiment.seeds or tuple(range(base.seeds))
    changes = dict(experiment.fixed)
    for _, more in chosen.values():
        changes = {path: value for path, value in changes.items() if path not in more} | {**more}
    of_scenario = {path: v for path, v in changes.items() if _owner(path, experiment) is None}
    own = {p.rpartition(".")[2]: v for p, v in changes.items() if _owner(p, experiment) == label}
    if (mark := repr(of_scenario)) not in changed:
        changed[mark] = _changed_scenario(experiment, base, of_scenario)
    if isinstance(scenario := changed[mark], str):
        return GridPoint(place, seeds, None, None, scenario)
    if label == BOUND:
        return GridPoint(place, seeds, scenario, None)
    try:
        return GridPoint(
            place, seeds, scenario, experiment.schedulers[label].with_parameters(**own)
        )
    except InputError as error:
        return GridPoint(place, seeds, None, None, str(error))


def _changed_scenario(
    experiment: Experiment, base: Scenario, changes: Mapping[str, Any]
) -> Scenario | str:
    try:
        scenario = base.override(changes) if changes else base
        check_scheduler_settings(scenario)
    except InputError as error:
        return str(error)
    if "tracking" in experiment.measures and scenario.grid is None:
        return f"{base.name} has no feeder to measure `tracking` on; add `grid: {{feeder: ieee33}}`"
    return scenario


def _require_usable_levels(experiment: Experiment, points: list[GridPoint]) -> None:
    def marks(point: GridPoint) -> set[tuple[str, str]]:
        return {(name, repr(level)) for name, level in point.place.items()}

    usable = set().union(*(marks(point) for point in points if point.problem is None))
    invalid = [point for point in points if point.problem is not None]
    for point in invalid:
        if marks(point) - usable:
            raise InputError(f"{experiment.name}: {point.problem}")
    if invalid:
        warnings.warn(
            f"{experiment.name}: {len(invalid)} of {len(points)} points of the grid are invalid "
            f"and will be reported as failed. The first: {invalid[0].problem}",
            InputWarning,
            stacklevel=3,
        )


def _setting(scenario: Scenario, measures: tuple[str, ...]) -> PackedScenario:
    data = scenario.to_dict() | ({} if "tracking" in measures else {"grid": None})
    hashes = {str(path): sha for path, sha in scenario.input_hashes().items()}
    # Only the files that `data` names: without tracking, it has no feeder.
    files = {path: sha for path, sha in hashes.items() if with_files(data, {path: ""}) != data}
    by_content = {path: sha + "".join(Path(path).suffixes) for path, sha in files.items()}
    content = with_files(data, by_content) | {"name": None, "seeds": None}
    # An OpenDSS script reads further files, which `data` does not name.
    further = [sha for path, sha in hashes.items() if path not in files]
    feeder = further if further and "tracking" in measures else None
    read = files_read(scenario.model_copy(update={} if data["grid"] else {"grid": None}))
    return PackedScenario(digest(content, feeder), scenario.slots, data, files, read)
