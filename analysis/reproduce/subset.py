"""One experiment's results on one scenario, with the points of the plan behind them."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from analysis.experiments.measured import MeasuredRuns, with_shares
from analysis.experiments.measures import case_of
from analysis.experiments.plan import GridPoint
from analysis.experiments.results import Results
from analysis.shocks.measures import SCHEME
from lyapunov_qkd.errors import InputError, InputWarning, LqkdError
from lyapunov_qkd.scenario.trace import make_trace
from lyapunov_qkd.simulation.simulator import Run, simulate

if TYPE_CHECKING:
    from grid.tracking.results import Tracking

FIFO, PRIORITY, STATIC = BASELINES = "fifo", "priority", "static-quota"
METHODS = (*BASELINES, SCHEME)  # the paper's four; it calls the last one "ours"
WITH_AES, WITH_RESERVE = "priority-aes", "priority-reserve"
Side = Callable[[str], pd.Series]  # of a comparison: a metric's values, by seed


@dataclass(frozen=True, eq=False)
class Recording:
    """One seed slot by slot, by scheduler. `problem` says why runs or trackings are missing."""

    runs: Mapping[str, Run] = field(default_factory=dict)
    trackings: Mapping[str, "Tracking"] = field(default_factory=dict)
    problem: str = "no run was recorded"


@dataclass(frozen=True, eq=False)
class ResultSubset(MeasuredRuns):
    """The runs on one scenario, or some of them. `scenario` is that of the first of `points`."""

    points: Sequence[GridPoint] = field(repr=False)
    recording: Recording = field(default_factory=Recording, repr=False)
    prefix: str = ""  # of every metric, to read one class alone

    @classmethod
    def of(cls, results: Results, points: Sequence[GridPoint], name: str) -> "ResultSubset":
        own = [point for point in points if point.scenario and point.place["scenario"] == name]
        found, scenario = results.where({"scenario": name}), own[0].scenario
        assert scenario is not None
        subset = cls(name, scenario, own[0].seeds, replace(found, details={}), found.details, own)
        return subset.changed(lambda table: with_shares(table, scenario))

    @property
    def on_feeder(self) -> str:
        """For a caption, where the feeder has a name."""
        feeder = self.scenario.grid.feeder if self.scenario.grid else None
        return f" on {feeder}" if isinstance(feeder, str) else ""

    def levels(self, axis: str) -> list[Any]:
        if not (found := self.results.levels(axis)):
            raise InputError(f"{self.results.name}: no run succeeded at any level of {axis}")
        return found

    def at(self, levels: Mapping[str, Any]) -> "ResultSubset":
        found = replace(self.results, details=self.details).where(levels)
        points = [
            point
            for point in self.points
            if all(point.place.get(axis, level) == level for axis, level in levels.items())
        ]
        scenario = next((point.scenario for point in points if point.scenario), self.scenario)
        results = replace(found, details={})
        return ResultSubset(self.name, scenario, self.seeds, results, found.details, points)

    def along(self, axis: str) -> dict[Any, "ResultSubset"]:
        return {level: self.at({axis: level}) for level in self.levels(axis)}

    def causal(self) -> "ResultSubset":
        """Without the schedulers that look ahead."""
        labels = [label for label in self.policies if self.values(label, "causal").all()]
        return self.changed(lambda table: table[table["policy"].isin(labels)])

    def substituted(self, label: str, in_place_of: str) -> "ResultSubset":
        """With one scheduler's runs under the label of another, whose own are left out."""

        def relabelled(table: pd.DataFrame) -> pd.DataFrame:
            kept = table[table["policy"] != in_place_of]
            return kept.assign(policy=kept["policy"].mask(kept["policy"] == label, in_place_of))

        return self.changed(relabelled)

    def values(self, policy: str, metric: str) -> pd.Series:
        return self._values(policy, self.prefix + metric)

    @cached_property
    def _values(self) -> Callable[[str, str], pd.Series]:
        return cache(self.results.values)

    def of_class(self, name: str) -> "ResultSubset":
        return replace(self, prefix=f"classes.{name}.")

    def side(self, policy: str = SCHEME) -> Side:
        return partial(self.values, policy)

    def recorded(self, policy: str, seed: int) -> Run:
        """A run made again with every slot kept, which is quicker than storing them all."""
        point = self.at({"policy": policy}).points[0]
        assert point.scenario is not None and point.scheduler is not None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # given once already, by the experiment
            return simulate(make_trace(point.scenario, seed), point.scheduler, record=True)

    def record_first_seed(self) -> Recording:
        runs: dict[str, Run] = {}
        try:
            runs = {label: self.recorded(label, self.seeds[0]) for label in self.policies}
            trackings = {label: case_of(self.scenario).track(run) for label, run in runs.items()}
        except LqkdError as error:
            return Recording(runs, problem=str(error))
        return Recording(runs, trackings)
