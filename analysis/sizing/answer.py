"""Sizing: a bound that no scheduler can beat, and a size at which one succeeded."""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from analysis.report.output import jsonable
from analysis.sizing.axes import UNITS, Axis, Quantity, size_of
from analysis.sizing.links import RATE_ROUNDING, chosen_links, least_mean_bps, without_aes
from analysis.sizing.necessary import Refutation, highest_refuted
from analysis.sizing.outcomes import Outcomes
from analysis.sizing.repeating import back_to_back
from analysis.sizing.runs import Draws, Runs, kept_draws
from analysis.sizing.sufficient import (
    Effort,
    SharePoint,
    confirm,
    default_candidates,
    share_curve,
    tune,
)
from analysis.sizing.target import Target
from lyapunov_qkd.errors import InputError, InputWarning
from lyapunov_qkd.estimates import Estimate, share_of
from lyapunov_qkd.progress import steps
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler
from lyapunov_qkd.trace import Trace, make_trace
from oracle.certificate import Certificate
from oracle.feasibility import average_condition
from oracle.hindsight.feasibility import Shortage, shortage

FRONTIER_FACTORS = (0.25, 0.5, 1, 2, 4)


@dataclass(frozen=True, kw_only=True)
class Sizing:
    """Sizes are mean key rates in bit/s, stores in bits, or numbers of terminals.

    No scheduler reaches the target below `lower_bound` or, for terminals, above `upper_bound`.
    `policy` reaches it at `sufficient`, as seeds 0 to `runs` - 1 show. Each statement has the
    target's confidence, and is about runs of the scenario's length: if `sustainable` or
    `repeatable` is False, such a run lives off its initial key. `settings` and `refuted_settings`
    are overrides of `scenario`.

    On a network a rate or a store is that of `link`, or else the sum over all links, which are
    scaled by a common factor. `supply_bps` and `demand_bps` are then those of the bottleneck.
    """

    quantity: Quantity
    unit: str
    target: Target
    sustainable: bool  # `supply_bps` covers `demand_bps`
    supply_bps: float  # the link's mean rate, at the sufficient size if there is one
    demand_bps: float  # the least mean rate for the target in a run without end, at that size
    repeatable: bool | None = None  # False: too many runs fail with the key that the last one left
    back_to_back: Estimate | None = None  # the share of those that succeed
    runs: int
    current: float  # the scenario's own size
    lower_bound: float | None  # None for terminals
    upper_bound: int | None  # for terminals alone; None if no number was ruled out
    hardest_run_bound: float | None  # the same kind of bound, for as few failures as `runs` allow
    attainable: bool | None  # False: ruled out at the easiest size searched
    sufficient: float | None
    estimated: float | None  # where `policy` reaches the share in these runs, with no margin
    share: Estimate | None  # of the runs that succeed at `sufficient`
    failed_seeds: tuple[int, ...]  # the other runs
    replayed: bool  # False: a run that succeeded at a harder size was not run again at this one
    shares: tuple[SharePoint, ...]  # the share at other sizes, from the hardest
    policy: str | None
    parameters: Mapping[str, Any]
    settings: Mapping[str, Any] | None
    refuted_at: float | None  # the size at which `certificates` hold
    refuted_seeds: tuple[int, ...]
    bound_runs: int  # `refuted_seeds` are among so many, from 0
    refuted_settings: Mapping[str, Any] | None
    conflict: Shortage | None  # on the first of `refuted_seeds`
    long_run_bps: float  # the least mean rate of the sized links, for any scheduler and no end
    link: str | None = None  # the one link that was sized
    links: Mapping[str, float] = field(default_factory=dict)  # on a network: `sufficient` by link
    bottleneck: tuple[str, ...] = ()  # on a network: the links behind `supply_bps`
    aes_unused: bool = field(default=False, repr=False)  # `demand_bps` is the higher for that
    scenario: Scenario = field(repr=False)
    scheduler: Scheduler | None = field(repr=False, compare=False)
    certificates: Mapping[int, Certificate] = field(repr=False, compare=False)

    @property
    def factor(self) -> float | None:
        """`sufficient` over the scenario's own size."""
        known = self.sufficient is not None and self.current
        return (self.sufficient or 0) / self.current if known else None

    def sized(self, refuted: bool = False) -> Scenario:
        """The scenario at the sufficient size, or at the size that the certificates refute.

        It holds the target's quotas and outage, and the parameters of `policy`.
        """
        settings = self.refuted_settings if refuted else self.settings
        if settings is None:
            raise InputError(f"no size was {'refuted' if refuted else 'found sufficient'}")
        if self.scheduler is not None:
            tuned = {self.scheduler.name: _written_parameters(self.scheduler)}
            settings = {**settings, "schedulers": {**self.scenario.schedulers, **tuned}}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # `size` has said it
            return self.scenario.override(settings)

    def trace(self, seed: int, refuted: bool = False) -> Trace:
        """A run of the scenario that `sized` gives."""
        return make_trace(self.sized(refuted), seed)

    def to_dict(self) -> dict[str, Any]:
        data = {f.name: getattr(self, f.name) for f in fields(self) if f.repr}
        conflict = self.conflict and {
            f.name: getattr(self.conflict, f.name) for f in fields(self.conflict) if f.repr
        }
        return data | {
            "target": asdict(self.target),
            "factor": self.factor,
            "conflict": conflict,
            "share": self.share and self.share.to_dict(),
            "back_to_back": self.back_to_back and self.back_to_back.to_dict(),
            "shares": [point.to_dict() for point in self.shares],
        }


