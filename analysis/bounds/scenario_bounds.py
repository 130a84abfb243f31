"""The hindsight bounds that several questions share, and which a scheduler may be held to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import make_trace
from lyapunov_qkd.simulation.simulator import Run
from lyapunov_qkd.simulation.threads import shared_out
from oracle.hindsight.solve import HindsightBound, hindsight_bound
from oracle.solving.limits import WORK_LIMIT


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

    @property
    def mean_with_quotas(self) -> Estimate | None:
        """The bound for a scheduler that meets the quotas, over the runs on which one can."""
        costs = [bound.cost for bound in self.with_quotas if bound.cost is not None]
        return estimate(costs) if costs else None

    @property
    def mean_achieved(self) -> Estimate:
        """The cost of the schedules that were made with hindsight."""
        return estimate(np.array([bound.achieved_cost for bound in self.free], float))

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


def run_bounds(scenario: Scenario, seeds: Sequence[int], tolerance: float = 1e-3) -> RunBounds:
    def both(seed: int) -> tuple[HindsightBound, HindsightBound]:
        free = hindsight_bound(trace := make_trace(scenario, seed), tolerance=tolerance)
        # Quotas that the best free schedule meets anyway cannot raise the bound beyond its width,
        # and a search that ran out of work without them would take minutes with them.
        enough = free.achieved_quotas_met or free.status == WORK_LIMIT
        return free, free if enough else hindsight_bound(trace, quotas=True, tolerance=tolerance)

    return RunBounds(tuple(seeds), *zip(*shared_out(both, seeds, "Hindsight bounds"), strict=True))
