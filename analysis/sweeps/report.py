"""Sweeps with their report."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from analysis.report.manifest import manifest
from analysis.report.writer import optional_report
from analysis.sweeps.results import Sweep
from analysis.sweeps.runner import require_parameter, sweep
from analysis.sweeps.section import sweep_section
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler

_KEPT = ".lqkd-points"


def report_sweeps(
    out: Path | None,
    scenario: Scenario,
    schedulers: Mapping[str, Scheduler],
    parameter: str,
    **options: Any,
) -> dict[str, Sweep]:
    """`sweep` of each scheduler, with one figure and their tables written to `out`.

    Until the report is there, `out` keeps the finished points.
    """
    for scheduler in schedulers.values():
        require_parameter(scheduler, parameter)
    keep = out and out / _KEPT
    with optional_report(out) as write:
        found = {
            label: sweep(scenario, scheduler, parameter=parameter, keep=keep, **options)
            for label, scheduler in schedulers.items()
        }
        first, section = next(iter(found.values())), sweep_section(*found.values())
        about = manifest(scenario, seeds=first.seeds, sweep=as_document(found))
        write(
            f"{scenario.name}: sweep of {parameter}", f"{listing(list(found))}.", [section], about
        )
    if keep:
        shutil.rmtree(keep, ignore_errors=True)
    return found


def as_document(found: Mapping[str, Sweep]) -> Sweep | dict[str, Any]:
    """One sweep as it is, or several under `policies`."""
    return next(iter(found.values())) if len(found) == 1 else {"policies": found}
