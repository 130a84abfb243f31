"""Expanding an experiment into its cells, each with the key of the run that fills it."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import fields
from itertools import product
from typing import Any, NamedTuple

from analysis.experiments.definition import BOUND, Experiment, GridAxis
from analysis.experiments.identity import digest, software
from analysis.experiments.pickling import pack
from analysis.experiments.work import Failure, Job, PackedScenario
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputError, InputWarning, TooLargeError
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import check_scheduler_settings
from lyapunov_qkd.simulation.metrics import Metrics

MOST_RUNS = 100_000
_TAKEN = {"scenario", "policy", "seed", "seeds", "name"}
_TAKEN |= {f.name for f in fields(Metrics) if not f.kw_only}  # `links` only begins a column's name


class GridPoint(NamedTuple):
    """One scheduler at one place in the grid. `scheduler` is None for the bound.

    `place` has the scenario's name, each axis's level and the label. An axis that changes only
    other schedulers has no level here.
    """

    place: Mapping[str, Any]
    seeds: tuple[int, ...]
    scenario: Scenario | None = None
    scheduler: Scheduler | None = None
    problem: str | None = None


class Cell(NamedTuple):
    """A row of the result table, and the job behind it or the reason that there is none."""

    place: Mapping[str, Any]
    job: Job | Failure


def points_of(experiment: Experiment) -> list[GridPoint]:
    """Every point. A few may be invalid, as in a grid's corner; if a whole level is, say so now."""
    try:
        _check_names(experiment)
    except InputError as error:
        raise InputError(f"{experiment.name}: {error}") from None
    axes = {
        label: [
            axis
            for axis in experiment.axes
            if any(_owner(path, experiment) in (None, label) for path in _paths(axis))
        ]
        for label in [*experiment.schedulers, *[BOUND] * experiment.bound]
    }
    per_seed = sum(math.prod(len(axis.levels) for axis in own) for own in axes.values())
    runs = per_seed * sum(len(experiment.seeds or range(s.seeds)) for s in experiment.scenarios)
    if runs > MOST_RUNS:
        raise TooLargeError(
            f"{experiment.name} has {runs:,} runs, past the limit of {MOST_RUNS:,}; "
            "use fewer levels or seeds, or split it into several files"
        )
    points, made = [], dict[str, Scenario]()
    for base, (label, own) in product(experiment.scenarios, axes.items()):
        seeds = experiment.seeds or tuple(range(base.seeds))
        for levels in product(*(axis.levels for axis in own)):
            place, changes = {"scenario": base.name}, dict(experiment.fixed)
            for axis, (level, more) in zip(own, levels, strict=True):
                place[axis.name] = level
                changes = {path: v for path, v in changes.items() if path not in more} | {**more}
            point = GridPoint(place | {"policy": label}, seeds)
            try:
                points.append(_filled(point, experiment, base, changes, made))
            except InputError as error:
                points.append(point._replace(problem=str(error)))
    _require_usable_levels(experiment, points)
    return points


def cells_of(experiment: Experiment) -> list[Cell]:
    settings: dict[int, PackedScenario] = {}
    cells, version, tolerance = [], digest(software()), experiment.bound_tolerance
    unused = {} if "tracking" in experiment.measures else {"grid": None}
    for place, seeds, scenario, scheduler, problem in steps(points_of(experiment), "Planning"):
        if scenario is None:
            cells += [Cell({**place, "seed": seed}, Failure(str(problem))) for seed in seeds]
            continue
        if id(scenario) not in settings:
            settings[id(scenario)] = PackedScenario(scenario.model_copy(update=unused))
        setting, pickled = settings[id(scenario)], None if scheduler is None else pack(scheduler)
        task = (pickled.key, experiment.measures) if pickled else tolerance
        for seed in seeds:
            key = digest(version, setting.key, task, seed)
            job = Job(key, setting, seed, pickled, experiment.measures, tolerance)
            cells.append(Cell({**place, "seed": seed}, job))
    return cells


def _owner(path: str, experiment: Experiment) -> str | None:
    """The label of the scheduler whose parameter `path` is; None for a field of the scenario."""
    label = path.rpartition(".")[0]
    return label if label in experiment.schedulers else None


def _paths(axis: GridAxis) -> list[str]:
    return list(dict.fromkeys(path for _, changes in axis.levels for path in changes))


def _check_names(experiment: Experiment) -> None:
    schedulers, varied = experiment.schedulers, list[str]()
    if not (schedulers or experiment.bound):
        raise InputError("name at least one scheduler under `policies:`")
    for axis in experiment.axes:
        if axis.name in _TAKEN:
            raise InputError(
                f"vary.{axis.name}: that name is taken by a column of the results. Rename the "
                "axis; scenarios, policies and seeds are listed at the top of the file"
            )
        if not _paths(axis):
            raise InputError(f"vary.{axis.name}: no level changes anything")
        for path, other in product(_paths(axis), varied):
            if f"{other}.".startswith(f"{path}."):
                raise InputError(f"vary.{axis.name} would undo what an earlier one sets in {other}")
        varied += _paths(axis)
    for path in [*experiment.fixed, *varied]:
        first, name = path.partition(".")[0], path.rpartition(".")[2]
        if (label := _owner(path, experiment)) is not None:
            if name not in (known := schedulers[label].parameter_names()):
                raise InputError(f"{path}: unknown parameter; {suggest(name, known)}")
        elif first == "seeds":
            raise InputError("give `seeds:` at the top of the file")
        elif first not in Scenario.model_fields:
            owners = [label for label, s in schedulers.items() if path in s.parameter_names()]
            hint = suggest(first, [*Scenario.model_fields, *schedulers])
            raise InputError(
                f"{path} is neither a field of the scenario nor LABEL.PARAMETER of a listed "
                "scheduler; " + (f"did you mean '{owners[0]}.{path}'?" if owners else hint)
            )


def _filled(
    point: GridPoint,
    experiment: Experiment,
    base: Scenario,
    changes: Mapping[str, Any],
    made: dict[str, Scenario],
) -> GridPoint:
    """With its scenario and its scheduler. Points with the same scenario share it, in `made`."""
    label = point.place["policy"]
    of_scenario = {path: v for path, v in changes.items() if _owner(path, experiment) is None}
    own = {p.rpartition(".")[2]: v for p, v in changes.items() if _owner(p, experiment) == label}
    if (mark := repr((base.name, of_scenario))) not in made:
        scenario = base.override(of_scenario) if of_scenario else base
        check_scheduler_settings(scenario)
        if "tracking" in experiment.measures and scenario.grid is None:
            raise InputError(
                f"{base.name} has no feeder for `tracking`; add `grid: {{feeder: ieee33}}`"
            )
        made[mark] = scenario
    scheduler = None if label == BOUND else experiment.schedulers[label].with_parameters(**own)
    return point._replace(scenario=made[mark], scheduler=scheduler)


def _require_usable_levels(experiment: Experiment, points: list[GridPoint]) -> None:
    def marks(point: GridPoint) -> set[tuple[str, str]]:
        return {(name, repr(level)) for name, level in point.place.items()}

    usable = set().union(*(marks(point) for point in points if point.problem is None))
    invalid = [point for point in points if point.problem]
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
