"""Judging the runs at one V: its cost, its backlog, and its gap to a bound that is valid for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from analysis.bounds.scenario_bounds import RunBounds, quick_exact
from analysis.longrun.control_variate import ControlVariate, transient_batches
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulator import Run
from oracle.fluid import fluid_bound

_BATCHES = 40
_QUOTA_TOLERANCE = 1e-3  # of a class's arrivals


@dataclass(frozen=True)
class Reference:
    """A lower bound on the cost per slot, and its name."""

    name: str
    cost: float


@dataclass(frozen=True)
class SweepPoint:
    """One V. `gap` is the cost less `reference`, which assumes only the quotas that were met."""

    V: float
    capacity_bits: int
    cost: Estimate
    backlog: Estimate  # mean of the sum of Q + U
    gap: Estimate
    reference: Reference
    quotas_met: bool
    plain_cost: Estimate  # over whole runs, with no warm-up and no control variate
    warm_up_slots: int = 0
    settled: bool = True  # False: the backlog was still moving halfway through the runs

    def to_dict(self) -> dict[str, Any]:
        estimates = {k: v for k, v in vars(self).items() if isinstance(v, Estimate)}
        means = {name: value.mean for name, value in estimates.items()}
        return vars(self) | means | {"reference": vars(self.reference), "intervals": estimates}


def batch_marks(slots: int) -> list[int]:
    return sorted(set(np.linspace(0, slots, _BATCHES + 1).astype(int).tolist()))


def _whole_runs(
    V: float, runs: Sequence[Run], reference: Reference, gap: Estimate | None = None
) -> SweepPoint:
    cost = estimate([run.cost for run in runs])
    return SweepPoint(
        V=V,
        capacity_bits=runs[0].scenario.keys.capacity_bits,
        cost=cost,
        backlog=estimate([run.backlog for run in runs]),
        gap=gap or estimate([run.cost - reference.cost for run in runs]),
        reference=reference,
        quotas_met=all(run.quotas_met for run in runs),
        plain_cost=cost,
    )


@dataclass(frozen=True)
class FiniteRuns:
    """Whole runs against their own hindsight bounds."""

    bounds: RunBounds

    @property
    def reference(self) -> Reference:
        return Reference("hindsight bound", self.bounds.mean.mean)

    def judge(self, V: float, runs: Sequence[Run]) -> SweepPoint:
        valid = Reference(self.reference.name, float(self.bounds.valid_for(runs).mean()))
        return _whole_runs(V, runs, valid, self.bounds.gap(runs))


@dataclass(frozen=True)
class _Problem:
    reference: Reference
    control: ControlVariate


@dataclass(frozen=True)
class LongRun:
    """Runs against a long-run bound: the exact J* if allowed and quick, or else the fluid value."""

    scenario: Scenario
    steady: bool
    use_exact: bool

    @cached_property
    def _with_quotas(self) -> _Problem | None:
        return self._solve(quotas=True)

    @cached_property
    def _free(self) -> _Problem:
        problem = self._solve(quotas=False)
        assert problem is not None  # refusing everything is always feasible
        return problem

    def _solve(self, quotas: bool) -> _Problem | None:
        scenario, suffix = self.scenario, "" if quotas else " without quotas"
        fluid = fluid_bound(scenario, quotas=quotas)
        if fluid.cost is None:
            return None
        reference = Reference(f"fluid bound{suffix}", fluid.cost)
        if self.use_exact and (exact := quick_exact(scenario, quotas)) is not None:
            if exact.feasible is False:
                return None
            if exact.lower is not None:
                name = (
                    "exact J*"
                    if exact.status == "optimal" and not exact.phase_hidden
                    else "lower bound on J*"
                )
                reference = Reference(name + suffix, exact.lower)
        return _Problem(reference, ControlVariate.of(scenario, fluid))

    @property
    def reference(self) -> Reference:
        return (self._with_quotas or self._free).reference

    def _problem(self, quotas_met: bool) -> _Problem:
        return (self._with_quotas if quotas_met else None) or self._free

    def judge(self, V: float, runs: Sequence[Run]) -> SweepPoint:
        if not self.steady:
            return _whole_runs(V, runs, self._problem(all(r.quotas_met for r in runs)).reference)
        start, settled = _warm_up(runs)
        met, stop = _meets_quotas_in_the_long_run(runs, start), runs[0].slots
        problem = self._problem(met)
        costs = np.array([problem.control.steady_cost(run, start, stop) for run in runs])
        return SweepPoint(
            V=V,
            capacity_bits=runs[0].scenario.keys.capacity_bits,
            cost=estimate(costs),
            backlog=estimate([run.between(start).backlog for run in runs]),
            gap=estimate(costs - problem.reference.cost),
            reference=problem.reference,
            quotas_met=met,
            plain_cost=estimate([run.cost for run in runs]),
            warm_up_slots=start,
            settled=settled,
        )


def _warm_up(runs: Sequence[Run]) -> tuple[int, bool]:
    """The first slot to measure, and whether the backlog had settled by then."""
    marks = batch_marks(runs[0].slots)
    totals = np.array(
        [
            [(t := run.checkpoints[m].tally).waiting.sum() + t.virtual.sum() for m in marks]
            for run in runs
        ]
    )
    series = np.diff(totals.mean(axis=0)) / [b - a for a, b in pairwise(marks)]
    half = len(series) // 2
    early, late = (part.mean() for part in np.array_split(series[half:], 2))
    # MSER finds where the bias sinks into the noise; twice that leaves a margin.
    return marks[min(half, max(2, 2 * transient_batches(series)))], bool(late <= 1.1 * early + 1)


def _meets_quotas_in_the_long_run(runs: Sequence[Run], start: int) -> bool:
    """A scheduler that holds a class at its quota misses it by a hair on half of all windows."""
    windows = [run.between(start).classes for run in runs]
    for name in windows[0]:
        served = [window[name] for window in windows]
        short = estimate([c.discarded / max(1, c.arrived) - (1 - c.quota) for c in served])
        if short.mean > _QUOTA_TOLERANCE and not short.low <= 0:
            return False
    return True
