"""The two ways to measure a sweep's points: in the long run, or over whole runs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from analysis.bounds.optimum import store_optimum
from analysis.bounds.scenario_bounds import RunBounds, run_bounds
from analysis.longrun.control_variate import FluidPrices
from analysis.longrun.estimator import Effort, evaluate_cases
from analysis.longrun.growing import with_growing_store
from analysis.longrun.replicas import Case
from analysis.longrun.store import grown_store
from analysis.sweeps.points import (
    Reference,
    SweepPoint,
    long_run_point,
    long_run_reference,
    whole_run_point,
)
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.simulation.paired import paired_runs
from lyapunov_qkd.simulation.simulator import Run, simulate
from oracle.exact.size import count_states

_MOST_STATES_FOR_EACH_STORE = 8_000

ByValue = Mapping[float, Scheduler]


@dataclass(frozen=True)
class LongRun:
    prices: FluidPrices
    grow_store: bool
    seeds: tuple[int, ...]
    effort: Effort

    @property
    def reference(self) -> Reference:
        return long_run_reference(self.prices, True, not self.grow_store)

    def points(self, schedulers: ByValue, seeds: tuple[int, ...]) -> list[SweepPoint]:
        effort, scenario = replace(self.effort, seeds=seeds), self.prices.scenario
        if self.grow_store:
            found = with_growing_store(self.prices, schedulers, effort)
        else:
            cases = [Case(scenario, each, needs_backlog=True) for each in schedulers.values()]
            found = dict(zip(schedulers, evaluate_cases(self.prices, cases, effort), strict=True))
        points = []
        for V, result in found.items():
            reference = long_run_reference(self.prices, result.quotas_met, not self.grow_store)
            point, states = long_run_point(V, result, reference), count_states(result.scenario)
            if self.grow_store and states is not None and states <= _MOST_STATES_FOR_EACH_STORE:
                point = replace(
                    point, store_optimum=store_optimum(result.scenario, point.quotas_met)
                )
            points.append(point)
        return points


@dataclass(frozen=True)
class WholeRuns:
    """Runs of the scenario's own length, from its own start, each against its hindsight bound."""

    scenario: Scenario
    seeds: tuple[int, ...]
    known_bounds: RunBounds | None

    @cached_property
    def bounds(self) -> RunBounds:
        if self.known_bounds is not None and self.known_bounds.seeds == self.seeds:
            return self.known_bounds
        return run_bounds(self.scenario, self.seeds)

    @property
    def reference(self) -> Reference:
        return Reference("hindsight bound", self.bounds.mean.mean)

    def points(self, schedulers: ByValue, seeds: tuple[int, ...]) -> list[SweepPoint]:
        """On other seeds than its own only the costs mean something, and not the gaps."""
        runs = paired_runs(self.scenario, schedulers, seeds, simulate, "Sweeping")
        against = self.bounds if seeds == self.seeds else self.reference
        return [whole_run_point(V, runs[V], against) for V in schedulers]


@dataclass(frozen=True)
class OneHistory:
    """A growing store where there is no long run: whole runs, none of which counts as settled."""

    prices: FluidPrices
    seeds: tuple[int, ...]
    why: str

    @property
    def reference(self) -> Reference:
        return long_run_reference(self.prices, True, use_exact=False)

    def points(self, schedulers: ByValue, seeds: tuple[int, ...]) -> list[SweepPoint]:
        scenario = self.prices.scenario
        stores = {V: grown_store(scenario, scheduler, V) for V, scheduler in schedulers.items()}

        def run(trace: Trace, V: float) -> Run:
            return simulate(replace(trace, scenario=stores[V]), schedulers[V])

        runs = paired_runs(scenario, {V: V for V in schedulers}, seeds, run, "Sweeping")
        notes = (f"There is no long run: {self.why}.",)
        points = (whole_run_point(V, runs[V], self.reference) for V in schedulers)
        return [replace(point, settled=False, notes=notes) for point in points]
