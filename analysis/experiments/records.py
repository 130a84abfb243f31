"""What is measured of a finished run: numbers for its row, and the rows of the longer tables."""

import math
from collections.abc import Collection
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from lyapunov_qkd.simulation.resilience import measure_resilience
from lyapunov_qkd.simulation.simulator import Run


class RunRows(NamedTuple):
    metrics: dict[str, float]
    details: dict[str, list[dict[str, Any]]]


def rows_of(run: Run, measures: Collection[str] = ()) -> RunRows:
    """`measures` are any of `regimes`, `delays` and, for a recorded run, `resilience`."""
    metrics = run.scalars() | {"causal": float(run.causal)}
    metrics["unbounded_key"] = float(run.unbounded_key)
    details = {}
    if "regimes" in measures:
        details["regimes"] = [{"regime": r} | m.scalars() for r, m in run.by_regime().items()]
    if "delays" in measures:
        details["delays"] = delay_rows(run, run.classes)
    if "resilience" in measures:
        found = measure_resilience(run)
        metrics |= {f"resilience.{name}": value for name, value in found.scalars().items()}
        details["recoveries"] = [asdict(recovery) for recovery in found.recoveries]
    return RunRows(metrics, details)


def delay_rows(run: Run, classes: Collection[str]) -> list[dict[str, Any]]:
    """How many messages of each class had each delay. A discarded one's is infinite."""
    rows = []
    for name in classes:
        metrics = run.classes[name]
        ages = np.flatnonzero(metrics.delay_counts).tolist()
        counts = {round((a + 1) * run.slot_s, 12): int(metrics.delay_counts[a]) for a in ages}
        counts[math.inf] = metrics.discarded
        rows += [{"class": name, "delay_s": d, "messages": n} for d, n in counts.items() if n]
    return rows
