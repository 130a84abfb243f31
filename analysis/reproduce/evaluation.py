"""Running the paper's experiments, and judging its claims on their results."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from analysis.experiments.definition import Experiment, load_experiment
from analysis.experiments.folder import RESULT_FILES, write_results
from analysis.experiments.plan import points_of
from analysis.experiments.results import Results
from analysis.experiments.runner import run_experiments
from analysis.experiments.store import STORE_FOLDER, RunStore
from analysis.report.output import new_file, output_folder
from analysis.reproduce import ablation, overall, power, regimes, scaling, sensitivity, window
from analysis.reproduce.verdicts import Claim, Judgement, Topic
from analysis.reproduce.view import View
from lyapunov_qkd.errors import InputError, InputWarning

EXPERIMENT_FOLDER = Path(__file__).parent / "experiments"
TOPICS = (
    *(overall.TOPIC, window.KEY_TOPIC, regimes.TOPIC, power.TOPIC, window.POWER_TOPIC),
    *(ablation.TOPIC, *scaling.TOPICS, *sensitivity.TOPICS, *scaling.UNREPORTED),
)
NAMES = tuple(dict.fromkeys(topic.experiment for topic in TOPICS))


@dataclass(frozen=True)
class Finding:
    """One claim, judged on each scenario of its experiment."""

    topic: Topic
    claim: Claim
    judgements: Mapping[str, Judgement]

    @property
    def first(self) -> Judgement:
        return next(iter(self.judgements.values()))

    def rows(self) -> list[dict[str, Any]]:
        about = {"topic": self.topic.title, "claim": self.claim.text, "paper": self.claim.printed}
        return [
            about | {"scenario": scenario} | vars(judgement)
            for scenario, judgement in self.judgements.items()
        ]


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The experiments and their results, each by the name of its file."""

    experiments: Mapping[str, Experiment]
    results: Mapping[str, Results]
    quick: bool = False

    @cached_property
    def views(self) -> dict[str, list[View]]:
        """For each experiment, one view for each scenario that has any run."""
        views = {}
        for name, results in self.results.items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", InputWarning)  # given once already
                points = points_of(self.experiments[name])
            views[name] = [View.of(results, points, s) for s in results.levels("scenario")]
        return views

    @property
    def topics(self) -> list[Topic]:
        return [topic for topic in TOPICS if self.views.get(topic.experiment)]

    @cached_property
    def findings(self) -> list[Finding]:
        return [
            Finding(
                topic, claim, {view.name: claim.on(view) for view in self.views[topic.experiment]}
            )
            for topic in self.topics
            for claim in topic.claims
        ]

    def to_dict(self) -> dict[str, Any]:
        return {
            "quick": self.quick,
            "runs": sum(len(results.table) for results in self.results.values()),
            "reused": sum(results.reused for results in self.results.values()),
            "failed": sum(len(results.failures) for results in self.results.values()),
            "claims": [row for finding in self.findings for row in finding.rows()],
        }


def reproduce_paper(
    out: str | os.PathLike[str],
    *,
    quick: bool = False,
    experiments: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    cluster: Any = None,
) -> Evaluation:
    """Run the evaluation and write `out`/report.html. Runs stored in `out` are reused.

    `experiments` is a folder of changed files from `copy_experiments`; one that is missing there
    is left out of the report.
    """
    from analysis.reproduce.report import REPORT_FILES, write_evaluation

    folder = Path(out).expanduser()
    files = _files_in(EXPERIMENT_FOLDER if experiments is None else Path(experiments).expanduser())
    loaded = {name: load_experiment(path, quick=quick) for name, path in files.items()}
    expected = [f"results/{name}/{file}" for name in files for file in RESULT_FILES]
    with output_folder(folder, (*REPORT_FILES, *expected)) as staging:
        store = RunStore(folder / STORE_FOLDER)
        found = run_experiments(list(loaded.values()), store, workers=workers, cluster=cluster)
        evaluation = Evaluation(loaded, dict(zip(loaded, found, strict=True)), quick)
        for name, results in evaluation.results.items():
            write_results(results, staging / "results" / name)
        write_evaluation(evaluation, staging)
    return evaluation


def copy_experiments(folder: str | os.PathLike[str]) -> Sequence[Path]:
    """Write the experiment files to `folder`, to be changed there."""
    folder = Path(folder).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make that folder ({error.strerror})") from error
    copies = {folder / path.name: path for path in _files_in(EXPERIMENT_FOLDER).values()}
    for copy in copies:
        if os.path.lexists(copy):
            raise InputError(f"{copy} exists already; choose another folder")
    for copy, path in copies.items():
        with new_file(copy) as draft:
            draft.write_bytes(path.read_bytes())
    return list(copies)


def _files_in(folder: Path) -> dict[str, Path]:
    found = {path.stem: path for path in sorted(folder.glob("*.y*ml"))}
    files = {name: found.pop(name) for name in NAMES if name in found}
    if not files:
        raise InputError(
            f"{folder} holds none of the evaluation's files, such as {NAMES[0]}.yaml; "
            f"write them with `lqkd reproduce --copy {folder}`"
        )
    if found:
        warnings.warn(
            f"{folder}: the report has no place for {', '.join(p.name for p in found.values())}; "
            "an experiment of your own runs with `lqkd experiment`",
            InputWarning,
            stacklevel=3,
        )
    return files
