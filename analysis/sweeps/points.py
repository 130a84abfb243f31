"""One V of a sweep: its cost, its backlog, and its gap to a bound that is valid for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from analysis.bounds.optimum import optimum
from analysis.bounds.scenario_bounds import RunBounds
from analysis.longrun.control_variate import FluidPrices
from analysis.longrun.curve import LowerBound, Stores, gap_to, long_run_bound
from analysis.longrun.results import Evaluation, Samples, ran_short
from analysis.longrun.store import total_capacity_bits, with_store
from lyapunov_qkd.arrays import BoolArray
from lyapunov_qkd.estimates import Estimate, estimate, share_of
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.simulation.paired import paired_runs
from lyapunov_qkd.simulation.simulator import Run, simulate

WHOLE_RUNS = "whole runs"


@dataclass(frozen=True)
class SweepPoint:
    """One value of a `Sweep`. A simulated estimate has a 95% interval over the seeds.

    Attributes
    ----------
    V : float
        The value of the parameter that was swept.
    capacity_bits : int
        The store's size at this point, summed over the links.
    cost, plain_cost : Estimate
        J per slot, with any control variates and without them.
    backlog : Estimate
        The mean of the sum of Q + U, in messages.
    gap : Estimate
        The cost less `reference`, per slot.
    reference : LowerBound
        The `name` and the `cost` of a lower bound, which assumes the quotas only if they were met.
    quotas_met : bool
        In the long run, or on every one of the whole runs.
    deficit_bits : Estimate
        The mean of Z = K_max - K, summed over the links.
    short_share : Estimate
        The share of slots that left a message unsent for want of key.
    samples : Samples
        Each seed's own values, as in `Evaluation`.
    method : {"whole runs", "exact", "truncated", "simulated"}
        The last three give long-run values, as in `Evaluation`.
    slots, warm_up_slots : int
        The length of each run, and of its warm-up.
    settled : bool
        If False, the point is no long-run value, and enters no fit and no best V.
    notes : tuple of str
        Why it has not settled, and other cautions.
    store_optimum : float or None
        J* per slot for this point's store, where the store grows and the exact oracle is quick.
    met_by_run : numpy.ndarray or None
        For whole runs, whether each met every quota.
    blocked_share : Estimate or None
        As in `Evaluation`.
    evaluation : Evaluation or None
        The long-run values in full; None for whole runs.

    See Also
    --------
    sweep
    """

    V: float
    capacity_bits: int
    cost: Estimate
    backlog: Estimate
    gap: Estimate
    reference: LowerBound
    quotas_met: bool
    plain_cost: Estimate
    deficit_bits: Estimate
    short_share: Estimate
    samples: Samples = field(repr=False, compare=False)
    method: str = WHOLE_RUNS
    slots: int = 0
    warm_up_slots: int = 0
    settled: bool = True
    notes: tuple[str, ...] = ()
    store_optimum: float | None = None
    met_by_run: BoolArray | None = field(default=None, repr=False, compare=False)
    blocked_share: Estimate | None = None
    evaluation: Evaluation | None = field(default=None, repr=False, compare=False)

    @property
    def ran_short(self) -> bool:
        """Whether some slot was short or blocked, which the theorem for `dpp` does not allow."""
        return ran_short(self.short_share, self.blocked_share)

    @property
    def quota_share(self) -> Estimate | None:
        """The share of whole runs that meet every quota."""
        met = self.met_by_run
        return None if met is None else share_of(int(met.sum()), len(met))

    def to_dict(self) -> dict[str, Any]:
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.repr}
        values["quota_share"] = self.quota_share
        estimates = {k: v for k, v in values.items() if isinstance(v, Estimate)}
        means = {name: value.mean for name, value in estimates.items()}
        return values | means | {"reference": vars(self.reference), "intervals": estimates}


def whole_run_point(V: float, runs: Sequence[Run], against: RunBounds | LowerBound) -> SweepPoint:
    """Each run is held to its own hindsight bound, or all to one value."""
    tallies = [run.checkpoints[run.slots].tally for run in runs]
    samples = Samples(
        np.array([run.cost for run in runs]),
        np.array([run.backlog for run in runs]),
        np.array([tally.deficit_bits / tally.slots for tally in tallies]),
        np.array([tally.virtual / tally.slots for tally in tallies]),
    )
    if isinstance(against, RunBounds):
        valid = against.valid_for(runs)
        reference = LowerBound("hindsight bound", float(valid.mean()))
    else:
        valid, reference = np.array(against.cost), against
    met = np.array([run.quotas_met for run in runs])
    return SweepPoint(
        V=V,
        capacity_bits=total_capacity_bits(runs[0].scenario),
        cost=estimate(samples.cost),
        backlog=estimate(samples.backlog),
        gap=estimate(samples.cost - valid),
        reference=reference,
        quotas_met=bool(met.all()),
        plain_cost=estimate(samples.cost),
        deficit_bits=estimate(samples.deficit_bits),
        short_share=estimate([tally.short_slots / tally.slots for tally in tallies]),
        samples=samples,
        slots=runs[0].slots,
        met_by_run=met,
    )


def one_history_points(
    scenario: Scenario,
    schedulers: Mapping[float, Scheduler],
    stores: Stores,
    seeds: tuple[int, ...],
    bound: LowerBound,
    why_no_long_run: str,
) -> list[SweepPoint]:
    """A growing store where there is no long run: whole runs, none of which counts as settled."""
    grown = {V: with_store(scenario, bits) for V, bits in stores.items()}

    def run(trace: Trace, V: float) -> Run:
        return simulate(replace(trace, scenario=grown[V]), schedulers[V])

    runs = paired_runs(scenario, {V: V for V in schedulers}, seeds, run, "Sweeping")
    notes = (f"There is no long run: {why_no_long_run}.",)
    return [replace(whole_run_point(V, runs[V], bound), settled=False, notes=notes) for V in runs]


def long_run_point(
    V: float, found: Evaluation, prices: FluidPrices, grow_store: bool
) -> SweepPoint:
    shared = (
        *("cost", "backlog", "quotas_met", "plain_cost", "deficit_bits", "short_share"),
        *("samples", "method", "slots", "warm_up_slots", "settled", "notes", "blocked_share"),
    )
    reference = long_run_bound(prices, grow_store, found.quotas_met)
    return SweepPoint(
        V=V,
        capacity_bits=total_capacity_bits(found.scenario),
        gap=gap_to(found.cost, reference.cost),
        reference=reference,
        store_optimum=optimum(found.scenario, found.quotas_met).cost if grow_store else None,
        evaluation=found,
        **{name: getattr(found, name) for name in shared},
    )
