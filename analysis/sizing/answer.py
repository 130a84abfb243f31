"""What a sizing finds: a bound that no scheduler can beat, and a size at which one succeeded."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from analysis.report.output import jsonable
from analysis.sizing.axes import UNITS, Quantity, changed, chosen_links, size_of
from analysis.sizing.target import Target
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace, make_trace
from lyapunov_qkd.schedulers.base import Scheduler
from oracle.certificate import Certificate
from oracle.hindsight.feasibility import Shortage
from oracle.results.bound import plain_data

_SUBJECTS = {"key-rate": "mean key rate", "store": "store", "terminals": "number of terminals"}


@dataclass(frozen=True)
class SharePoint:
    size: float
    share: Estimate  # of the runs that succeed


@dataclass(frozen=True, kw_only=True)
class Sizing:
    """A size that no scheduler can beat, and a size at which one reaches the target.

    Each statement has the target's confidence, and is about runs of the scenario's length. If
    `sustainable` or `repeatable` is False, such a run lives off its initial key.

    Every size is in `unit`. On a network a rate or a store is that of `link`, or else the sum over
    all links, which are scaled by a common factor.

    Attributes
    ----------
    quantity : {"key-rate", "store", "terminals"}
        What was sized. A key rate is the supply's mean.
    unit : {"bit/s", "bits", "terminals"}
        Its unit.
    target : Target
        What it was sized for.
    sustainable : bool
        Whether `supply_bps` covers `demand_bps`.
    supply_bps, demand_bps : float
        The link's mean rate, and the least that the target needs in a run without end, in bit/s.
        Both are at the sufficient size if there is one. On a network they are the bottleneck's.
    repeatable : bool or None
        False if too many runs fail when each starts with the key that the last one left. None if
        that was not tried.
    back_to_back : Estimate or None
        The share of those runs that succeed.
    runs : int
        The evidence for `sufficient` is seeds 0 to ``runs - 1``.
    current : float
        The scenario's own size.
    lower_bound : float or None
        Below this rate or store no scheduler reaches the target. None for terminals.
    upper_bound : int or None
        No scheduler carries more terminals. None for another quantity, or if no number was ruled
        out.
    hardest_run_bound : float or None
        The same kind of bound for these very runs, with as few failures as `sufficient` was
        allowed.
    attainable : bool or None
        True if a size was found sufficient, False if even the easiest size searched is ruled out,
        and otherwise None.
    sufficient : float or None
        The size at which `policy` reaches the target.
    estimated : float or None
        Where `policy` reaches the share in these runs, with no margin for chance.
    share : Estimate or None
        The share of the runs that succeed at `sufficient`, with an interval at the target's
        confidence.
    failed_seeds : tuple of int
        The other runs.
    shares : tuple of SharePoint
        The `share` of runs that succeed at each other `size`, from the hardest.
    policy : str or None
        The name of the scheduler that succeeded.
    parameters : mapping
        Its parameters.
    settings, refuted_settings : mapping or None
        The overrides of `scenario` that give the target, and the sufficient or the refuted size.
    refuted_at : float or None
        The size at which `certificates` hold.
    refuted_seeds : tuple of int
        The runs on which no scheduler succeeds at that size.
    bound_runs : int
        They are among seeds 0 to ``bound_runs - 1``.
    conflict : Shortage or None
        What is short on the first of them.
    long_run_bps : float
        The least mean rate of the sized links in bit/s, for any scheduler in a run without end.
    link : str or None
        The one link that was sized.
    links : mapping of str to float
        On a network, `sufficient` by link.
    bottleneck : tuple of str
        On a network, the links behind `supply_bps`.
    aes_unused : bool
        Whether `demand_bps` is higher because the scheduler fails rather than turn to AES.
    scenario : Scenario
        The scenario as it was given. `sized` gives it at the sufficient size.
    scheduler : Scheduler or None
        The scheduler that succeeded.
    certificates : mapping of int to Certificate
        The proof for each refuted seed.

    See Also
    --------
    size
    """

    quantity: Quantity
    unit: str
    target: Target
    sustainable: bool
    supply_bps: float
    demand_bps: float
    repeatable: bool | None = None
    back_to_back: Estimate | None = None
    runs: int
    current: float
    lower_bound: float | None = None
    upper_bound: int | None = None
    hardest_run_bound: float | None = None
    attainable: bool | None = None
    sufficient: float | None = None
    estimated: float | None = None
    share: Estimate | None = None
    failed_seeds: tuple[int, ...] = ()
    shares: tuple[SharePoint, ...] = ()
    policy: str | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    settings: Mapping[str, Any] | None = None
    refuted_at: float | None = None
    refuted_seeds: tuple[int, ...] = ()
    bound_runs: int
    refuted_settings: Mapping[str, Any] | None = None
    conflict: Shortage | None = None
    long_run_bps: float
    link: str | None = None
    links: Mapping[str, float] = field(default_factory=dict)
    bottleneck: tuple[str, ...] = ()
    aes_unused: bool = field(default=False, repr=False)
    scenario: Scenario = field(repr=False)
    scheduler: Scheduler | None = field(default=None, repr=False, compare=False)
    certificates: Mapping[int, Certificate] = field(default_factory=dict, repr=False, compare=False)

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
        return changed(self.scenario, dict(settings))

    def trace(self, seed: int, refuted: bool = False) -> Trace:
        """A run of the scenario that `sized` gives."""
        return make_trace(self.sized(refuted), seed)

    def to_dict(self) -> dict[str, Any]:
        return {**plain_data(self), "factor": self.factor, "caveats": self.scenario.route_caveats}


@dataclass(frozen=True)
class Frontier:
    """The key rate that each store needs.

    Attributes
    ----------
    points : tuple of Sizing
        A sizing of the key rate in bit/s for each of `stores_bits`, by rising store.

    See Also
    --------
    frontier, plot_frontier
    """

    points: tuple[Sizing, ...]

    @property
    def stores_bits(self) -> list[int]:
        """Each point's store, in bits."""
        return [stored_bits(point.scenario, point.link) for point in self.points]

    def to_dict(self) -> dict[str, Any]:
        pairs = zip(self.stores_bits, self.points, strict=True)
        return {"points": [{"store_bits": bits} | point.to_dict() for bits, point in pairs]}


def stored_bits(scenario: Scenario, link: str | None = None) -> int:
    """The capacity of the named link, or of all together."""
    return int(size_of(scenario, "store", chosen_links(scenario, link)))


def subject_of(answer: Sizing, quantity: Quantity | None = None) -> str:
    """What is sized, or another quantity of the same links, to follow "a" or "no"."""
    subject = _SUBJECTS[quantity or answer.quantity]
    if answer.quantity == "terminals" or not answer.scenario.is_network:
        return subject
    return f"{subject} on {answer.link}" if answer.link else f"total {subject}"


def label_of(answer: Sizing, quantity: Quantity | None = None) -> str:
    """The same with its unit, for an axis or a table."""
    subject, unit = subject_of(answer, quantity), UNITS[quantity or answer.quantity]
    return "Terminals" if unit == "terminals" else f"{subject[0].upper()}{subject[1:]} ({unit})"


def _written_parameters(scheduler: Scheduler) -> dict[str, Any]:
    """Those that a scenario file can hold: not, for instance, an object passed from Python."""
    written = {}
    for key, value in jsonable(scheduler.parameters).items():
        with suppress(InputError):
            scheduler.with_parameters(**{key: value})
            written[key] = value
    return written
