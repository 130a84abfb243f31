"""From finished runs to tidy tables."""

import json
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from analysis.experiments.definition import Experiment
from analysis.experiments.identity import software
from analysis.experiments.jobs import Failure, Job, Record
from analysis.experiments.plan import Cell
from analysis.experiments.results import Results
from analysis.report.manifest import versions
from analysis.report.output import jsonable


def tabulate(
    experiment: Experiment,
    cells: Sequence[Cell],
    outcomes: Mapping[str, Record | Failure],
    reused: Collection[str],
) -> Results:
    """Rows follow the plan, so they do not depend on the order in which the runs finished."""
    axes = tuple(axis.name for axis in experiment.axes)
    places = pd.DataFrame(
        {
            name: _column([cell.place.get(name) for cell in cells])
            for name in ("scenario", *axes, "policy", "seed")
        }
    )
    found = [outcomes[c.job.key] if isinstance(c.job, Job) else c.job for c in cells]
    failed = {row: f for row, f in enumerate(found) if isinstance(f, Failure)}
    records = {row: r for row, r in enumerate(found) if not isinstance(r, Failure)}
    keys = [c.job.key for row, c in enumerate(cells) if isinstance(c.job, Job) and row in records]
    metrics = pd.DataFrame([record["metrics"] for record in records.values()], dtype=np.float64)
    parameters = [record["parameters"] for record in records.values()]
    names = dict.fromkeys(name for given in parameters for name in given)
    used = {f"parameters.{name}": _column([p.get(name) for p in parameters]) for name in names}
    reasons = pd.DataFrame([vars(f) for f in failed.values()], columns=["error", "traceback"])
    return Results(
        name=experiment.name,
        axes=axes,
        table=_beside(places, list(records), metrics, pd.DataFrame(used)),
        details=_details(places, records),
        failures=_beside(places, list(failed), reasons),
        about=_about(experiment, cells, records.values()),
        reused=sum(1 for key in keys if key in reused),
    )


def _column(values: list[Any]) -> pd.Series:
    """Numbers stay numbers. Anything mixed or nested becomes text, which every format holds."""
    kinds = {type(value) for value in values if value is not None}
    if kinds <= {int, float} or kinds in ({str}, {bool}):
        return pd.Series(values, dtype=None if kinds else np.float64)
    return pd.Series(
        [v if v is None or isinstance(v, str) else json.dumps(jsonable(v)) for v in values]
    )


def _beside(places: pd.DataFrame, rows: Any, *parts: pd.DataFrame) -> pd.DataFrame:
    """A metric that repeats an axis, such as a quota, is left out."""
    others = [part.drop(columns=places.columns, errors="ignore") for part in parts]
    return pd.concat([places.iloc[rows].reset_index(drop=True), *others], axis="columns")


def _details(places: pd.DataFrame, records: Mapping[int, Record]) -> dict[str, pd.DataFrame]:
    rows: dict[str, list[int]] = defaultdict(list)
    columns: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for row, record in records.items():
        for name, detail in record["details"].items():
            before = len(rows[name])
            rows[name] += [row] * len(next(iter(detail.values()), ()))
            for heading, values in detail.items():  # scenarios may differ in their classes
                column = columns[name][heading]
                column += [np.nan] * (before - len(column)) + values
    return {
        name: _beside(places, rows[name], _frame(columns[name], len(rows[name])))
        for name in sorted(rows)
    }


def _frame(columns: Mapping[str, list[Any]], length: int) -> pd.DataFrame:
    return pd.DataFrame({h: v + [np.nan] * (length - len(v)) for h, v in columns.items()})


def _about(
    experiment: Experiment, cells: Sequence[Cell], records: Collection[Record]
) -> dict[str, Any]:
    jobs = [cell.job for cell in cells if isinstance(cell.job, Job)]
    about = {
        "versions": versions(),
        "source_sha256": software()["source"],
        "scenarios": experiment.scenarios,
        "set": experiment.fixed,
        "vary": {
            axis.name: [{"level": level, "set": changes} for level, changes in axis.levels]
            for axis in experiment.axes
        },
        "policies": {
            label: {"name": scheduler.name, "given": vars(scheduler)}
            for label, scheduler in experiment.schedulers.items()
        },
        "measure": experiment.measures,
        "input_sha256": {path: sha for job in jobs for path, sha in job.setting.files.items()},
        "files_read": list(dict.fromkeys(read for job in jobs for read in job.setting.files_read)),
        "notes": list(dict.fromkeys(note for record in records for note in record["notes"])),
    }
    return dict(jsonable(about))
