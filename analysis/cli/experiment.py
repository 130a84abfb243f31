"""`lqkd experiment`"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from analysis.cli.common import POLICY_HELP, JsonOption, print_json, say, tell
from lyapunov_qkd.errors import LqkdError

if TYPE_CHECKING:
    from analysis.experiments.results import Results
    from lyapunov_qkd.tables import Table

WorkersOption = Annotated[
    int | None,
    typer.Option(min=1, max=1024, metavar="N", help="Local processes.", show_default="all cores"),
]
ClusterOption = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler, as in tcp://HOST:8786."),
]
QuickOption = Annotated[bool, typer.Option("--quick", help="A small version, for trying it out.")]
_MOST_ROWS = 60
_MOST_FAILURES = 5


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An experiment, in YAML.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The result folder. Runs stored there are reused.")
    ],
    policies: Annotated[
        list[str] | None, typer.Option("--policy", help=f"{POLICY_HELP} Adds to the file's.")
    ] = None,
    workers: WorkersOption = None,
    cluster: ClusterOption = None,
    quick: QuickOption = False,
    as_json: JsonOption = False,
) -> None:
    """Run a grid over scenario and scheduler fields, and write one tidy table.

    A scheduler that the file names as FILE.py:CLASS is imported, which runs that Python file.
    """
    from analysis.experiments import load_experiment, run_experiment

    experiment = load_experiment(file, quick=quick).with_policies(*policies or ())
    with resumable(out):
        results = run_experiment(experiment, out, workers=workers, cluster=cluster)
    runs = len(results.table)
    if as_json:
        summary = [place | found for place, found in results.estimates()]
        counts = {"runs": runs, "reused": results.reused, "failed": len(results.failures)}
        failures = results.failures.drop(columns="traceback").to_dict("records")
        print_json({"folder": out, **counts, "points": summary, "failures": failures})
    else:
        say(
            *_summary(results),
            f"{runs:,} runs ({results.reused:,} reused) are in {out / 'runs.csv'} and "
            f"runs.parquet. Means and intervals are in {out / 'summary.csv'}.",
        )
    require_no_failures([results], str(out / "failures.csv"))


@contextmanager
def resumable(out: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        tell(f"\nStopped. Finished runs are kept in {out}; repeat the command to resume.")
        raise


def require_no_failures(experiments: Sequence["Results"], listed_in: str) -> None:
    """After the results are written, name the first failed cell of each cause and exit with 1."""
    import pandas as pd

    lines = [
        f"  {results.name}: "
        + ", ".join(f"{k} = {row[k]}" for k in [*results.place_columns, "seed"] if pd.notna(row[k]))
        + f": {(row['error'].splitlines() or [''])[0]}"
        for results in experiments
        for row in results.failures.drop_duplicates("error").to_dict("records")
    ]
    if lines:
        failed = sum(len(results.failures) for results in experiments)
        cells = failed + sum(len(results.table) for results in experiments)
        opening = f"{failed:,} of {cells:,} cells failed and are listed in {listed_in}."
        raise LqkdError("\n".join([f"{opening} All others were kept.", *lines[:_MOST_FAILURES]]))


def _summary(results: "Results") -> list["Table"]:
    import pandas as pd

    from lyapunov_qkd.tables import Percent, Table

    shown = [metric for metric in ("cost", "delivered_share") if metric in results.table]
    rows = []
    for place, found in results.estimates(*shown):
        row = {name: None if pd.isna(level) else level for name, level in place.items()}
        row["cost J"] = found["cost"]
        if (delivered := found.get("delivered_share")) and delivered.runs:
            row["delivered"] = Percent(delivered)
        rows.append(row)
    caption = f"{results.name}: mean ± 95% interval over seeds"
    return [Table("summary", caption, rows)] if 0 < len(rows) <= _MOST_ROWS else []
