"""One experiment's results on one scenario, with the shares that the paper reports."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from analysis.experiments.definition import BOUND
from analysis.experiments.measures import case_of
from analysis.experiments.plan import Point
from analysis.experiments.results import Results
from lyapunov_qkd.display.style import BOUND_COLOUR, colour_of
from lyapunov_qkd.errors import InputError, InputWarning, LqkdError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import make_trace
from lyapunov_qkd.simulation.simulator import Run, simulate

if TYPE_CHECKING:
    from grid.tracking.results import Tracking

# The paper's four methods. It calls the last one "ours".
FIFO, PRIORITY, STATIC, SCHEME = METHODS = "fifo", "priority", "static-quota", "key-aware"
BASELINES = METHODS[:3]
WITH_AES, WITH_RESERVE = "priority-aes", "priority-reserve"
P99, EFFICIENCY = "delay_served.p99_s", "keys.critical_per_kbit"
DISCARDS, TIMEOUTS, ACTIVE = "discard_percent", "timeout_percent", "active_drop_percent"
CRITICAL = "critical_delivered_percent"
CRITICAL_REFUSED, PAPER_COST = "critical_refused_percent", "paper_cost"
RECOVERY = "resilience.recovery.time_s"


class Tail(NamedTuple):
    """By seed: the P99 delay of the served messages, and the share that it leaves out."""

    p99_s: pd.Series
    lost_percent: pd.Series


@dataclass(frozen=True, eq=False)
class Recording:
    """One seed slot by slot, by scheduler. `problem` says why runs or trackings are missing."""

    runs: Mapping[str, Run] = field(default_factory=dict)
    trackings: Mapping[str, "Tracking"] = field(default_factory=dict)
    problem: str = "no run was recorded"


@dataclass(frozen=True, eq=False)
class ResultSubset:
    """The runs on one scenario, or some of them. `points` are those of the plan behind them.

    The long `details` are kept apart from `results`, which is filtered far more often.
    """

    results: Results
    points: Sequence[Point]
    recording: Recording = field(default_factory=Recording, repr=False)
    details: Mapping[str, pd.DataFrame] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, results: Results, points: Sequence[Point], scenario: str) -> "ResultSubset":
        subset = cls(replace(results, details={}), [p for p in points if p.scenario]).at(
            {"scenario": scenario}
        )
        found, names = results.where({"scenario": scenario}), subset.scenario.table.names
        details = {
            name: _with_shares(table, subset.scenario)
            if f"classes.{names[0]}.served" in table
            else table
            for name, table in found.details.items()
        }
        table = _with_shares(found.table, subset.scenario)
        return cls(replace(subset.results, table=table), subset.points, details=details)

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
    def causal_policies(self) -> list[str]:
        return [label for label in self.policies if self.values(label, "causal").all()]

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
        if not (found := self.results.levels(axis)):
            raise InputError(f"{self.results.name}: no run succeeded at any level of {axis}")
        return found

    def at(self, levels: Mapping[str, Any]) -> "ResultSubset":
        points = [
            point
            for point in self.points
            if all(point.place.get(axis, level) == level for axis, level in levels.items())
        ]
        found = replace(self.results, details=self.details).where(levels)
        return ResultSubset(replace(found, details={}), points, details=found.details)

    def substituted(self, label: str, in_place_of: str) -> "ResultSubset":
        """With one scheduler's runs under the label of another, whose own are left out."""

        def changed(table: pd.DataFrame) -> pd.DataFrame:
            kept = table[table["policy"] != in_place_of]
            return kept.assign(policy=kept["policy"].mask(kept["policy"] == label, in_place_of))

        details = {name: changed(table) for name, table in self.details.items()}
        results = replace(self.results, table=changed(self.results.table))
        return ResultSubset(results, self.points, details=details)

    def detail(self, name: str) -> pd.DataFrame:
        if name not in self.details:
            raise InputError(f"{self.results.name} has no table of {name}; see its `measure:`")
        return self.details[name]

    def within(self, detail: str, column: str, level: Any) -> "ResultSubset":
        """A part of each run, such as one regime, in place of the whole."""
        table = self.detail(detail)
        part = replace(self.results, table=table[table[column] == level])
        return ResultSubset(part, self.points)

    def regime(self, regime: str) -> "ResultSubset":
        return self.within("regimes", "regime", regime)

    def values(self, policy: str, metric: str) -> pd.Series:
        """By seed."""
        return self.results.values(policy, metric)

    def tail(self, policy: str, prefix: str = "") -> Tail:
        """Of all classes together, or of the one that a `prefix` such as `classes.Prot.` names."""
        return Tail(self.values(policy, prefix + P99), self.values(policy, prefix + DISCARDS))

    def activity(self, policy: str, *mechanisms: str) -> pd.Series | None:
        """By seed, the share of slots in which the busiest of these acted; None if not measured."""
        columns = [f"slots_acted.{mechanism}" for mechanism in mechanisms]
        if not set(columns) <= set(self.results.table.columns):
            return None
        slots = pd.concat([self.values(policy, c) for c in columns], axis="columns").max(axis=1)
        return None if slots.isna().all() else slots / self.values(policy, "slots")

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
        CRITICAL_REFUSED: 100 * total("refused", critical_only=True) / critical,
        PAPER_COST: table["cost"] - table.get("aes_cost", float("nan")),
        "aes_percent": 100 * total("served_aes") / total("served"),
    }
    for name in scenario.table.names:
        delivered = table.get(f"classes.{name}.delivered_share", float("nan"))
        shares[f"classes.{name}.{DISCARDS}"] = 100 * (1 - delivered)
    return pd.concat([table, pd.DataFrame(shares)], axis="columns")
