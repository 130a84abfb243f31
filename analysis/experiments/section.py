"""An experiment's results in words and tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from analysis.experiments.results import Results
from analysis.report.content import Section

_MOST_FAILURES = 5


def experiment_section(results: Results, out: Path) -> Section:
    headline = (
        f"{len(results.table):,} runs ({results.reused:,} reused) are in {out / 'runs.csv'} and "
        f"runs.parquet. Means and intervals are in {out / 'summary.csv'}."
    )
    caveats = ["The means leave out the cells that failed."] if len(results.failures) else []
    return Section(
        results.name, headline, [results.overview()] if len(results.table) else [], caveats
    )


def summary_document(results: Results, out: Path) -> dict[str, Any]:
    """The same for a program."""
    return {
        "folder": out,
        "runs": len(results.table),
        "reused": results.reused,
        "failed": len(results.failures),
        "points": [place | found for place, found in results.estimates()],
        "failures": results.failures.drop(columns="traceback").to_dict("records"),
    }


def failure_message(experiments: Sequence[Results], listed_in: str) -> str | None:
    """Names the first failed cell of each cause. None if no cell failed."""
    lines = [
        f"  {results.name}: "
        + ", ".join(f"{k} = {row[k]}" for k in [*results.place_columns, "seed"] if pd.notna(row[k]))
        + f": {(row['error'].splitlines() or [''])[0]}"
        for results in experiments
        for row in results.failures.drop_duplicates("error").to_dict("records")
    ]
    if not lines:
        return None
    failed = sum(len(results.failures) for results in experiments)
    cells = failed + sum(len(results.table) for results in experiments)
    opening = f"{failed:,} of {cells:,} cells failed and are listed in {listed_in}."
    return "\n".join([f"{opening} All others were kept.", *lines[:_MOST_FAILURES]])
