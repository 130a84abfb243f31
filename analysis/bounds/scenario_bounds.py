"""All the bounds of a scenario side by side, and which of them a scheduler may be held to."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import LqkdError
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.paired import Seeds, seed_list
from lyapunov_qkd.progress import steps
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulator import Run
from lyapunov_qkd.trace import make_trace
from oracle.exact import MAX_STATES, ExactBound, count_states, exact_bound
from oracle.fluid import FluidBound, fluid_bound
from oracle.hindsight import HindsightBound, hindsight_bound
from oracle.static import StaticBound, static_bound

QUICK_STATES = 20_000  # the exact oracle runs unasked only up to this size
_Result = TypeVar("_Result")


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
    """The exact oracle where it applies and is quick."""
    states = count_states(scenario)
    quick = states is not None and states <= QUICK_STATES
    return exact_bound(scenario, quotas=quotas) if quick else None


@dataclass(frozen=True)
class Ladder:
    """In the long run, with quotas: fluid <= hindsight <= exact <= static."""

    fluid: FluidBound
    runs: RunBounds
    exact: ExactBound | None
    static: StaticBound | None
    left_out: Mapping[str, str]  # why a rung is None

    def to_dict(self) -> dict[str, Any]:
        return {
            "fluid": self.fluid,
            "hindsight": self.runs.free,
            "hindsight_with_quotas": self.runs.with_quotas,
            "exact": self.exact,
            "static": self.static,
            "left_out": self.left_out,
        }

    def _repr_html_(self) -> str:
        from analysis.bounds.section import ladder_table

        return ladder_table(self)._repr_html_()


def ladder(scenario: ScenarioLike, seeds: Seeds = None, runs: RunBounds | None = None) -> Ladder:
    """Every bound that can be had quickly. `runs` spares computing those again."""
    scenario = load_scenario(scenario)
    left_out: dict[str, str] = {}

    def attempt(kind: str, solve: Callable[[], _Result]) -> _Result | None:
        try:
            return solve()
        except LqkdError as error:
            left_out[kind] = str(error)
            return None

    return Ladder(
        fluid=fluid_bound(scenario),
        runs=runs or run_bounds(scenario, seed_list(seeds, scenario)),
        exact=attempt("exact", lambda: _exact_if_quick(scenario)),
        static=attempt("static", lambda: static_bound(scenario)),
        left_out=left_out,
    )


def _exact_if_quick(scenario: Scenario) -> ExactBound:
    states = count_states(scenario)
    if states is not None and QUICK_STATES < states <= MAX_STATES:
        raise LqkdError(f"its {states:,} states take a while; run lqkd bound --kind exact")
    return exact_bound(scenario)
