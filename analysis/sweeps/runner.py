"""Cost and backlog against V, on shared traces.

With `grow_store` the store grows in proportion to V, as Theorem 2 needs: the gap to the fluid
value should fall like 1/V or faster, and the backlog grow like V. With the store fixed the cost
is U-shaped, and the sweep finds the best V.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from analysis.bounds.scenario_bounds import RunBounds, run_bounds
from analysis.longrun.control_variate import has_steady_state
from analysis.longrun.store import busy_slot_bits, grown_store, settled_bits_per_v
from analysis.sweeps.points import FiniteRuns, LongRun, Reference, SweepPoint, batch_marks
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.paired import Seeds, basis_of, paired_runs, seed_list
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler
from lyapunov_qkd.simulator import Run, simulate
from lyapunov_qkd.tables import Table, Tabulated
from lyapunov_qkd.trace import Trace

if TYPE_CHECKING:
    import pandas as pd

_DOUBLINGS_EACH_WAY = 5  # from the default, with a fixed store
_GROWING_POINTS = 11
_MOST_EXTENSIONS = 3


@dataclass(frozen=True)
class Sweep(Tabulated):
    """The points by rising V. `reference` is the bound for a scheduler that meets the quotas
    in the long run, or for any scheduler on these finite runs."""

    scenario: Scenario = field(repr=False)
    policy: str
    parameter: str  # what was swept; its values are the points' V
    grow_store: bool
    steady_state: bool
    seeds: tuple[int, ...]
    reference: Reference
    points: tuple[SweepPoint, ...]

    @property
    def optimal_cost(self) -> float:
        return self.reference.cost

    @property
    def best(self) -> SweepPoint:
        """The cheapest point, of those that meet the quotas if any does."""
        return _best(self.points)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {
            "scenario": self.scenario.name,
            "reference": self.reference.name,
            "optimal_cost": self.optimal_cost,
            "best_V": None if self.grow_store else self.best.V,
            "points": [point.to_dict() for point in self.points],
        }

    def overview(self) -> Table:
        rows = []
        for point in self.points:
            row: dict[str, Any] = {self.parameter: point.V}
            if self.grow_store:
                row["store (bits)"] = point.capacity_bits
            row |= {"cost J": point.cost, "gap": point.gap, "gap against": point.reference.name}
            row |= {"backlog": point.backlog, "quotas met": point.quotas_met}
            if self.steady_state:
                row |= {"warm-up (slots)": point.warm_up_slots, "settled": point.settled}
            rows.append(row)
        name = f"sweep-{self.policy}" + ("-growing-store" if self.grow_store else "")
        return Table(
            name, f"{self.policy} at each {self.parameter} ({basis_of(self.seeds)}).", rows
        )

    def table(self) -> "pd.DataFrame":
        return self.overview().frame()


def sweep(
    scenario: ScenarioLike,
    policy: Policy = "dpp",
    *,
    V: Iterable[float] | None = None,
    grow_store: bool = False,
    seeds: Seeds = None,
    parameter: str = "V",
    bounds: RunBounds | None = None,
) -> Sweep:
    """Run `policy` at each V, or over a range chosen from the scenario's scale.

    `parameter` sweeps another of the scheduler's numbers in place of V. `bounds`, of the same
    scenario and seeds, spares computing the hindsight bounds again.
    """
    scenario, scheduler = load_scenario(scenario), get_scheduler(policy)
    _require_parameter(scheduler, parameter)
    chosen, steady = seed_list(seeds, scenario), has_steady_state(scenario)
    values = _default_range(scenario, scheduler, parameter, grow_store) if V is None else V
    values = sorted({float(value) for value in values})
    if not values or not all(0 <= value < math.inf for value in values):
        raise InputError(f"{parameter} = {values}: give one or more finite numbers, not negative")
    for value in values:
        scheduler.with_parameters(**{parameter: value})
    judge: LongRun | FiniteRuns
    if steady or grow_store:
        judge = LongRun(scenario, steady, use_exact=not grow_store)
    else:
        judge = FiniteRuns(bounds or run_bounds(scenario, chosen))

    def measure(values: list[float]) -> list[SweepPoint]:
        runs = _runs_at(values, scenario, scheduler, parameter, grow_store, chosen, steady)
        return [judge.judge(value, runs[value]) for value in values]

    points = measure(values)
    if V is None and not grow_store:
        for _ in range(_MOST_EXTENSIONS):
            if further := _allowed(scheduler, parameter, _beyond_the_edge(points)):
                points = sorted(points + measure(further), key=lambda point: point.V)
    return Sweep(
        scenario,
        scheduler.name,
        parameter,
        grow_store,
        steady,
        chosen,
        judge.reference,
        tuple(points),
    )


def sweeps_of(
    scenario: Scenario, schedulers: Mapping[str, Scheduler], bounds: RunBounds
) -> tuple[Sweep, ...]:
    """Each scheduler that has a V, on the seeds of `bounds`."""
    return tuple(
        sweep(scenario, scheduler, grow_store=grow, seeds=bounds.seeds, bounds=bounds)
        for scheduler in schedulers.values()
        if "V" in scheduler.parameter_names()
        for grow in ([False, True] if has_steady_state(scenario) else [False])
    )


def _runs_at(
    values: list[float],
    scenario: Scenario,
    scheduler: Scheduler,
    parameter: str,
    grow_store: bool,
    seeds: tuple[int, ...],
    steady: bool,
) -> dict[float, tuple[Run, ...]]:
    settings = {v: grown_store(scenario, scheduler, v) if grow_store else scenario for v in values}
    marks = batch_marks(scenario.slots) if steady else []

    def run(trace: Trace, value: float) -> Run:
        at_value = scheduler.with_parameters(**{parameter: value})
        return simulate(replace(trace, scenario=settings[value]), at_value, marks=marks)

    return paired_runs(scenario, {v: v for v in values}, seeds, run, f"Sweeping {parameter}")


def _require_parameter(scheduler: Scheduler, parameter: str) -> None:
    if parameter not in (names := scheduler.parameter_names()):
        others = f"; to sweep another, choose from {', '.join(names)}" if names else ""
        raise InputError(f"scheduler {scheduler.name} has no parameter {parameter}{others}")


def _default_range(
    scenario: Scenario, scheduler: Scheduler, parameter: str, grow_store: bool
) -> list[float]:
    """Doublings: around the default, or up from a store that holds a few busy slots."""
    if grow_store:
        lowest = max(1, busy_slot_bits(scenario)) / 4 / settled_bits_per_v(scenario, scheduler)
        return [2.0 ** (round(math.log2(lowest)) + step) for step in range(_GROWING_POINTS)]
    centre = scheduler.prepared(scenario).parameters[parameter]
    if isinstance(centre, bool) or not isinstance(centre, int | float) or centre <= 0:
        raise InputError(f"{parameter} = {centre!r} gives no scale for a range; list the values")
    powers = range(-_DOUBLINGS_EACH_WAY, _DOUBLINGS_EACH_WAY + 1)
    return _allowed(scheduler, parameter, [centre * 2.0**power for power in powers])


def _allowed(scheduler: Scheduler, parameter: str, values: list[float]) -> list[float]:
    allowed = []
    for value in (float(f"{value:.4g}") for value in values):
        with suppress(InputError):
            scheduler.with_parameters(**{parameter: value})
            allowed.append(value)
    return allowed


def _best(points: Iterable[SweepPoint]) -> SweepPoint:
    return min(points, key=lambda point: (not point.quotas_met, point.cost.mean))


def _beyond_the_edge(points: list[SweepPoint]) -> list[float]:
    """Two more values on the side where the cost is still falling, if there is one."""
    if len(points) > 1:
        for edge, inner, factor in (points[0], points[1], 0.5), (points[-1], points[-2], 2.0):
            if _best(points) is edge and edge.cost.mean < inner.cost.mean * (1 - 1e-3):
                return [edge.V * factor, edge.V * factor**2]
    return []
