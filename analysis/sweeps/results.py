"""The result of a sweep."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.longrun.curve import LowerBound, settled_gaps
from analysis.longrun.law import Measured, ScalingLaw, name_the_law, power_law
from analysis.longrun.results import Evaluation, Samples, ran_short
from analysis.sweeps.converse import Converse
from lyapunov_qkd.arrays import BoolArray
from lyapunov_qkd.display.tables import Percent, Table, Tabulated
from lyapunov_qkd.errors import SolverError
from lyapunov_qkd.estimates import Estimate, fails_more_often, share_of
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulation.paired import basis_of

if TYPE_CHECKING:
    import pandas as pd

WHOLE_RUNS = "whole runs"
_LEVEL = 0.01  # for the law; the default of `verify`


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


@dataclass(frozen=True)
class FreshSeedCheck:
    """The best value again, on fresh seeds. `extra_cost` is what each close rival costs more."""

    seeds: tuple[int, ...]
    point: SweepPoint
    extra_cost: Mapping[float, Estimate]

    @property
    def overturned_by(self) -> list[float]:
        return [V for V, extra in self.extra_cost.items() if extra.high < 0]

    @property
    def as_good(self) -> list[float]:
        return [V for V, extra in self.extra_cost.items() if extra.low <= 0 <= extra.high]

    def to_dict(self) -> dict[str, Any]:
        return {
            "seeds": self.seeds,
            "V": self.point.V,
            "cost": self.point.cost,
            "quota_share": self.point.quota_share,
            "rivals": [{"V": V, "extra_cost": extra} for V, extra in self.extra_cost.items()],
            "confirmed": self.point.settled and not self.overturned_by,
        }


def candidates(points: Sequence[SweepPoint]) -> list[SweepPoint]:
    """The settled points that do as well as any on the quotas, cheapest first."""
    settled = sorted((p for p in points if p.settled), key=lambda point: point.cost.mean)
    by_run = [point.met_by_run for point in settled if point.met_by_run is not None]
    if not by_run:
        return [point for point in settled if point.quotas_met] or settled
    # Asking for every run would let one or two of them decide.
    safest = max(by_run, key=lambda met: int(met.sum()))
    return [p for p, met in zip(settled, by_run, strict=True) if not fails_more_often(met, safest)]


@dataclass(frozen=True)
class Sweep(Tabulated):
    """One scheduler's cost and backlog against V, or against another of its parameters.

    Attributes
    ----------
    scenario : Scenario
        The scenario as it was given.
    policy : str
        The scheduler's name.
    parameter : str
        What was swept. Its values are the points' `V`.
    grow_store : bool
        Whether the store grew with V.
    steady_state : bool
        True if the points are long-run values, and False if they are means of whole runs.
    seeds : tuple of int
        The seeds of the runs, which all points share.
    reference : LowerBound
        The `name` and the `cost` per slot of a lower bound. It holds for a scheduler that meets the
        quotas in the long run, or for any scheduler on these whole runs.
    points : tuple of SweepPoint
        By rising V.
    key_prices : pair of float, or None
        The lowest and the highest optimal key price of the fluid LP, in cost per bit. None on a
        network, or if that LP is infeasible.
    B : float or None
        The constant in the bound B / V on the gap of `dpp`, where its theorem gives one.
    confirmation : FreshSeedCheck or None
        With a fixed store, the best value run again on fresh `seeds`: its `point`, and each close
        rival's `extra_cost` per slot. Report this cost, since the cheapest of many noisy points
        flatters itself.
    link_prices : mapping of str to pair of float
        The range of optimal key prices on each link, unless the LP is infeasible.
    converse : Converse or None
        With a growing store on one i.i.d. link, how fast the best scheduler's gap falls: no faster
        than `constant` / K_max, or by the factor e for each `decay_bits` more of store.

    See Also
    --------
    sweep, draw_sweep
    """

    scenario: Scenario = field(repr=False)
    policy: str
    parameter: str
    grow_store: bool
    steady_state: bool
    seeds: tuple[int, ...]
    reference: LowerBound
    points: tuple[SweepPoint, ...]
    key_prices: tuple[float, float] | None = None
    B: float | None = None
    confirmation: FreshSeedCheck | None = None
    link_prices: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    converse: Converse | None = None

    @property
    def optimal_cost(self) -> float:
        """The cost per slot of `reference`. It is a lower bound, and need not be J* itself."""
        return self.reference.cost

    @property
    def converse_constant(self) -> float | None:
        """A proved lower limit of K_max (J* - J_fluid) as the store grows; None where it does not
        apply. The exact oracle approaches it, but that is not proved."""
        return self.converse.constant if self.converse else None

    def store_ratio(self, point: SweepPoint) -> Estimate | None:
        """The point's store, over the `converse_constant` / gap that any scheduler needs at least.

        None where there is no such constant, or noise hides the gap.
        """
        if not (self.converse_constant and point.settled and point.gap.low > 0):
            return None
        return point.gap.scaled(point.capacity_bits / self.converse_constant)

    @property
    def settled(self) -> tuple[SweepPoint, ...]:
        """The points that have settled."""
        return tuple(point for point in self.points if point.settled)

    @property
    def best(self) -> SweepPoint:
        """The cheapest settled point, of those that do as well as any on the quotas."""
        if not self.settled:
            raise SolverError(f"no {self.parameter} has settled, so none is best; raise the budget")
        return candidates(self.points)[0]

    @property
    def law(self) -> ScalingLaw:
        """How the gap falls with V. Gaps to another bound than the last point's are left out."""
        if not self.settled:
            return ScalingLaw("unclear")
        bound = self.settled[-1].reference
        found = {p.V: p.evaluation for p in self.points if p.evaluation and p.reference == bound}
        return name_the_law(settled_gaps(found, bound.cost, _LEVEL), self.B)

    def growth_of(self, quantity: str) -> ScalingLaw:
        """The power of V by which `backlog` or `deficit_bits` grows, if there is one."""
        found = (
            Measured(point.V, getattr(point, quantity), getattr(point.samples, quantity))
            for point in self.settled
            if self.steady_state and point.V > 0
        )
        return power_law([measured for measured in found if measured.can_be_fitted])

    def grows(self, quantity: str) -> bool:
        """Whether `backlog` or `deficit_bits` rises with V at the end of the settled points."""
        if len(self.settled) < 2:
            return False
        before, top = self.settled[-2:]
        rise = (top.V / before.V) ** 0.5 if before.V else np.inf
        return bool(getattr(top, quantity).low > rise * getattr(before, quantity).high)

    def keeps_quotas(self, point: SweepPoint) -> bool:
        """In the long run, or on most whole runs and about as often as at any other value."""
        if point.met_by_run is None or not point.settled:
            return point.quotas_met
        return bool(point.met_by_run.mean() > 0.5) and point in candidates(self.points)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {
            "scenario": self.scenario.name,
            "reference": self.reference.name,
            "optimal_cost": self.optimal_cost,
            "best_V": self.best.V if self.settled and not self.grow_store else None,
            "converse_constant": self.converse_constant,
            "law": self.law,
            "backlog_law": self.growth_of("backlog"),
            "deficit_law": self.growth_of("deficit_bits"),
            "points": [p.to_dict() | {"store_ratio": self.store_ratio(p)} for p in self.points],
        }

    @property
    def basis(self) -> str:
        """What the figures rest on, in words."""
        if not self.steady_state:
            return f"whole runs; {basis_of(self.seeds)}"
        exact = [point.method != "simulated" for point in self.points]
        runs = f"mean ± 95% interval over {len(self.seeds)} runs"
        if not any(exact):
            return f"long run; {runs}"
        return "long run; from its Markov chain" + ("" if all(exact) else f", or {runs}")

    def overview(self) -> Table:
        rows = [self._row(point) for point in self.points]
        name = f"sweep-{self.policy}" + ("-growing-store" if self.grow_store else "")
        return Table(name, f"{self.policy} at each {self.parameter} ({self.basis}).", rows)

    def _row(self, point: SweepPoint) -> dict[str, Any]:
        row: dict[str, Any] = {self.parameter: point.V}
        if self.steady_state or self.grow_store:
            row["settled"] = point.settled
        if self.grow_store:
            row["all stores (bits)" if self.scenario.is_network else "store (bits)"] = (
                point.capacity_bits
            )
        row |= {"cost J": point.cost, "gap": point.gap, "gap against": point.reference.name}
        if any(other.store_optimum is not None for other in self.points):
            row["J* of this store"] = np.nan if point.store_optimum is None else point.store_optimum
        if self.converse_constant:
            row["times the best store"] = self.store_ratio(point) or np.nan
        row |= {"backlog": point.backlog, "deficit Z (bits)": point.deficit_bits}
        row["short slots"] = Percent(point.short_share)
        if point.blocked_share is not None:
            row["blocked slots"] = Percent(point.blocked_share)
        row["quotas met"] = point.quotas_met
        if point.quota_share is not None and len(self.seeds) > 1:
            row["runs meeting them"] = Percent(point.quota_share)
        if self.steady_state:
            row |= {"method": point.method, "warm-up (slots)": point.warm_up_slots}
        return row

    def table(self) -> "pd.DataFrame":
        """One row for each point, as a pandas DataFrame."""
        return self.overview().frame()
