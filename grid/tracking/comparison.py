"""Several schedulers tracking the same references, over several seeds."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field

from grid.tracking.case import CaseStudy
from grid.tracking.results import AcCheck, Tracking
from grid.tracking.window import outage_window
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.paired import (
    PairedResults,
    Policies,
    Scalars,
    Seeds,
    labelled,
    paired_runs,
    seed_list,
)
from lyapunov_qkd.scenario.supply import RegimeSpan
from lyapunov_qkd.simulator import simulate
from lyapunov_qkd.trace import Trace, make_trace

IDEAL = "ideal"


@dataclass(frozen=True, eq=False)
class TrackingComparison(PairedResults):
    """`scalars[label]` has, for each seed, the `TrackingMetrics` and `shortage_rmse_kw`.

    The label `ideal` is the run with unbounded key. `examples`, `ac_checks`, `regimes` and
    `outage` (the slots worth plotting) are those of the first seed.
    """

    headline_metrics = "rmse_kw", "nrmse", "violations", "shortage_rmse_kw"

    case: CaseStudy
    seeds: tuple[int, ...]
    scalars: Mapping[str, tuple[Mapping[str, float], ...]] = field(repr=False)
    examples: Mapping[str, Tracking] = field(repr=False)
    ac_checks: Mapping[str, AcCheck]
    regimes: tuple[RegimeSpan, ...]
    outage: range

    def _all_scalars(self) -> Scalars:
        return self.scalars

    def difference(self, label: str, other: str = IDEAL, metric: str | None = None) -> Estimate:
        """`label` less `other`, paired by seed."""
        return super().difference(label, other, metric)


def compare_tracking(
    case: CaseStudy,
    policies: Policies,
    seeds: Seeds = None,
) -> TrackingComparison:
    """Simulate and track each scheduler on each seed's trace."""
    schedulers, chosen = labelled(policies), seed_list(seeds, case.scenario)
    if IDEAL in schedulers and not schedulers[IDEAL].unbounded_key:
        raise InputError(f"the label {IDEAL!r} is kept for the run with unbounded key")
    examples: dict[str, Tracking] = {}
    ideal: dict[int | None, dict[str, float]] = {}  # by seed; every tracking carries that run

    def track(trace: Trace, label: str) -> dict[str, float]:
        tracking = case.track(simulate(trace, schedulers[label], record=True))
        examples.setdefault(label, tracking)
        ideal[trace.seed] = asdict(tracking.ideal.metrics) | {"shortage_rmse_kw": 0.0}
        return asdict(tracking.actual.metrics) | {"shortage_rmse_kw": tracking.shortage_rmse_kw}

    labels = {label: label for label in schedulers}
    scalars = paired_runs(case.scenario, labels, chosen, track, "Tracking power")
    first = make_trace(case.scenario, chosen[0])
    return TrackingComparison(
        case=case,
        seeds=chosen,
        scalars=scalars | {IDEAL: tuple(ideal.values())},
        examples=examples,
        ac_checks={label: case.check_ac(example) for label, example in examples.items()},
        regimes=first.regimes,
        outage=outage_window(first, next(iter(examples.values())).window),
    )
