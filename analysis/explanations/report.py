"""An explanation with its report."""

from pathlib import Path
from typing import Any

from analysis.explanations.section import gap_section
from analysis.explanations.split import Explanation, explain
from analysis.report.manifest import manifest
from analysis.report.writer import optional_report
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.registry import Policy


def report_gap(out: Path | None, scenario: Scenario, policy: Policy, **options: Any) -> Explanation:
    """`explain`, with its figure and table written to `out`."""
    with optional_report(out) as write:
        found = explain(scenario, policy, **options)
        about = manifest(scenario, seeds=found.seeds, explanation=found)
        title = f"{scenario.name}: the gap of {found.policy}"
        write(title, f"Costs are per slot ({found.basis}).", [gap_section(found)], about)
    return found
