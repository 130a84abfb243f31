"""Sizing: a bound that no scheduler can beat, and a size at which one succeeded."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from analysis.sizing.axes import UNITS, Axis, Quantity, least_mean_bps
from analysis.sizing.necessary import Refutation, highest_refuted
from analysis.sizing.runs import Runs
from analysis.sizing.sufficient import confirm, default_candidates, tune
from analysis.sizing.target import Target
from lyapunov_qkd.errors import InputError, InputWarning
from lyapunov_qkd.progress import steps
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler
from lyapunov_qkd.trace import Trace, make_trace
from oracle.certificate import Certificate
from oracle.hindsight.feasibility import Shortage, shortage

FRONTIER_FACTORS = (0.25, 0.5, 1, 2, 4)


@dataclass(frozen=True, kw_only=True)
class Sizing:
    """Sizes are mean key rates in bit/s, stores in bits, or numbers of terminals.

    No scheduler reaches the target below `lower_bound` or, for terminals, above `upper_bound`.
    `policy` met it in every run of seeds 0 to `runs` - 1 at `sufficient`. Each statement has the
    target's confidence. `settings` and `refuted_settings` are overrides of `scenario`.
    """

    quantity: Quantity
    unit: str
    target: Target
    runs: int
    current: float  # the scenario's own size
    lower_bound: float | None  # None for terminals
    upper_bound: int | None  # for terminals alone; None if no number was ruled out
    hardest_run_bound: float | None  # the same kind of bound, for succeeding in all of these runs
    attainable: bool | None  # False: ruled out at the easiest size searched
    sufficient: float | None
    policy: str | None
    parameters: Mapping[str, Any]
    settings: Mapping[str, Any] | None
    refuted_at: float | None  # the size at which `certificates` hold
    refuted_seeds: tuple[int, ...]
    refuted_settings: Mapping[str, Any] | None
    conflict: Shortage | None  # on the first of `refuted_seeds`
    long_run_bps: float  # the least mean rate for the target with a store without limit
    scenario: Scenario = field(repr=False)
    scheduler: Scheduler | None = field(repr=False, compare=False)
    certificates: Mapping[int, Certificate] = field(repr=False, compare=False)

    def trace(self, seed: int, refuted: bool = False) -> Trace:
        """A run at the sufficient size, or at the size that the certificates refute."""
        settings = self.refuted_settings if refuted else self.settings
        if settings is None:
            raise InputError(f"no size was {'refuted' if refuted else 'found sufficient'}")
        return self.target.applied_to(make_trace(self.scenario.override(settings), seed))

    def to_dict(self) -> dict[str, Any]:
        data = {f.name: getattr(self, f.name) for f in fields(self) if f.repr}
        conflict = self.conflict and {
            f.name: getattr(self.conflict, f.name) for f in fields(self.conflict) if f.repr
        }
        return data | {"target": asdict(self.target), "conflict": conflict}


@dataclass(frozen=True)
class Frontier:
    """The key rate that each store needs, by rising store."""

    points: tuple[Sizing, ...]

    @property
    def stores_bits(self) -> list[int]:
        return [point.scenario.keys.capacity_bits for point in self.points]

    def to_dict(self) -> dict[str, Any]:
        pairs = zip(self.stores_bits, self.points, strict=True)
        return {"points": [{"store_bits": bits} | point.to_dict() for bits, point in pairs]}


def size(
    scenario: ScenarioLike,
    quantity: Quantity = "key-rate",
    *,
    target: Target | None = None,
    policies: Sequence[Policy] | None = None,
    hardest_run: bool = True,
) -> Sizing:
    """The least key rate, the least store or the most terminals, with all else as it is.

    The supply keeps its shape, and the store starts as full, by share, as in the scenario.
    The best of `policies` is used; by default, `quota-first` at several settings, and `dpp`.
    `hardest_run=False` saves the time for `hardest_run_bound`.
    """
    scenario = load_scenario(scenario)
    target = (target or Target()).resolved(scenario)
    goal = target.settings(scenario)
    axis = Axis.of(quantity, scenario.override(goal))
    fixed = [c.name for c in scenario.classes if not c.arrivals.follows_terminals]
    if quantity == "terminals" and fixed:
        note = f"the traffic of {', '.join(fixed)} is a total, and stays as it is for any terminals"
        warnings.warn(note, InputWarning, stacklevel=2)
    runs = Runs(axis, target)
    scheduler, tuned = tune(runs, _candidates(policies, scenario)) or (None, 0)
    enough = None if scheduler is None else confirm(runs, scheduler, tuned)
    refuted = highest_refuted(runs, enough, target.refuting_runs)
    bound, conflict = _bound(runs, refuted), None
    if refuted is not None:
        seed, certificate = next(iter(refuted.certificates.items()))
        conflict = shortage(runs.trace(refuted.position, seed), certificate)
    hopeless = refuted is not None and refuted.position == axis.easiest
    scheduler = None if enough is None else scheduler and scheduler.resolved(runs.scenario(enough))
    return Sizing(
        quantity=quantity,
        unit=UNITS[quantity],
        target=target,
        runs=target.runs,
        current=_current(scenario, quantity),
        lower_bound=None if quantity == "terminals" else bound or 0,
        upper_bound=round(bound) if quantity == "terminals" and bound is not None else None,
        hardest_run_bound=_bound(runs, highest_refuted(runs, enough, 1)) if hardest_run else None,
        attainable=True if enough is not None else False if hopeless else None,
        sufficient=None if enough is None else runs.size(enough),
        policy=None if scheduler is None else scheduler.name,
        parameters={} if scheduler is None else scheduler.parameters,
        settings=None if enough is None else goal | axis.settings(enough),
        refuted_at=None if refuted is None else runs.size(refuted.position),
        refuted_seeds=() if refuted is None else tuple(refuted.certificates),
        refuted_settings=None if refuted is None else goal | axis.settings(refuted.position),
        conflict=conflict,
        long_run_bps=least_mean_bps(axis.scenario),
        scenario=scenario,
        scheduler=scheduler,
        certificates={} if refuted is None else refuted.certificates,
    )


def frontier(
    scenario: ScenarioLike,
    stores_bits: Sequence[float] | None = None,
    *,
    target: Target | None = None,
    policies: Sequence[Policy] | None = None,
) -> Frontier:
    """Size the key rate for each store; by default from 1/4 to 4 times the scenario's."""
    scenario = load_scenario(scenario)
    if stores_bits is None:
        own = scenario.keys.capacity_bits or int(scenario.table.otp_bits.sum())
        stores_bits = [own * factor for factor in FRONTIER_FACTORS]
    if not (len(stores_bits) and all(0 <= bits < math.inf for bits in stores_bits)):
        raise InputError(f"stores {list(stores_bits)}: give one or more sizes in bits, 0 or more")
    axis, points = Axis.of("store", scenario), []
    for bits in steps(sorted({round(bits) for bits in stores_bits}), "Frontier"):
        resized = scenario.override(axis.settings(bits))
        points.append(
            size(resized, "key-rate", target=target, policies=policies, hardest_run=False)
        )
    return Frontier(tuple(points))


def _candidates(policies: Sequence[Policy] | None, scenario: Scenario) -> list[Scheduler]:
    if not policies:
        return default_candidates()
    schedulers = [get_scheduler(policy) for policy in policies]
    for scheduler in schedulers:
        if scheduler.unbounded_key or not scheduler.resolved(scenario).causal:
            raise InputError(
                f"{scheduler.name} sees the future or has unbounded key, so its success shows "
                "nothing about a real link; name a causal scheduler"
            )
    return schedulers


def _bound(runs: Runs, refuted: Refutation | None) -> float | None:
    """Stores and terminals are whole, so the bound is the next size after the refuted one."""
    if refuted is None:
        return None
    refuted_size = runs.size(refuted.position)
    return (
        refuted_size if runs.axis.quantity == "key-rate" else refuted_size + round(runs.axis.step)
    )


def _current(scenario: Scenario, quantity: Quantity) -> float:
    if quantity == "key-rate":
        return float(f"{scenario.mean_supply_bits / scenario.slot_s:.14g}")
    return scenario.keys.capacity_bits if quantity == "store" else scenario.terminals
