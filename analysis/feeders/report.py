"""A feeder with its report."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from analysis.feeders.case import FeederCase, place_on_feeder
from analysis.feeders.section import feeder_section
from analysis.feeders.tracking_section import power_sections
from analysis.report.manifest import manifest
from analysis.report.writer import optional_report
from lyapunov_qkd.files.hashing import sha256_of
from lyapunov_qkd.schedulers.base import Scheduler


def report_feeder(
    out: Path | None,
    source: str,
    changes: Mapping[str, Any],
    policies: Sequence[Scheduler] = (),
    seeds: int | None = None,
    track: bool | None = None,
) -> FeederCase:
    """`place_on_feeder`, with its figures and tables written to `out`."""
    with optional_report(out) as write:
        case = place_on_feeder(source, changes, policies, seeds, track)
        about = manifest(command="feeder", feeder=source, changes=changes)
        if case.tracking:
            about["seeds"] = list(case.tracking.seeds)
            given = {policy.name: policy.parameters for policy in policies}
            about["schedulers"] = {name: given.get(name, {}) for name in case.tracking.examples}
        about["input_sha256"] = {str(path): sha256_of(path) for path in case.files}
        about["files_read"] = [reading.to_dict() for reading in case.files_read]
        sections = [feeder_section(case), *power_sections(case)]
        write(case.feeder.name, "A feeder and its DERs", sections, about)
    return case
