"""All the bounds of a scenario side by side, and which of them a scheduler may be held to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, cast

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import LqkdError
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.paired import Seeds, seed_list
from lyapunov_qkd.progress import steps
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulator import Run
from lyapunov_qkd.tables import Table, Tabulated
from lyapunov_qkd.trace import make_trace
from oracle.exact import MAX_STATES, ExactBound, count_states, exact_bound
from oracle.fluid import FluidBound, fluid_bound
from oracle.hindsight import HindsightBound, hindsight_bound
from oracle.kinds import KINDS
from oracle.results.bound import Bound
from oracle.results.kind import BoundRow
from oracle.solving.cache import SameProblem
from oracle.static import StaticBound

QUICK_STATES = 20_000  # the exact oracle runs unasked only up to this size
_BY_RANK = sorted(KINDS.values(), key=lambda kind: kind.rank)


@dataclass(frozen=True)
class RunBounds:
    """The hindsight bounds of each seed's run, without and with the quotas."""

    seeds: tuple[int, ...]
    free: tuple[HindsightBound, ...]
    with_quotas: tuple[HindsightBound, ...]

    @property
    def mean(self) -> Estimate:
        """The bound that holds for every scheduler."""
        return estimate(np.array([bound.cost for bound in self.free], float))

    def valid_for(self, runs: Sequence[Run]) -> FloatArray:
        """For each seed's run the tightest valid bound: with quotas only if it met them."""
        return np.array(
            [
                max(free.cost or 0.0, (quotas.cost or 0.0) if run.quotas_met else 0.0)
                for run, free, quotas in zip(runs, self.free, self.with_quotas, strict=True)
            ]
        )

    def gap(self, runs: Sequence[Run]) -> Estimate:
        return estimate([run.cost for run in runs] - self.valid_for(runs))


def run_bounds(scenario: Scenario, seeds: Sequence[int]) -> RunBounds:
    free, with_quotas = [], []
    for seed in steps(seeds, "Hindsight bounds"):
        trace = make_trace(scenario, seed)
        free.append(bound := hindsight_bound(trace))
        # Quotas that the best free schedule meets anyway cannot raise the bound beyond its width.
        with_quotas.append(
            bound if bound.achieved_quotas_met else hindsight_bound(trace, quotas=True)
        )
    return RunBounds(tuple(seeds), tuple(free), tuple(with_quotas))


def quick_exact(scenario: Scenario, quotas: bool = True) -> ExactBound | None:
    """The exact oracle where it applies and is quick. Recent answers are remembered."""
    states = count_states(scenario)
    if states is None or states > QUICK_STATES:
        return None
    return _remembered_exact(SameProblem(scenario), quotas)


@lru_cache(maxsize=16)
def _remembered_exact(problem: SameProblem, quotas: bool) -> ExactBound:
    return exact_bound(problem.scenario, quotas=quotas)


@dataclass(frozen=True)
class Ladder(Tabulated):
    """A scenario's bounds. In the long run, with quotas: fluid <= hindsight <= exact <= static."""

    runs: RunBounds
    by_kind: Mapping[str, Bound]  # the kinds that have one value for the scenario
    left_out: Mapping[str, str]  # why such a kind is missing

    @property
    def fluid(self) -> FluidBound:
        return cast(FluidBound, self.by_kind["fluid"])

    @property
    def exact(self) -> ExactBound | None:
        return cast(ExactBound | None, self.by_kind.get("exact"))

    @property
    def static(self) -> StaticBound | None:
        return cast(StaticBound | None, self.by_kind.get("static"))

    def to_dict(self) -> dict[str, Any]:
        data: dict[str, Any] = {}
        for kind in _BY_RANK:
            if kind.per_run:
                data[kind.name] = self.runs.free
                data[f"{kind.name}_with_quotas"] = self.runs.with_quotas
            else:
                data[kind.name] = self.by_kind.get(kind.name)
        return data | {"left_out": self.left_out}

    def overview(self) -> Table:
        lines: list[BoundRow] = []
        for kind in _BY_RANK:
            if kind.per_run:
                lines += kind.rows(self.runs.with_quotas, self.runs.free)
            elif kind.name in self.by_kind:
                lines += kind.rows([self.by_kind[kind.name]], [])
        rows = [
            {"bound": name, "cost per slot": cost, "meaning": meaning}
            for name, cost, meaning in lines
        ]
        intervals = " Intervals are 95%, over the runs." if self.runs.seeds[1:] else ""
        return Table("bounds", f"The ladder of bounds.{intervals}", rows)


def ladder(scenario: ScenarioLike, seeds: Seeds = None, runs: RunBounds | None = None) -> Ladder:
    """Every bound that can be had quickly. `runs` spares computing those again."""
    scenario = load_scenario(scenario)
    by_kind: dict[str, Bound] = {"fluid": fluid_bound(scenario)}  # no ladder is without it
    runs = runs or run_bounds(scenario, seed_list(seeds, scenario))
    left_out: dict[str, str] = {}
    for kind in _BY_RANK:
        if kind.per_run or kind.name in by_kind:
            continue
        if why := kind.why_unsupported(scenario):
            left_out[kind.name] = why
            continue
        solve = _exact_if_quick if kind.name == "exact" else kind.solver()
        try:
            by_kind[kind.name] = solve(scenario)
        except LqkdError as error:
            left_out[kind.name] = str(error)
    return Ladder(runs, by_kind, left_out)


def _exact_if_quick(scenario: Scenario) -> ExactBound:
    states = count_states(scenario)
    if states is not None and QUICK_STATES < states <= MAX_STATES:
        raise LqkdError(f"its {states:,} states take a while; run lqkd bound --kind exact")
    return quick_exact(scenario) or exact_bound(scenario)  # which says why it is too large
