"""From finished runs to tidy tables."""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from analysis.experiments.definition import Experiment
from analysis.experiments.identity import software
from analysis.experiments.plan import Cell
from analysis.experiments.results import Results
from analysis.experiments.store import Record
from analysis.experiments.work import Failure, Job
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
    places = _frame([cell.place for cell in cells], ["scenario", *axes, "policy", "seed"])

    def placed(rows: Collection[int], *parts: pd.DataFrame) -> pd.DataFrame:
        """A metric that repeats an axis, such as a quota, is left out."""
        others = [part.drop(columns=places.columns, errors="ignore") for part in parts]
        return pd.concat([places.iloc[[*rows]].reset_index(drop=True), *others], axis="columns")

    def detail(name: str) -> pd.DataFrame:
        lines = [(row, line) for row, r in records.items() for line in r["details"].get(name, ())]
        return placed([row for row, _ in lines], pd.DataFrame([line for _, line in lines]))

    jobs = [cell.job for cell in cells if isinstance(cell.job, Job)]
    found = [outcomes[job.key] if isinstance(job, Job) else job for _, job in cells]
    failed = {row: vars(f) for row, f in enumerate(found) if isinstance(f, Failure)}
    records = {row: r for row, r in enumerate(found) if not isinstance(r, Failure)}
    metrics = pd.DataFrame([record["metrics"] for record in records.values()], dtype=np.float64)
    given = [record["parameters"] for record in records.values()]
    parameters = _frame(given, dict.fromkeys(name for own in given for name in own))
    details = sorted({name for record in records.values() for name in record["details"]})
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
        "caveats": list(dict.fromkeys(text for job in jobs for text in job.setting.caveats)),
        "notes": list(dict.fromkeys(note for r in records.values() for note in r["notes"])),
    }
    return Results(
        name=experiment.name,
        axes=axes,
        table=placed(records, metrics, parameters.add_prefix("parameters.")),
        details={name: detail(name) for name in details},
        failures=placed(failed, pd.DataFrame([*failed.values()], columns=["error", "traceback"])),
        about=jsonable(about),
        reused=sum(job.key in reused for job in jobs),
    )


def _frame(rows: Sequence[Mapping[str, Any]], columns: Collection[str]) -> pd.DataFrame:
    return pd.DataFrame({name: _column([row.get(name) for row in rows]) for name in columns})


def _column(values: list[Any]) -> pd.Series:
    """Numbers stay numbers. Anything mixed or nested becomes text, which every format holds."""
    kinds = {type(value) for value in values if value is not None}
    if kinds <= {int, float} or kinds in ({str}, {bool}):
        return pd.Series(values, dtype=None if kinds else np.float64)
    return pd.Series(
        [v if v is None or isinstance(v, str) else json.dumps(jsonable(v)) for v in values]
    )
