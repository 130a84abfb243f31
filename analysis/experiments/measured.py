"""The results on one scenario, from an experiment or a study, with the shares that reports give."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from analysis.experiments.definition import BOUND
from analysis.experiments.records import RunRows
from analysis.experiments.results import Results, shown_place
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.tables import Percent, Table
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, share_of
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import REGIMES
from lyapunov_qkd.simulation.paired import basis_of

P99, EFFICIENCY = "delay_served.p99_s", "keys.critical_per_kbit"
DISCARDS, TIMEOUTS, ACTIVE = "discard_percent", "timeout_percent", "active_drop_percent"
CRITICAL, CRITICAL_LOST = "critical_delivered_percent", "critical_discard_percent"
AES = "aes_percent"
CRITICAL_REFUSED, PAPER_COST = "critical_refused_percent", "paper_cost"
RECOVERY = "resilience.recovery.time_s"
HEADINGS = {
    "cost": "cost J per slot",
    P99: "P99 delay of served (s)",
    DISCARDS: "discarded (%)",
    EFFICIENCY: "critical messages per kbit",
    CRITICAL: "critical delivered (%)",
    CRITICAL_LOST: "critical discarded (%)",
    AES: "sent with AES (%)",
    RECOVERY: "recovery (s)",
}
IDLE_SHARE = 0.001  # of the slots of the median run


def headed(*metrics: str) -> dict[str, str]:
    return {metric: HEADINGS[metric] for metric in metrics}


@dataclass(frozen=True, eq=False)
class MeasuredRuns:
    """`results` pairs and estimates. The long `details` are kept apart, being filtered seldom."""

    name: str
    scenario: Scenario
    seeds: tuple[int, ...]
    results: Results
    details: Mapping[str, pd.DataFrame] = field(repr=False)

    @property
    def basis(self) -> str:
        return f"{self.name}; {basis_of(self.seeds)}"

    @property
    def policies(self) -> list[str]:
        return [label for label in self.results.levels("policy") if label != BOUND]

    @property
    def bounded_policies(self) -> list[str]:
        """Those without unbounded key, to which the hindsight bound applies."""
        return [label for label in self.policies if not self.values(label, "unbounded_key").any()]

    @property
    def has_bound(self) -> bool:
        return BOUND in self.results.levels("policy")

    @property
    def critical_classes(self) -> list[str]:
        return [c.name for c in self.scenario.classes if c.critical]

    def values(self, policy: str, metric: str) -> pd.Series:
        """By seed."""
        return self.results.values(policy, metric)

    def quota_share(self, policy: str) -> Percent:
        met = self.values(policy, "quotas_met")
        return Percent(share_of(met.sum(), len(met)))

    def detail(self, name: str) -> pd.DataFrame:
        if name not in self.details:
            raise InputError(f"{self.results.name} has no table of {name}; see its `measure:`")
        return self.details[name]

    def changed(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Self:
        """With the same change made to every table."""
        results = replace(self.results, table=change(self.results.table))
        details = {name: change(table) for name, table in self.details.items()}
        return replace(self, results=results, details=details)

    def within(self, detail: str, column: str, level: Any) -> Self:
        """A part of each run, such as one regime, in place of the whole."""
        table = self.detail(detail)
        part = replace(self.results, table=table[table[column] == level])
        return replace(self, results=part, details={})

    def regime(self, regime: str) -> Self:
        return self.within("regimes", "regime", regime)

    def by_regime(self) -> dict[str, Self]:
        """Each regime that occurs."""
        occurring = set(self.detail("regimes")["regime"])
        return {regime: self.regime(regime) for regime in REGIMES if regime in occurring}

    def activity(self, policy: str, *mechanisms: str) -> pd.Series | None:
        """By seed, the share of slots in which the busiest of these acted; None if not measured."""
        columns = [f"slots_acted.{mechanism}" for mechanism in mechanisms]
        if not set(columns) <= set(self.results.table.columns):
            return None
        slots = pd.concat([self.values(policy, c) for c in columns], axis="columns").max(axis=1)
        return None if slots.isna().all() else slots / self.values(policy, "slots")

    @property
    def critical_delays_s(self) -> FloatArray:
        """0, one slot, ... to just past the longest critical deadline."""
        table = self.scenario.table
        return np.arange(table.horizon[table.critical].max(initial=0) + 3) * self.scenario.slot_s

    def critical_ccdf(self, policy: str, delays_s: FloatArray) -> pd.DataFrame:
        """P(delay > d) of the critical classes, by seed and d. A lost message waits for ever."""
        self.values(policy, "cost")  # says so if that scheduler was not run
        table = self.detail("delays")
        own = table[(table["policy"] == policy) & table["class"].isin(self.critical_classes)]
        tails = {}
        for seed, rows in own.sort_values("delay_s").groupby("seed"):
            sent = np.append(0, rows["messages"].cumsum())
            later = sent[-1] - sent[np.searchsorted(rows["delay_s"], delays_s + 1e-9)]
            tails[seed] = later / sent[-1]
        return pd.DataFrame.from_dict(tails, orient="index", columns=delays_s)

    def rows(self, headings: Mapping[str, str]) -> list[dict[str, Any]]:
        """These metrics at each point of the grid, less the points where none is defined."""
        return [
            shown_place({axis: place[axis] for axis in self.results.axes})
            | {"scheduler": place["policy"]}
            | {headings[metric]: _cell(metric, e) for metric, e in found.items()}
            for place, found in self.results.estimates(*headings)
            if any(e.runs for e in found.values())
        ]

    def table(
        self, name: str, what: str, headings: Mapping[str, str], folded: bool = False
    ) -> Table:
        return Table(name, f"{what} ({self.basis}).", self.rows(headings), folded)


def _cell(metric: str, found: Estimate) -> Estimate | Percent | None:
    if not found.runs:
        return None
    return Percent(found) if metric.endswith(("_share", "_depth")) else found


def measured(
    scenario: Scenario, seeds: tuple[int, ...], runs: Mapping[str, Sequence[RunRows]]
) -> MeasuredRuns:
    """From what `paired_runs` returns."""
    rows: dict[str, list[dict[str, Any]]] = {"runs": []}
    for policy, own in runs.items():
        for seed, (metrics, details) in zip(seeds, own, strict=True):
            place = {"scenario": scenario.name, "policy": policy, "seed": seed}
            for name, part in ({"runs": [metrics]} | details).items():
                rows.setdefault(name, []).extend(place | row for row in part)
    tables = {
        name: with_shares(pd.DataFrame(part), scenario) for name, part in rows.items() if part
    }
    table = tables.pop("runs")
    results = Results(scenario.name, (), table, {}, failures=table.iloc[:0, :3], about={})
    return MeasuredRuns(scenario.name, scenario, seeds, results, tables)


def idle_share(*activities: pd.Series | None) -> float | None:
    """The greatest median of these `MeasuredRuns.activity`s, if each was measured and is idle."""
    shares = [float(activity.median()) for activity in activities if activity is not None]
    return max(shares) if len(shares) == len(activities) and max(shares) < IDLE_SHARE else None


def with_shares(table: pd.DataFrame, scenario: Scenario) -> pd.DataFrame:
    """A table of metrics gains its shares, which are of the messages whose fate is settled."""
    if "cost" not in table:
        return table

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
        CRITICAL_LOST: 100 * total("discarded", critical_only=True) / critical,
        CRITICAL_REFUSED: 100 * total("refused", critical_only=True) / critical,
        PAPER_COST: table["cost"] - table.get("aes_cost", float("nan")),
        AES: 100 * total("served_aes") / total("served"),
    }
    for name in scenario.table.names:
        delivered = table.get(f"classes.{name}.delivered_share", float("nan"))
        shares[f"classes.{name}.{DISCARDS}"] = 100 * (1 - delivered)
    return pd.concat([table, pd.DataFrame(shares)], axis="columns")
