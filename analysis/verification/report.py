"""The folder that `verify` and `search` write: the report, counterexamples and verdicts.json."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from analysis.report.manifest import manifest
from analysis.report.output import output_folder, to_json
from analysis.report.writer import REPORT_FILES, write_report
from analysis.verification.results import Verification
from analysis.verification.section import by_scenario, report_section
from lyapunov_qkd.scenario.model import Scenario


@contextmanager
def verification_report(
    out: str | os.PathLike[str] | None, scenario: Scenario | None
) -> Iterator[Callable[[Verification], None]]:
    """A function that writes to `out`, if given. An unfit folder is refused before any run."""
    if out is None:
        yield lambda _: None
    else:
        with output_folder(Path(out).expanduser(), REPORT_FILES) as folder:
            yield partial(_write, folder, scenario)


def _write(folder: Path, scenario: Scenario | None, found: Verification) -> None:
    scenarios = by_scenario(found)
    sections = [report_section(found, results, name) for name, results in scenarios.items()]
    about = manifest(
        scenario, level=found.level, budget_slots=found.budget_slots, seeds=found.seeds
    )
    subtitle = ", ".join(scenarios) or "No counterexample was found"
    write_report(folder, "The paper's claims, tested", subtitle, sections, about)
    (folder / "verdicts.json").write_text(to_json(found), encoding="utf-8")
