"""Several schedulers on the same traces: the one loop that runs them, and what results share."""

import math
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, TypeVar

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray
from lyapunov_qkd.display.tables import Table, Tabulated
from lyapunov_qkd.engine.fingerprint import is_ours, reached_values
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, estimate, share_of
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace, make_trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler
from lyapunov_qkd.simulation.threads import shared_out

if TYPE_CHECKING:
    import pandas as pd

Seeds = int | Iterable[int] | None
Policies = Policy | Sequence[Policy] | Mapping[str, Policy]
Scalars = Mapping[str, Sequence[Mapping[str, float]]]  # by label, seed and metric
_Label = TypeVar("_Label")
_Case = TypeVar("_Case")
_Result = TypeVar("_Result")
_GENERATORS = random.Random, np.random.Generator, np.random.RandomState
_MOST_CELLS_AT_ONCE = 20_000_000  # slots times classes and links: 1 GiB if they are recorded
_TELLING_RUNS = 10
_TRUSTED_SEEDS = 30  # fewer may hold none of the rare, costly runs, and then look symmetric


def seed_list(seeds: Seeds, scenario: Scenario) -> tuple[int, ...]:
    """A count means seeds 0 to N - 1; None means the scenario's count."""
    if seeds is None:
        seeds = scenario.seeds
    chosen = tuple(range(seeds) if isinstance(seeds, int | np.integer) else seeds)
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"seeds = {seeds!r}: give at least one seed, and none twice")
    return chosen


def labelled(policies: Policies) -> dict[str, Scheduler]:
    """Schedulers by label: their names, unless a mapping gives others."""
    if isinstance(policies, Mapping):
        return {label: get_scheduler(policy) for label, policy in policies.items()}
    listed = [policies] if isinstance(policies, str | Scheduler | type) else list(policies)
    schedulers = {scheduler.name: scheduler for scheduler in map(get_scheduler, listed)}
    if len(schedulers) < len(listed):
        raise InputError("two schedulers have the same name; pass a dict of label: scheduler")
    return schedulers


def paired_runs(
    scenario: Scenario,
    cases: Mapping[_Label, _Case],
    seeds: Sequence[int],
    run: Callable[[Trace, _Case], _Result],
    task: str,
) -> dict[_Label, tuple[_Result, ...]]:
    """`run` of every case on each seed's trace. Where the cases are compiled schedulers, several
    seeds run at once, so `run` must then keep no state."""

    def on_one_trace(seed: int) -> list[_Result]:
        trace = make_trace(scenario, seed)
        return [run(trace, case) for case in cases.values()]

    threads = runs_at_once(scenario, *cases.values())
    by_seed = shared_out(on_one_trace, seeds, task, threads)
    return {label: tuple(row[n] for row in by_seed) for n, label in enumerate(cases)}


def runs_at_once(scenario: Scenario, *cases: object) -> int:
    """As many as memory allows, unless one of the cases must run alone."""
    cells = scenario.slots * (len(scenario.classes) + len(scenario.stores))
    return max(1, _MOST_CELLS_AT_ONCE // cells) if all(map(runs_in_any_order, cases)) else 1


def runs_in_any_order(case: object) -> bool:
    """Plain Python may share state between its runs, as may a `setup` with its own generator."""
    if not (isinstance(case, Scheduler) and case.is_compiled):
        return False
    reached = () if is_ours(type(case)) else reached_values(case)
    return not any(isinstance(value, _GENERATORS) for value in reached)


class PairedResults(Tabulated):
    """Metrics by label and seed. The first of `headline_metrics` is meant where none is named."""

    headline_metrics: ClassVar[tuple[str, ...]]
    seeds: tuple[int, ...]
    scalars: Scalars

    def values(self, label: str, metric: str | None = None) -> FloatArray:
        """A metric on each seed; NaN where a run lacks it."""
        if label not in self.scalars:
            raise InputError(f"{label!r} was not compared; {suggest(label, self.scalars)}")
        rows, metric = self.scalars[label], metric or self.headline_metrics[0]
        if not any(metric in row for row in rows):
            raise InputError(f"no metric is named {metric!r}; {suggest(metric, rows[0])}")
        return np.array([row.get(metric, math.nan) for row in rows], float)

    def estimate(self, label: str, metric: str | None = None) -> Estimate:
        return self._sampled(self.values(label, metric))

    @property
    def is_random(self) -> bool:
        """Whether the seeds are a sample, and not one run repeated."""
        return True

    def _sampled(self, values: FloatArray) -> Estimate:
        """No interval where most runs agree: a few others, often missing, then decide the mean."""
        found, known = estimate(values), values[~np.isnan(values)]
        if self.is_random and len(known) and are_few(known != np.sort(known)[len(known) // 2]):
            return replace(found, low=math.nan, high=math.nan)
        return found

    def estimates(self, label: str) -> dict[str, Estimate]:
        """Every metric of one scheduler."""
        return {metric: self.estimate(label, metric) for metric in self.scalars[label][0]}

    def share(self, label: str, metric: str) -> Estimate:
        """A metric from 0 to 1, with the binomial interval. Each seed counts as one trial."""
        values = self.values(label, metric)
        shares = values[~np.isnan(values)]
        return share_of(float(shares.sum()), len(shares)) if len(shares) else estimate(shares)

    def difference(self, label: str, other: str, metric: str | None = None) -> Estimate:
        """`label` less `other`, paired by seed."""
        with np.errstate(invalid="ignore"):  # infinity less infinity is undefined, and left out
            return self._sampled(self.values(label, metric) - self.values(other, metric))

    def exceeds(self, label: str, other: str, metric: str | None = None) -> Estimate:
        """The share of seeds on which `label` is above `other`, with the binomial interval.

        This holds where the interval of `difference` does not: where a few runs in a hundred make
        up most of the mean, and so are often missing from the sample.
        """
        mine, theirs = self.values(label, metric), self.values(other, metric)
        above = (mine > theirs) & ~np.isclose(mine, theirs, rtol=1e-9, atol=0)
        return share_of(int(above.sum()), len(above))

    def table(self) -> "pd.DataFrame":
        """One row per run, one column per metric."""
        import pandas as pd

        return pd.DataFrame(
            {"policy": label, "seed": seed, **row}
            for label, rows in self.scalars.items()
            for seed, row in zip(self.seeds, rows, strict=True)
        )

    def overview(self) -> Table:
        rows = [
            {"scheduler": label}
            | {name: self.estimate(label, name) for name in self.headline_metrics}
            for label in self.scalars
        ]
        return Table("comparison", f"Each scheduler ({basis_of(self.seeds)}).", rows)


def are_few(runs: BoolArray) -> bool:
    """Whether these exceptions are too few for their spread to tell what other seeds may bring."""
    return bool(runs.sum() < min(_TELLING_RUNS, len(runs) / 2))


def basis_of(seeds: tuple[int, ...]) -> str:
    if len(seeds) == 1:
        return f"one run, seed {seeds[0]}, so no interval"
    few = ", too few to trust it where costs are skewed" if len(seeds) < _TRUSTED_SEEDS else ""
    return f"mean ± 95% interval over {len(seeds)} seeds{few}; none where most runs agree"
