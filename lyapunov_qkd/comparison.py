"""Several schedulers on the same traces, over several seeds."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from lyapunov_qkd.paired import (
    PairedResults,
    Policies,
    Scalars,
    Seeds,
    labelled,
    paired_runs,
    seed_list,
)
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulator import Run, simulate


@dataclass(frozen=True)
class Comparison(PairedResults):
    """`runs[label]` has one run per seed. Metrics go by the dotted names of `Run.scalars`."""

    headline_metrics = "cost", "delivered_share", "quotas_met", "backlog", "keys.critical_per_kbit"

    scenario: Scenario
    seeds: tuple[int, ...]
    runs: Mapping[str, tuple[Run, ...]]

    def __repr__(self) -> str:
        costs = ", ".join(f"{label} {self.estimate(label)}" for label in self.runs)
        return f"<Comparison on {self.scenario.name}, {len(self.seeds)} seeds; cost: {costs}>"

    def _all_scalars(self) -> Scalars:
        return {label: [run.scalars() for run in runs] for label, runs in self.runs.items()}

    def ranking(self) -> list[str]:
        """The labels by mean cost, lowest first."""
        return sorted(self.runs, key=lambda label: float(self.values(label).mean()))


def compare(
    scenario: ScenarioLike,
    policies: Policies,
    seeds: Seeds = None,
    *,
    record: bool = False,
) -> Comparison:
    """Run each scheduler on each seed's trace."""
    scenario = load_scenario(scenario)
    schedulers, chosen = labelled(policies), seed_list(seeds, scenario)
    runs = paired_runs(scenario, schedulers, chosen, partial(simulate, record=record), "Simulating")
    return Comparison(scenario, chosen, runs)
