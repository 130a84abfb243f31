"""A sweep with its report."""

from pathlib import Path
from typing import Any

from analysis.report.manifest import manifest
from analysis.report.writer import optional_report
from analysis.sweeps.runner import Sweep, sweep
from analysis.sweeps.section import sweep_section
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.registry import Policy


def report_sweep(out: Path | None, scenario: Scenario, policy: Policy, **options: Any) -> Sweep:
    """`sweep`, with its figures and table written to `out`."""
    with optional_report(out) as write:
        result = sweep(scenario, policy, **options)
        about = manifest(scenario, seeds=result.seeds, sweep=result)
        title = f"{scenario.name}: sweep of {result.parameter}"
        write(title, f"Scheduler {result.policy}.", [sweep_section(result)], about)
    return result
