"""One sizing with its report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from analysis.report.manifest import manifest
from analysis.report.writer import optional_report
from analysis.sizing.axes import Quantity
from analysis.sizing.requirements import Requirements
from analysis.sizing.runner import frontier, size
from analysis.sizing.section import sizing_section
from analysis.sizing.target import Target
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.registry import Policy


def report_sizing(
    out: Path | None,
    scenario: Scenario,
    quantity: Quantity,
    *,
    target: Target,
    policies: Sequence[Policy] = (),
    with_frontier: bool = False,
    stores_bits: Sequence[float] = (),
    most_runs: int | None = None,
    link: str | None = None,
) -> Requirements:
    """`size`, and `frontier` if asked for or given stores. `out` gets the report and proofs."""
    with optional_report(out) as write:
        curve = None
        how: dict[str, Any] = {"target": target, "policies": policies, "most_runs": most_runs}
        if with_frontier or stores_bits:
            curve = frontier(scenario, stores_bits or None, link=link, **how)
        answer = size(scenario, quantity, link=link, **how)
        about = manifest(scenario, sizing=answer, frontier=curve)
        sections = [sizing_section([answer], curve)]
        write(f"{scenario.name}: sizing", f"Sized for {quantity}.", sections, about)
    return Requirements((answer,), curve)
