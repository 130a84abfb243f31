"""An experiment's results: one row per run, with means and intervals on request."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from lyapunov_qkd.display.tables import Percent, Table, Tabulated
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, estimate, paired_difference
from lyapunov_qkd.scenario.messages import suggest

_MOST_ROWS_SHOWN = 60


@dataclass(frozen=True, eq=False)
class Results(Tabulated):
    """An experiment's results: one row for each run, with means and 95% intervals on request.

    Every table starts with the columns `scenario`, one for each axis, `policy` and `seed`.

    Attributes
    ----------
    name : str
        The experiment's name.
    axes : tuple of str
        The names of the fields that were varied.
    table : pandas.DataFrame
        The runs, with the metrics of `lyapunov_qkd.Metrics.scalars` and the parameters in force.
    details : mapping of str to pandas.DataFrame
        The longer tables that ``measure:`` asks for.
    failures : pandas.DataFrame
        The cells that have no row, each with its error.
    about : mapping
        What the runs rest on: the resolved scenarios, the versions, and the input files' hashes.
    reused : int
        How many rows came from stored runs.

    See Also
    --------
    run_experiment, load_results
    """

    name: str
    axes: tuple[str, ...]
    table: pd.DataFrame = field(repr=False)
    details: Mapping[str, pd.DataFrame] = field(repr=False)
    failures: pd.DataFrame = field(repr=False)
    about: Mapping[str, Any] = field(repr=False)
    reused: int = 0

    @property
    def place_columns(self) -> list[str]:
        """The columns that, with the seed, identify a run."""
        return ["scenario", *self.axes, "policy"]

    def levels(self, column: str) -> list[Any]:
        """The values that a column takes, in the experiment's order."""
        return list(self._column(column).dropna().drop_duplicates().tolist())

    def where(self, levels: Mapping[str, Any]) -> "Results":
        """The runs at these levels, with those of schedulers that an axis does not apply to."""
        for column, level in levels.items():
            if level not in (known := self.levels(column)):
                hint = suggest(str(level), map(str, known))
                raise InputError(f"{self.name}: no run has {column} = {level!r}; {hint}")

        def chosen(table: pd.DataFrame) -> pd.DataFrame:
            for column, level in levels.items():
                table = table[(table[column] == level) | table[column].isna()]
            return table

        details = {name: chosen(table) for name, table in self.details.items()}
        return replace(
            self, table=chosen(self.table), details=details, failures=chosen(self.failures)
        )

    def values(self, policy: str, metric: str = "cost") -> pd.Series:
        """One scheduler's metric by seed, once `where` has fixed every axis."""
        table = self.where({"policy": policy}).table
        for column in self.place_columns:
            if table[column].nunique() > 1:
                raise InputError(
                    f"{self.name}: {policy} ran at several levels of {column}; "
                    f"choose one with .where({{{column!r}: ...}})"
                )
        return self._column(metric)[table.index].set_axis(table["seed"])

    def estimate(self, policy: str, metric: str = "cost") -> Estimate:
        """The mean of `values` over the seeds, with its 95% interval."""
        return estimate(self.values(policy, metric))

    def difference(self, policy: str, other: str, metric: str = "cost") -> Estimate:
        """`policy` less `other`, paired on the seeds that both have."""
        first, second = self.values(policy, metric).align(self.values(other, metric), join="inner")
        return paired_difference(first, second)

    def summary(self, *metrics: str) -> pd.DataFrame:
        """For each point of the grid, the mean of each metric over seeds and its 95% interval."""
        rows = [place | found for place, found in self.estimates(*metrics)]
        return Table("summary", "", rows).frame()

    def estimates(self, *metrics: str) -> list[tuple[dict[str, Any], dict[str, Estimate]]]:
        """Each point's place, with its number of `seeds`, and its estimates."""
        if self.table.empty:
            return []
        columns = {metric: self._column(metric).to_numpy() for metric in metrics or ("cost",)}
        groups = self.table.groupby(self.place_columns, dropna=False, sort=False).ngroup()
        places = self.table[self.place_columns]
        return [
            (
                places.iloc[rows[0]].to_dict() | {"seeds": len(rows)},
                {metric: estimate(values[rows]) for metric, values in columns.items()},
            )
            for rows in groups.groupby(groups.to_numpy()).indices.values()
        ]

    def overview(self) -> Table:
        """The mean cost, and the share delivered, at each point of the grid."""
        points = self.estimates(*(m for m in ("cost", "delivered_share") if m in self.table))
        rows = []
        for place, found in points[:_MOST_ROWS_SHOWN]:
            row = shown_place(place) | {"cost": found["cost"]}
            if (delivered := found.get("delivered_share")) and delivered.runs:
                row["delivered"] = Percent(delivered)
            rows.append(row)
        caption = f"{self.name}: mean ± 95% interval over seeds."
        if len(rows) < len(points):
            caption += f" The first {len(rows)} of {len(points):,} points; the summary has all."
        if len(self.failures):
            caption += f" {len(self.failures)} cells failed."
        return Table("summary", caption, rows)

    def _column(self, name: str) -> pd.Series:
        if name not in self.table:
            hint = suggest(name, self.table.columns)
            raise InputError(f"{self.name}: no column is named {name!r}; {hint}")
        return self.table[name]


def shown_place(place: Mapping[str, Any]) -> dict[str, Any]:
    """A point's cells in a `Table`: blank where an axis does not apply to its scheduler."""
    return {name: None if pd.isna(level) else level for name, level in place.items()}