@dataclass(frozen=True)
class Frontier:
    """The key rate that each store needs, by rising store."""

    points: tuple[Sizing, ...]

    @property
    def stores_bits(self) -> list[int]:
        return [stored_bits(point.scenario, point.link) for point in self.points]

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
    most_runs: int | None = None,
    link: str | None = None,
) -> Sizing:
    """The least key rate, the least store or the most terminals, with all else as it is.

    `quantity` is `key-rate`, `store` or `terminals`. The supply keeps its shape, and the store
    starts as full, by share, as in `scenario`. `target` is by default the quotas in 90% of runs.
    The best of `policies` is used; by default, `quota-first` at several settings, and `dpp`.
    `hardest_run=False` saves the time for `hardest_run_bound`. `most_runs` is the number of fresh
    runs where a few do not settle the size; more bring `sufficient` nearer to `estimated`.
    On a network, `link` names the link to size; by default all are scaled by a common factor.
    """
    effort = Effort(most_runs, hardest_run=hardest_run)
    return size_with(
        load_scenario(scenario), quantity, target or Target(), policies, effort, link=link
    )


def size_with(
    scenario: Scenario,
    quantity: Quantity,
    target: Target,
    policies: Sequence[Policy] | None,
    effort: Effort,
    draws: Draws | None = None,
    link: str | None = None,
) -> Sizing:
    """`size` at a given effort, with traces that several sizings may share."""
    target = target.resolved(scenario)
    effort.check(target.confirming_runs)
    goal = target.settings(scenario)
    axis = Axis.of(quantity, scenario.override(goal), link)
    fixed = [c.name for c in scenario.classes if not c.arrivals.follows_terminals]
    if quantity == "terminals" and fixed:
        note = f"the traffic of {', '.join(fixed)} is a total, and stays as it is for any terminals"
        warnings.warn(note, InputWarning, stacklevel=3)
    runs = Runs(axis, target, draws)
    chosen, start = tune(runs, _candidates(policies, scenario))
    outcomes = Outcomes(runs, chosen)
    found = confirm(outcomes, start, effort)
    enough = None if found is None else found.position
    count, failed = (target.runs, ()) if found is None else (found.runs, found.failed_seeds)
    shares = share_curve(outcomes, found) if found and effort.curve else ()

    bound_runs = effort.bound_runs or target.runs
    too_many = min(target.refuting_failures(bound_runs), bound_runs)
    refuted = highest_refuted(outcomes, bound_runs, too_many, enough, effort.tolerance)
    bound, conflict, hardest = _bound(runs, refuted), None, None
    if refuted is not None:
        seed, certificate = next(iter(refuted.certificates.items()))
        conflict = shortage(runs.trace(refuted.position, seed), certificate)
    if effort.hardest_run:
        too_many = max(0, target.allowed_failures(count)) + 1
        hardest = highest_refuted(outcomes, count, too_many, enough, effort.tolerance)
    hopeless = refuted is not None and refuted.position == axis.easiest

    sized = axis.scenario if enough is None else runs.scenario(enough)
    scheduler = None if found is None else chosen.resolved(sized)
    again = back_to_back(outcomes, found) if found and effort.replay else None
    # A scheduler that fails rather than turn to AES needs the key for the one-time pad.
    balance = cheapest = average_condition(sized).cheapest
    if again and again.refuted:
        balance = average_condition(without_aes(sized, ~again.used_aes)).cheapest
    by_link = sized.is_network and enough is not None and quantity != "terminals"
    return Sizing(
        quantity=quantity,
        unit=UNITS[quantity],
        target=target,
        sustainable=balance.cover >= 1 - RATE_ROUNDING,
        supply_bps=float(f"{balance.supply_bps:.14g}"),
        demand_bps=balance.demand_bps,
        repeatable=None if again is None else not again.refuted,
        back_to_back=None if again is None else again.share,
        runs=count,
        current=size_of(axis.scenario, quantity, axis.links),
        lower_bound=None if quantity == "terminals" else bound or 0,
        upper_bound=round(bound) if quantity == "terminals" and bound is not None else None,
        hardest_run_bound=_bound(runs, hardest),
        attainable=True if enough is not None else False if hopeless else None,
        sufficient=None if enough is None else runs.size(enough),
        estimated=None if found is None or found.estimate is None else runs.size(found.estimate),
        share=share_of(count - len(failed), count, target.confidence) if found else None,
        failed_seeds=failed,
        replayed=effort.replay,
        shares=shares,
        policy=None if scheduler is None else scheduler.name,
        parameters={} if scheduler is None else scheduler.parameters,
        settings=None if enough is None else goal | axis.settings(enough),
        refuted_at=None if refuted is None else runs.size(refuted.position),
        refuted_seeds=() if refuted is None else tuple(refuted.certificates),
        bound_runs=bound_runs,
        refuted_settings=None if refuted is None else goal | axis.settings(refuted.position),
        conflict=conflict,
        long_run_bps=least_mean_bps(axis.scenario, axis.links),
        link=link,
        links={sized.link_names[n]: size_of(sized, quantity, (n,)) for n in axis.links if by_link},
        bottleneck=tuple(balance.links),
        aes_unused=balance.cover < cheapest.cover,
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
    most_runs: int | None = None,
    link: str | None = None,
) -> Frontier:
    """Size the key rate for each of `stores_bits`; by default from 1/4 to 4 times the scenario's.

    `target`, `policies`, `most_runs` and `link` are as in `size`.
    """
    scenario, target = load_scenario(scenario), target or Target()
    if stores_bits is None:
        own = stored_bits(scenario, link) or int(scenario.table.otp_bits.sum())
        stores_bits = [own * factor for factor in FRONTIER_FACTORS]
    if not (len(stores_bits) and all(0 <= bits < math.inf for bits in stores_bits)):
        raise InputError(f"stores {list(stores_bits)}: give one or more sizes in bits, 0 or more")
    effort = Effort(most_runs, curve=False, hardest_run=False)
    draws = kept_draws(scenario.override(target.settings(scenario)))
    return Frontier(
        tuple(
            size_with(
                with_store(scenario, bits, link), "key-rate", target, policies, effort, draws, link
            )
            for bits in steps(sorted({round(bits) for bits in stores_bits}), "Frontier")
        )
    )


def stored_bits(scenario: Scenario, link: str | None = None) -> int:
    """The capacity of the named link, or of all together."""
    return int(size_of(scenario, "store", chosen_links(scenario, link)))


def with_store(scenario: Scenario, bits: int, link: str | None = None) -> Scenario:
    return scenario.override(Axis.of("store", scenario, link).settings(bits))


def _written_parameters(scheduler: Scheduler) -> dict[str, Any]:
    """Those that a scenario file can hold: not, for instance, an object passed from Python."""
    written = {}
    for key, value in jsonable(scheduler.parameters).items():
        with suppress(InputError):
            scheduler.with_parameters(**{key: value})
            written[key] = value
    return written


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
