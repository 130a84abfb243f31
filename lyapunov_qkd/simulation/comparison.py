"""Several schedulers on the same traces, over several seeds."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.tables import Table
from lyapunov_qkd.estimates import Estimate, estimate, paired_difference, share_of
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.simulation.branches import rare_losses_of_a_run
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
from lyapunov_qkd.simulation.tilts import is_random

_DISCARDS = "discarded", "expired", "dropped", "refused"


@dataclass(frozen=True)
class Comparison(PairedResults):
    """Runs of several schedulers on the same traces.

    ``estimate(label, metric)`` gives a mean with its 95% interval, ``difference(label, other,
    metric)`` a difference paired by seed, and ``table()`` one row for each run. A metric has a
    dotted name from `Metrics.scalars`, and is the cost if left out. Intervals of costs, discards
    and delivered shares allow for losses that are too rare for the runs to show.

    Attributes
    ----------
    scenario : Scenario
        The scenario that was run.
    seeds : tuple of int
        The seed of each trace.
    runs : mapping of str to tuple of Run
        For each scheduler's label, one run for each seed.
    schedulers : mapping of str to Scheduler
        The scheduler behind each label.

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
    schedulers: Mapping[str, Scheduler] = field(default_factory=dict, compare=False)

    def __repr__(self) -> str:
        costs = ", ".join(
            f"{self.marked(label)} {self.estimate(label)}" for label in self.ranking()
        )
        return f"<Comparison on {self.scenario.name}, {len(self.seeds)} seeds; cost: {costs}>"

    @cached_property
    def scalars(self) -> Scalars:  # type: ignore[override]
        """By label and seed, each run's `Metrics.scalars`."""
        return {label: [run.scalars() for run in runs] for label, runs in self.runs.items()}

    @cached_property
    def is_random(self) -> bool:
        """Whether the scenario draws anything from the seed."""
        return is_random(self.scenario)

    def estimate(self, label: str, metric: str | None = None) -> Estimate:
        """The mean over seeds, with its 95% interval."""
        found = estimate(self.values(label, metric))
        if not (more := self._unseen(label, metric, found)):
            found = super().estimate(label, metric)
        most = 1.0 if (metric or "").endswith("share") else np.inf
        low, high = np.clip([found.low + min(0, more), found.high + max(0, more)], 0, most).tolist()
        return replace(found, low=low, high=high)

    def difference(self, label: str, other: str, metric: str | None = None) -> Estimate:
        """`label` less `other`, paired by seed."""
        found = paired_difference(self.values(label, metric), self.values(other, metric))
        more = self._unseen(label, metric), -self._unseen(other, metric)
        if not any(more):
            return super().difference(label, other, metric)
        return replace(found, low=found.low + min(more), high=found.high + max(more))

    def _unseen(self, label: str, metric: str | None, found: Estimate | None = None) -> float:
        """How far the losses that the runs missed may move a metric."""
        per_loss = self._per_loss(metric or "cost")
        if len(self.seeds) < 2 or not per_loss.any() or self.runs[label][0].unbounded_key:
            return 0.0
        more = float(per_loss @ self._rare_losses(label))
        if not more and found is not None and found.is_point and self.is_random:
            # A kind of run that was never drawn may be this common, and lose every message.
            more = share_of(0, len(self.seeds)).high * float(per_loss @ self.scenario.mean_arrivals)
        return more

    def _per_loss(self, metric: str) -> FloatArray:
        """What one more loss a slot adds to a metric, by class."""
        table, arrivals = self.scenario.table, self.scenario.mean_arrivals
        if metric in ("cost", "discard_cost"):
            return table.drop_weight
        owner, _, name = metric.rpartition(".")
        own = np.array([owner in ("", f"classes.{each}") for each in table.names], np.float64)
        if name == "delivered_share":
            return -own / (float(own @ arrivals) or np.inf)
        return own * self.scenario.slots * (name in _DISCARDS)

    def _rare_losses(self, label: str) -> FloatArray:
        known = vars(self).setdefault("_known_rare_losses", {})
        if label not in known:
            lost = np.array([[c.discarded for c in r.classes.values()] for r in self.runs[label]])
            known[label] = np.zeros(lost.shape[1])
            if label in self.schedulers:
                scheduler = self.schedulers[label]
                known[label] = rare_losses_of_a_run(self.scenario, scheduler, self.seeds, lost > 0)
        return np.asarray(known[label])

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
    return Comparison(scenario, chosen, runs, schedulers)
