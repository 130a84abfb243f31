"""Every question asked of one scenario, answered in one report."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from analysis.bounds.ladder import Ladder
from analysis.feasibility.check import Feasibility
from analysis.report.content import Section
from analysis.report.manifest import manifest
from analysis.report.output import output_folder, write_csv, write_text
from analysis.report.writer import REPORT_FILES, write_report
from analysis.sizing.answer import Sizing
from analysis.studies.inputs import StudyInputs, usual_seeds
from analysis.studies.opening import opening_of
from analysis.studies.questions import QUESTIONS, SLOWEST
from analysis.sweeps.results import Sweep
from analysis.verification.results import Verification
from analysis.workers.pool import Pool, Task
from lyapunov_qkd.errors import (
    InputError,
    InputWarning,
    SolverError,
    TooLargeError,
)
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario, scenario_to_yaml
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler
from lyapunov_qkd.simulation.comparison import Comparison
from lyapunov_qkd.simulation.paired import Seeds, basis_of, labelled, seed_list
from lyapunov_qkd.simulation.threads import worker_count


@dataclass(frozen=True)
class Study:
    """A written report, and the results behind it.

    Attributes
    ----------
    report : Path
        The HTML file.
    sections : tuple of Section
        The report's parts, each with its `title` and `conclusions`.
    comparison : Comparison
        The runs of all the schedulers.
    results : mapping
        Each section's result, by the name that `study` takes in `skip`. A section that was skipped,
        does not apply or was not computed has none.
    summary : tuple of str
        The sentences that open the report.

    See Also
    --------
    study
    """

    report: Path
    sections: tuple[Section, ...] = field(repr=False)
    comparison: Comparison
    results: Mapping[str, Any] = field(repr=False)
    summary: tuple[str, ...] = ()

    @property
    def feasibility(self) -> Feasibility | None:
        """Whether the quotas can be met, or None without that section."""
        return self.results.get("feasibility")

    @property
    def bounds(self) -> Ladder | None:
        """The ladder of bounds, or None without that section."""
        return self.results.get("bounds")

    @property
    def sweeps(self) -> tuple[Sweep, ...]:
        """The sweeps of V."""
        return tuple(self.results.get("sweep", ()))

    @property
    def verification(self) -> Verification | None:
        """The verdicts on the paper's claims, or None without that section."""
        return self.results.get("theorems")

    @property
    def sizings(self) -> tuple[Sizing, ...]:
        """The sizing of each quantity."""
        return tuple(self.results["sizing"].answers) if "sizing" in self.results else ()

    def to_dict(self) -> dict[str, Any]:
        conclusions = {section.title: list(section.conclusions) for section in self.sections}
        tracking = self.results["feeder"].tracking if "feeder" in self.results else None
        return {
            "report": self.report,
            "summary": self.summary,
            "conclusions": conclusions,
            "tracking": tracking and tracking.to_dict(),
        }


def study(
    scenario: ScenarioLike,
    out: str | PathLike[str],
    *,
    policies: Sequence[Policy] = (),
    seeds: Seeds = None,
    skip: Iterable[str] = (),
    workers: int | None = None,
) -> Study:
    """Ask every question of one scenario, and write the answers as one report.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    out : str or Path
        The folder for ``report.html``, with tables, figures and a manifest beside it.
    policies : list, optional
        Your own schedulers, to compare with the built-in ones.
    seeds : int or iterable of int, optional
        A count N, which means seeds 0 to N - 1, or the seeds themselves. By default the scenario's
        count. A large network that names no count gets fewer.
    skip : iterable of str, optional
        Sections to leave out, from "feasibility", "network", "bounds", "curves", "comparison",
        "gaps", "sweep", "planner", "resilience", "theorems", "sizing" and "feeder".
    workers : int, optional
        The number of processes, by default one for each core. It changes no number.

    Returns
    -------
    Study
        The report's path, and each section's result.

    Examples
    --------
    The whole study is ``study("vpp50", "out")``. This one keeps only the question of feasibility:

    >>> from analysis import study
    >>> skip = "bounds comparison gaps network sweep planner resilience theorems sizing".split()
    >>> skip += ["curves"]
    >>> found = study({"extends": "tiny", "duration_s": 10}, "out", seeds=2, skip=skip, workers=1)
    >>> found.report.name, found.feasibility.in_the_long_run
    ('report.html', True)
    """
    skipped = set(skip)
    for name in skipped - set(QUESTIONS):
        raise InputError(f"a study has no section {name!r}; {suggest(name, QUESTIONS)}")
    own = labelled([get_scheduler(policy) for policy in policies])
    pool = Pool(worker_count(workers), __name__, caller_works=True)
    with output_folder(Path(out), REPORT_FILES) as folder, _input_notes() as notes, pool:
        # Validating again repeats the notes on the input, which belong in the report.
        loaded = load_scenario(scenario).override({})
        chosen = seed_list(usual_seeds(loaded) if seeds is None else seeds, loaded)
        inputs = StudyInputs.of(loaded, chosen, *own.values())
        asked = [name for name in QUESTIONS if name not in skipped]
        results, by_name = _answers(inputs, asked, pool)
        sections, comparison = tuple(by_name.values()), inputs.comparison
        parameters = {label: runs[0].parameters for label, runs in comparison.runs.items()}
        about = manifest(loaded, seeds=inputs.seeds, schedulers=parameters)
        title, opening = f"Study of {loaded.name}", opening_of(results, by_name)
        subtitle = f"Costs are per slot. Figures: {basis_of(inputs.seeds)}."
        write_report(folder, title, subtitle, sections, about, notes, opening, pool)
        write_text(folder / "scenario.yaml", scenario_to_yaml(loaded))
        (folder / "tables").mkdir(exist_ok=True)
        write_csv(comparison.table(), folder / "tables" / "all-runs.csv")
    return Study(Path(out) / "report.html", sections, comparison, results, tuple(opening.sentences))


def _answers(
    inputs: StudyInputs, names: Sequence[str], pool: Pool
) -> tuple[dict[str, Any], dict[str, Section]]:
    def ask(name: str) -> Task[Any]:
        # A user's scheduler may keep state in its module, so it stays in this process.
        travels = not (inputs.own and QUESTIONS[name].runs_schedulers)
        rank = SLOWEST.index(name) if name in SLOWEST else len(SLOWEST)
        known = copy(inputs)  # which stays as it is while a thread sends it
        return pool.submit(partial(_answer, name, known), travels=travels, rank=rank)

    after_bounds = [name for name in names if QUESTIONS[name].needs_run_bounds]
    after_comparison = [name for name in names if QUESTIONS[name].needs_comparison]
    tasks = {name: ask(name) for name in names if name not in after_bounds + after_comparison}
    inputs.comparison  # noqa: B018  # before any answer, so a faulty scheduler stops the study at once
    tasks |= {name: ask(name) for name in after_comparison}
    if after_bounds:
        with suppress(SolverError, TooLargeError):  # each question that needs them says so
            inputs.run_bounds  # noqa: B018
        tasks |= {name: ask(name) for name in after_bounds}
    pool.finish(tasks.values(), "Study")
    results, sections = {}, {}
    for name in names:
        try:
            if answer := tasks[name].result():
                results[name], sections[name] = answer
        except (SolverError, TooLargeError) as error:
            sections[name] = Section(name.capitalize(), f"Not computed: {error}", [])
    return results, sections


def _answer(name: str, inputs: StudyInputs) -> tuple[Any, Section] | None:
    result = QUESTIONS[name].compute(inputs)
    return None if result is None else (result, QUESTIONS[name].section(result))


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
