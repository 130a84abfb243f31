"""The result folder: JSON, CSV and Parquet, so loading one never runs code."""

import json
import os
import re
from pathlib import Path

import pandas as pd

from analysis.experiments.results import Results
from analysis.experiments.store import STORE_FOLDER
from analysis.report.output import to_json, write_csv, write_text, writing
from lyapunov_qkd.errors import InputError

RESULTS_FORMAT = 1
_INDEX = "results.json"
RESULT_FILES = (_INDEX, "runs.csv", "runs.parquet", "summary.csv", "failures.csv")
SUMMARISED = ("cost", "delivered_share", "quotas_met", "backlog", "keys.critical_per_kbit")


def write_results(results: Results, folder: Path) -> None:
    """Fill `folder` (see `output_folder`)."""
    tables = {"runs": results.table, "failures": results.failures}
    for name, table in (tables | {f"details/{k}": v for k, v in results.details.items()}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with writing(folder / f"{name}.parquet") as path:
            table.to_parquet(path, index=False)
        write_csv(table, folder / f"{name}.csv")
    known = [metric for metric in SUMMARISED if metric in results.table]
    write_csv(results.summary(*known), folder / "summary.csv")
    index = {"format": RESULTS_FORMAT, "name": results.name, "axes": results.axes}
    counts = {"details": list(results.details), "runs": len(results.table)}
    write_text(folder / _INDEX, to_json(index | counts | dict(results.about)))


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read the results that ``lqkd experiment`` or `run_experiment` wrote. It runs no code.

    Parameters
    ----------
    folder : str or Path
        The experiment's result folder.

    Returns
    -------
    Results
        One row for each run.

    Examples
    --------
    >>> from analysis import load_results, run_experiment
    >>> grid = {"scenario": "tiny", "set": {"duration_s": 60}, "policies": ["dpp"], "seeds": 3}
    >>> _ = run_experiment(grid, "out", workers=1)
    >>> load_results("out").levels("seed")
    [0, 1, 2]
    """
    folder = Path(folder).expanduser()
    if not (folder / _INDEX).is_file():
        inner = sorted(path.parent for path in folder.glob(f"results/*/{_INDEX}"))
        if inner:
            raise InputError(f"{folder} holds several experiments; name one, such as {inner[0]}")
        if (folder / STORE_FOLDER).is_dir():
            raise InputError(f"{folder}: the experiment did not finish; run it again to resume")
        raise InputError(f"{folder} has no {_INDEX}; give the --out folder of an experiment")
    try:
        about = json.loads((folder / _INDEX).read_bytes())
        if (found := about.pop("format")) != RESULTS_FORMAT:
            raise InputError(
                f"{folder} has format {found!r} and this release reads format {RESULTS_FORMAT}; "
                "upgrade lyapunov-qkd to read a later one"
            )
        name, axes, runs = about.pop("name"), tuple(about.pop("axes")), about.pop("runs")
        details = [n for n in about.pop("details") if re.fullmatch(r"\w+", n)]
        table = pd.read_parquet(folder / "runs.parquet")
        if len(table) != runs:
            raise ValueError(f"runs.parquet has {len(table)} rows, not {runs}")
        return Results(
            name=name,
            axes=axes,
            table=table,
            details={n: pd.read_parquet(folder / "details" / f"{n}.parquet") for n in details},
            failures=pd.read_parquet(folder / "failures.parquet"),
            about=about,
        )
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{folder}: the results are damaged ({type(error).__name__}: {error}). Remove the "
            "damaged file and run the experiment again; its stored runs will be reused"
        ) from error
