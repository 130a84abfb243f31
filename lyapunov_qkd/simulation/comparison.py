"""Several schedulers on the same traces, over several seeds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

from lyapunov_qkd.display.tables import Table
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulation.paired import (
    PairedResults,
    Policies,
    Scalars,
    Seeds,
    labelled,
    paired_runs,
    seed_list,
)
from lyapunov_qkd.simulation.simulator import Run, simulate


@dataclass(frozen=True)
class Comparison(PairedResults):
    """Runs of several schedulers on the same traces.

    ``estimate(label, metric)`` gives a mean with its 95% interval, ``difference(label, other,
    metric)`` a difference paired by seed, and ``table()`` one row for each run. A metric has a
    dotted name from `Metrics.scalars`, and is the cost if left out.

    Attributes
    ----------
    scenario : Scenario
        The scenario that was run.
    seeds : tuple of int
        The seed of each trace.
    runs : mapping of str to tuple of Run
        For each scheduler's label, one run for each seed.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> found = lq.compare("tiny", ["priority", "dpp"], seeds=5)
    >>> found.difference("dpp", "priority").high < 0
    True
    """

    headline_metrics = "cost", "delivered_share", "quotas_met", "backlog", "keys.critical_per_kbit"

    scenario: Scenario
    seeds: tuple[int, ...]
    runs: Mapping[str, tuple[Run, ...]]

    def __repr__(self) -> str:
        costs = ", ".join(
            f"{self.marked(label)} {self.estimate(label)}" for label in self.ranking()
        )
        return f"<Comparison on {self.scenario.name}, {len(self.seeds)} seeds; cost: {costs}>"

    @cached_property
    def scalars(self) -> Scalars:  # type: ignore[override]
        """By label and seed, each run's `Metrics.scalars`."""
        return {label: [run.scalars() for run in runs] for label, runs in self.runs.items()}

    def quota_share(self, label: str) -> Estimate:
        """The share of runs that meet every quota, with its exact interval."""
        return self.share(label, "quotas_met")

    def misses_quotas(self, label: str) -> bool:
        """Whether the scheduler misses a quota on most runs."""
        return self.quota_share(label).mean < 0.5

    def marked(self, label: str) -> str:
        """The label, with whatever makes its cost no fair match for the others'."""
        if self.runs[label][0].unbounded_key:
            return f"{label} (unbounded key)"
        return f"{label} (misses quotas)" if self.misses_quotas(label) else label

    def ranking(self) -> list[str]:
        """The labels by mean cost, lowest first. Those that miss a quota on most runs come last,
        since ignoring a quota is a way to cut the cost."""
        return sorted(self.runs, key=lambda k: (self.misses_quotas(k), self.values(k).mean()))

    def overview(self) -> Table:
        table = super().overview()
        rows = {
            label: {**row, "scheduler": self.marked(label), "quotas_met": self.quota_share(label)}
            for label, row in zip(self.runs, table.rows, strict=True)
        }
        return replace(table, rows=[rows[label] for label in self.ranking()])


def compare(
    scenario: ScenarioLike,
    policies: Policies,
    seeds: Seeds = None,
    *,
    record: bool = False,
) -> Comparison:
    """Run several schedulers on the same traces, one trace for each seed.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    policies : list or dict
        Schedulers, each in any form that `get_scheduler` takes. A dict gives them labels.
    seeds : int or iterable of int, optional
        A count N, which means seeds 0 to N - 1, or the seeds themselves. By default the scenario's
        count.
    record : bool, default False
        Whether each run keeps every slot in its `history`.

    Returns
    -------
    Comparison
        The runs, with their means, intervals and paired differences.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> lq.compare("tiny", ["priority", "dpp"], seeds=5).ranking()
    ['dpp', 'priority']
    """
    scenario = load_scenario(scenario)
    schedulers, chosen = labelled(policies), seed_list(seeds, scenario)
    runs = paired_runs(scenario, schedulers, chosen, partial(simulate, record=record), "Simulating")
    return Comparison(scenario, chosen, runs)
