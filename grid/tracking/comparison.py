"""Several schedulers tracking the same references, over several seeds."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

from grid.tracking.case import CaseStudy
from grid.tracking.results import AcCheck, Tracking
from grid.tracking.score import HourScore
from grid.tracking.window import outage_window
from lyapunov_qkd.display.tables import Table
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import RegimeSpan
from lyapunov_qkd.scenario.trace import Trace, make_trace
from lyapunov_qkd.simulation.paired import (
    PairedResults,
    Policies,
    Scalars,
    Seeds,
    labelled,
    paired_runs,
    seed_list,
)
from lyapunov_qkd.simulation.simulator import simulate

IDEAL = "ideal"
SHORTAGE = "shortage_rmse_kw"
PASSED = "share_of_hours_passed"
PRECISION = "precision_score"
COST = "cost"


@dataclass(frozen=True, eq=False)
class TrackingComparison(PairedResults):
    """How well several schedulers track the same power references.

    ``estimate(label, metric)`` gives a mean with its 95% interval, and `difference` a difference
    paired by seed. The metric is `rmse_kw` if left out. The label ``ideal`` is the run with
    unbounded key.

    Attributes
    ----------
    case : CaseStudy
        The fleet and the feeder.
    seeds : tuple of int
        The seed of each trace.
    scalars : mapping
        By label and seed, the metrics of a `Tracking`, its `shortage_rmse_kw` and its `silence`.
        With ``sites:``, ``shortage_rmse_kw@North`` is the shortage of that site's own DERs.
        A scheduler also has its `cost`, which is J over the whole run in its scenario's weights.
    hours : mapping
        By label and seed, the `HourScore` of each hour.
    examples : mapping of str to Tracking
        Each scheduler's response on the first seed.
    ac_checks : mapping of str to AcCheck
        The errors of the linearised power flow in those responses.
    regimes : tuple of RegimeSpan
        The supply's regimes on the first seed.
    outage : range
        The first seed's slots that are worth plotting, from `outage_window`.

    See Also
    --------
    compare_tracking
    """

    headline_metrics = (
        "rmse_kw",
        PRECISION,
        "nrmse",
        "violations",
        SHORTAGE,
        "regulation_score",
        PASSED,
    )

    case: CaseStudy
    seeds: tuple[int, ...]
    scalars: Scalars = field(repr=False)
    examples: Mapping[str, Tracking] = field(repr=False)
    regimes: tuple[RegimeSpan, ...]
    outage: range
    hours: Mapping[str, tuple[tuple[HourScore, ...], ...]] = field(default_factory=dict, repr=False)

    @cached_property
    def ac_checks(self) -> Mapping[str, AcCheck]:
        return {label: self.case.check_ac(example) for label, example in self.examples.items()}

    def estimate(self, label: str, metric: str | None = None) -> Estimate:
        """The mean over seeds, with its 95% interval.

        For the share of hours that pass it is the binomial interval, which stays wide when every
        hour passes. The hours of one run depend on each other, so a seed counts as one trial.
        """
        return self.share(label, PASSED) if metric == PASSED else super().estimate(label, metric)

    def hourly(self) -> Table:
        """The regulation score and its parts, for each scheduler, seed and hour."""
        rows = [
            {"policy": label, "seed": seed, "hour": number, **hour.to_dict()}
            for label, runs in self.hours.items()
            for seed, hours in zip(self.seeds, runs, strict=True)
            for number, hour in enumerate(hours)
        ]
        return Table("regulation-hours", "The regulation score of every hour", rows, folded=True)

    def to_dict(self) -> dict[str, Any]:
        """Each scheduler's estimates, and the score of every hour."""
        estimates = {
            label: {metric: found.to_dict() for metric, found in self.estimates(label).items()}
            for label in self.scalars
        }
        return {"seeds": list(self.seeds), "estimates": estimates, "hours": self.hourly().rows}

    def difference(self, label: str, other: str = IDEAL, metric: str | None = None) -> Estimate:
        """`label` less `other`, paired by seed."""
        return super().difference(label, other, metric)


def _summary(tracking: Tracking, sites: tuple[str, ...], **more: float) -> tuple[Any, Any]:
    """The scalars and the hours, since time series are too large to keep for every seed."""
    scalars = asdict(tracking.actual.metrics) | {SHORTAGE: tracking.shortage_rmse_kw} | more
    for site in dict.fromkeys(sites):
        clusters = [cluster for cluster, own in enumerate(sites) if own == site]
        scalars[f"{SHORTAGE}@{site}"] = tracking.shortage_at_kw(clusters)
    return scalars | tracking.silence(), tracking.actual.hours


def compare_tracking(
    case: CaseStudy,
    policies: Policies,
    seeds: Seeds = None,
    *,
    variants: Mapping[str, Scenario] | None = None,
) -> TrackingComparison:
    """Simulate several schedulers on the same traces, and track the power of each run.

    Parameters
    ----------
    case : CaseStudy
        The fleet and the feeder, from `prepare_case`.
    policies : list or dict
        Schedulers, each in any form that `get_scheduler` takes. A dict gives them labels.
    seeds : int or iterable of int, optional
        A count N, which means seeds 0 to N - 1, or the seeds themselves. By default the scenario's
        count.
    variants : dict of str to Scenario, optional
        For some labels, a scenario to run in place of the case's: one with the same messages and
        other weights or key, such as that of `weigh_by_tracking`.

    Returns
    -------
    TrackingComparison
        The tracking errors in kW and the regulation scores, beside those with unbounded key.

    Examples
    --------
    >>> from grid import compare_tracking, prepare_case
    >>> case = prepare_case({"extends": "vpp50", "duration_s": 60})
    >>> found = compare_tracking(case, ["priority"], seeds=2)
    >>> found.estimate("ideal", "shortage_rmse_kw").mean
    0.0
    """
    schedulers, chosen = labelled(policies), seed_list(seeds, case.scenario)
    if IDEAL in schedulers and not schedulers[IDEAL].unbounded_key:
        raise InputError(f"the label {IDEAL!r} is kept for the run with unbounded key")
    sites, variants = case.scenario.sites or (), variants or {}
    if unknown := [label for label in variants if label not in schedulers]:
        raise InputError(f"variants: no scheduler has the label {unknown[0]!r}")
    examples: dict[str, Tracking] = {}
    ideal: dict[int | None, Any] = {}  # by seed; every tracking carries that run

    def track(trace: Trace, label: str) -> Any:
        own = make_trace(variants[label], trace.seed or 0) if label in variants else trace
        run = simulate(own, schedulers[label], record=True)
        tracking = case.track(run, like=None if own is trace else trace)
        examples.setdefault(label, tracking)
        if trace.seed not in ideal:
            ideal[trace.seed] = _summary(replace(tracking, actual=tracking.ideal), sites)
        return _summary(tracking, sites, cost=run.cost)

    labels = {label: label for label in schedulers}
    runs = paired_runs(case.scenario, labels, chosen, track, "Tracking power")
    runs[IDEAL] = tuple(ideal.values())
    first = make_trace(case.scenario, chosen[0])
    return TrackingComparison(
        case=case,
        seeds=chosen,
        scalars={label: tuple(scalars for scalars, _ in own) for label, own in runs.items()},
        hours={label: tuple(hours for _, hours in own) for label, own in runs.items()},
        examples=examples,
        regimes=first.regimes,
        outage=outage_window(first, next(iter(examples.values())).window),
    )
