"""One experiment's results on one scenario, with the shares that the paper reports."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from analysis.experiments.definition import BOUND
from analysis.experiments.measures import case_of
from analysis.experiments.plan import Point
from analysis.experiments.results import Results
from lyapunov_qkd.errors import InputError, InputWarning, LqkdError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulator import Run, simulate
from lyapunov_qkd.style import BOUND_COLOUR, colour_of
from lyapunov_qkd.trace import make_trace

if TYPE_CHECKING:
    from grid.tracking.results import Tracking

# The paper's four methods. It calls the last one "ours".
FIFO, PRIORITY, STATIC, SCHEME = METHODS = "fifo", "priority", "static-quota", "key-aware"
BASELINES = METHODS[:3]
P99, EFFICIENCY = "delay_served.p99_s", "keys.critical_per_kbit"
DISCARDS, TIMEOUTS, ACTIVE = "discard_percent", "timeout_percent", "active_drop_percent"
CRITICAL = "critical_delivered_percent"
RECOVERY = "resilience.recovery.time_s"


@dataclass(frozen=True, eq=False)
class Recording:
    """One seed slot by slot, by scheduler. `problem` says why runs or trackings are missing."""

    runs: Mapping[str, Run] = field(default_factory=dict)
    trackings: Mapping[str, "Tracking"] = field(default_factory=dict)
    problem: str = "no run was recorded"


@dataclass(frozen=True, eq=False)
class ResultSubset:
    """The runs on one scenario, or some of them. `points` are those of the plan behind them."""

    results: Results
    points: Sequence[Point]
    recording: Recording = field(default_factory=Recording, repr=False)

    @classmethod
    def of(cls, results: Results, points: Sequence[Point], scenario: str) -> "ResultSubset":
        subset = cls(results, [p for p in points if p.scenario]).at({"scenario": scenario})
        found, names = subset.results, subset.scenario.table.names
        details = {
            name: _with_shares(table, subset.scenario)
            if f"classes.{names[0]}.served" in table
            else table
            for name, table in found.details.items()
        }
        table = _with_shares(found.table, subset.scenario)
        return cls(replace(found, table=table, details=details), subset.points)

    @property
    def scenario(self) -> Scenario:
        assert self.points[0].scenario is not None
        return self.points[0].scenario

    @property
    def name(self) -> str:
        return str(self.points[0].place["scenario"])

    @property
    def policies(self) -> list[str]:
        return [label for label in self.results.levels("policy") if label != BOUND]

    @property
    def has_bound(self) -> bool:
        return BOUND in self.results.levels("policy")

    @property
    def seeds(self) -> tuple[int, ...]:
        return self.points[0].seeds

    @property
    def critical_classes(self) -> list[str]:
        return [c.name for c in self.scenario.classes if c.critical]

    def levels(self, axis: str) -> list[Any]:
        return self.results.levels(axis)

    def at(self, levels: Mapping[str, Any]) -> "ResultSubset":
        points = [
            point
            for point in self.points
            if all(point.place.get(axis, level) == level for axis, level in levels.items())
        ]
        return ResultSubset(self.results.where(levels), points)

    def detail(self, name: str) -> pd.DataFrame:
        if name not in self.results.details:
            raise InputError(f"{self.results.name} has no table of {name}; see its `measure:`")
        return self.results.details[name]

    def within(self, detail: str, column: str, level: Any) -> "ResultSubset":
        """A part of each run, such as one regime, in place of the whole."""
        table = self.detail(detail)
        part = replace(self.results, table=table[table[column] == level], details={})
        return ResultSubset(part, self.points)

    def regime(self, regime: str) -> "ResultSubset":
        return self.within("regimes", "regime", regime)

    def values(self, policy: str, metric: str) -> pd.Series:
        """By seed."""
        return self.results.values(policy, metric)

    def point(self, policy: str) -> Point:
        return self.at({"policy": policy}).points[0]

    def recorded(self, policy: str, seed: int) -> Run:
        """A run made again with every slot kept, which is quicker than storing them all."""
        point = self.point(policy)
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


def colour(label: str) -> str:
    return BOUND_COLOUR if label == BOUND else colour_of(label)


def _with_shares(table: pd.DataFrame, scenario: Scenario) -> pd.DataFrame:
    """Shares are of the messages whose fate is settled."""

    def total(*counts: str, critical_only: bool = False) -> pd.Series:
        classes = [c.name for c in scenario.classes if c.critical or not critical_only]
        columns = [f"classes.{name}.{count}" for name in classes for count in counts]
        return table.reindex(columns=columns).sum(axis="columns", min_count=1)

    settled = total("served", "discarded")
    critical = total("served", "discarded", critical_only=True)
    shares = {
        DISCARDS: 100 * total("discarded") / settled,
        TIMEOUTS: 100 * total("expired") / settled,
        ACTIVE: 100 * total("dropped", "refused") / settled,
        CRITICAL: 100 * total("served", critical_only=True) / critical,
        "aes_percent": 100 * total("served_aes") / total("served"),
    }
    for name in scenario.table.names:
        delivered = table.get(f"classes.{name}.delivered_share", float("nan"))
        shares[f"classes.{name}.{DISCARDS}"] = 100 * (1 - delivered)
    return pd.concat([table, pd.DataFrame(shares)], axis="columns")
