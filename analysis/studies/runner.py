"""Every question asked of one scenario, answered in one report."""

import importlib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from analysis.report.content import Section
from analysis.report.manifest import manifest
from analysis.report.output import output_folder, write_csv
from analysis.report.writer import REPORT_FILES, write_report
from analysis.studies.context import StudyContext
from lyapunov_qkd.comparison import Comparison
from lyapunov_qkd.errors import InputError, InputWarning, SolverError, TooLargeError
from lyapunov_qkd.paired import Seeds, basis_of, labelled, seed_list
from lyapunov_qkd.progress import steps
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario, scenario_to_yaml
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler

SECTIONS = (
    *("feasibility", "bounds", "comparison", "sweep", "planner"),
    *("resilience", "theorems", "sizing", "feeder"),
)
_HOMES = {
    "comparison": "comparisons.section",
    "sweep": "sweeps.section",
    "planner": "comparisons.planner",
    "resilience": "shocks.section",
    "theorems": "studies.theorems",
    "feeder": "feeders.tracking",
}


@dataclass(frozen=True)
class Study:
    """A written report, with its sections and the runs behind its comparison."""

    report: Path
    sections: tuple[Section, ...]
    comparison: Comparison


def study(
    scenario: ScenarioLike,
    out: str | PathLike[str],
    *,
    policies: Sequence[Policy] = (),
    seeds: Seeds = None,
    skip: Iterable[str] = (),
) -> Study:
    """Write `out`/report.html, with tables, figures and a manifest beside it.

    `policies` are compared with the built-in schedulers. `skip` names `SECTIONS` to leave out.
    """
    skipped = set(skip)
    for name in skipped - set(SECTIONS):
        raise InputError(f"a study has no section {name!r}; {suggest(name, SECTIONS)}")
    own = labelled([get_scheduler(policy) for policy in policies])
    with output_folder(Path(out), REPORT_FILES) as folder, _input_notes() as notes:
        # Validating again repeats the notes on the input, which belong in the report.
        loaded = load_scenario(scenario).override({})
        context = StudyContext.of(loaded, seed_list(seeds, loaded), *own.values())
        comparison = context.comparison  # first, so that a faulty scheduler stops the study at once
        wanted = [name for name in SECTIONS if name not in skipped]
        sections = tuple(filter(None, (_section(name, context) for name in steps(wanted, "Study"))))
        parameters = {label: runs[0].parameters for label, runs in comparison.runs.items()}
        about = manifest(loaded, seeds=context.seeds, schedulers=parameters)
        write_report(folder, f"Study of {loaded.name}", _subtitle(context), sections, about, notes)
        (folder / "scenario.yaml").write_text(scenario_to_yaml(loaded), encoding="utf-8")
        (folder / "tables").mkdir(exist_ok=True)
        write_csv(comparison.table(), folder / "tables" / "all-runs.csv")
    return Study(Path(out) / "report.html", sections, comparison)


def _section(name: str, context: StudyContext) -> Section | None:
    try:
        section: Section | None = importlib.import_module(
            f"analysis.{_HOMES.get(name, name + '.section')}"
        ).section(context)
    except (SolverError, TooLargeError) as error:
        return Section(name.capitalize(), [f"Not computed: {error}"], [f"Not computed: {error}"])
    return section


def _subtitle(context: StudyContext) -> str:
    scenario, classes = context.scenario, len(context.scenario.classes)
    return (
        f"{classes} class{'es' * (classes > 1)} of messages, "
        f"{scenario.slots:,} slot{'s' * (scenario.slots > 1)} of "
        f"{scenario.slot_ms:g} ms, and a key store of {scenario.keys.capacity_bits:,} bits. "
        f"Costs are per slot. Figures: {basis_of(context.seeds)}."
    )


@contextmanager
def _input_notes() -> Iterator[list[str]]:
    """Collect the distinct `InputWarning`s, and show each once."""
    notes: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Warning | str, category: type[Warning], *where: Any) -> None:
            if issubclass(category, InputWarning):
                if str(message) in notes:
                    return
                notes.append(str(message))
            show(message, category, *where)

        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = note  # type: ignore[assignment]
        yield notes
