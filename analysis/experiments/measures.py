"""What is recorded of one run: numbers for its row, and the rows of the longer tables."""

from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import asdict
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from analysis.experiments.records import rows_of
from analysis.experiments.store import Record
from analysis.report.output import jsonable
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.key_aware.activity import slots_acted
from lyapunov_qkd.simulation.resilience import with_worst_regimes
from lyapunov_qkd.simulation.simulator import simulate

if TYPE_CHECKING:
    from grid.tracking.case import CaseStudy

_cases: deque["CaseStudy"] = deque(maxlen=4)


def measure_run(trace: Trace, scheduler: Scheduler, measures: Collection[str]) -> Record:
    hours = _hour_edges(trace) if "hours" in measures else []
    record = not {"resilience", "mechanisms", "tracking"}.isdisjoint(measures)
    trace = with_worst_regimes(trace) if "regimes" in measures else trace
    run = simulate(trace, scheduler, record=record, marks=hours)
    metrics, details = rows_of(run, measures)
    details["hours"] = [
        {"hour": hour} | run.between(*span).scalars() for hour, span in enumerate(pairwise(hours))
    ]
    if "mechanisms" in measures:
        metrics |= _prefixed("slots_acted", slots_acted(run.history))
    if "tracking" in measures:
        tracking = case_of(trace.scenario).track(run)
        shortage = {"shortage_rmse_kw": tracking.shortage_rmse_kw}
        metrics |= _prefixed("tracking", asdict(tracking.actual.metrics) | shortage)
        details["regulation"] = [
            {"hour": number} | hour.to_dict() for number, hour in enumerate(tracking.actual.hours)
        ]
    return {
        "metrics": metrics,
        "parameters": jsonable(dict(run.parameters)),
        "details": {name: rows for name, rows in details.items() if rows},
    }


def measure_bound(trace: Trace, tolerance: float) -> Record:
    """Without quotas, so that it holds for every scheduler that has bounded key."""
    from oracle.hindsight.solve import hindsight_bound

    bound = hindsight_bound(trace, tolerance=tolerance)
    metrics = {"cost": bound.cost, "achieved_cost": bound.achieved_cost}
    return {"metrics": metrics, "parameters": {}, "details": {}}


def case_of(scenario: Scenario) -> "CaseStudy":
    """Placing a fleet takes far longer than a run, so the runs of one scenario share it."""
    from grid.tracking.case import prepare_case

    if (case := next((c for c in _cases if c.scenario is scenario), None)) is None:
        _cases.append(case := prepare_case(scenario))
    return case


def _hour_edges(trace: Trace) -> list[int]:
    slots_per_hour = max(1.0, 3600 / trace.scenario.slot_s)
    starts = np.arange(0, trace.slots - 0.5, slots_per_hour).round().astype(int).tolist()
    return [*starts, trace.slots]


def _prefixed(prefix: str, values: Mapping[str, float]) -> dict[str, float]:
    return {f"{prefix}.{name}": float(value) for name, value in values.items()}
