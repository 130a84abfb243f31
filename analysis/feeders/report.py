"""A feeder with its report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from analysis.feeders.case import FeederCase, place_on_feeder
from analysis.feeders.section import feeder_section
from analysis.report.manifest import manifest
from analysis.report.writer import optional_report
from lyapunov_qkd.files.hashing import sha256_of


def report_feeder(out: Path | None, source: str, changes: Mapping[str, Any]) -> FeederCase:
    """`place_on_feeder`, with its figures and tables written to `out`."""
    with optional_report(out) as write:
        case = place_on_feeder(source, changes)
        about = manifest(command="feeder", feeder=source, changes=changes)
        about["input_sha256"] = {str(path): sha256_of(path) for path in case.files}
        about["files_read"] = [reading.to_dict() for reading in case.files_read]
        write(case.feeder.name, "A feeder and its DERs", [feeder_section(case)], about)
    return case
