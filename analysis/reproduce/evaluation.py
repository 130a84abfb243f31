"""Running the paper's experiments, and writing the report on them."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from analysis.experiments.definition import load_experiment
from analysis.experiments.folder import RESULT_FILES, write_results
from analysis.experiments.runner import run_experiments
from analysis.experiments.store import STORE_FOLDER, RunStore
from analysis.report import writer
from analysis.report.output import new_file, output_folder
from analysis.reproduce.results import PaperEvaluation
from analysis.reproduce.section import write_evaluation
from analysis.reproduce.topics import TOPICS
from lyapunov_qkd.errors import InputError, InputWarning
from lyapunov_qkd.simulation.paired import seed_list

EXPERIMENT_FOLDER = Path(__file__).parent / "experiments"
NAMES = tuple(dict.fromkeys(topic.experiment for topic in TOPICS))
_REPORT_FILES = (*writer.REPORT_FILES, "tables/verdicts.csv")


def reproduce_paper(
    out: str | os.PathLike[str],
    *,
    quick: bool = False,
    experiments: str | os.PathLike[str] | None = None,
    seeds: int | None = None,
    workers: int | None = None,
    cluster: Any = None,
) -> PaperEvaluation:
    """Run the paper's experiments again, and write a report that judges each of its statements.

    Parameters
    ----------
    out : str or Path
        The folder for ``report.html`` and the results. Runs that are stored there are reused.
    quick : bool, default False
        Whether to run each file's small version.
    experiments : str or Path, optional
        A folder of changed experiment files, which ``lqkd reproduce --copy`` writes. A file that is
        missing there is left out of the report.
    seeds : int, optional
        Replaces every file's number of seeds. The paper has 10.
    workers : int, optional
        The number of local processes; by default one for each core.
    cluster : str, or a Dask cluster or client, optional
        Run there instead, as in `run_experiment`.

    Returns
    -------
    PaperEvaluation
        The results, and the verdicts.

    Examples
    --------
    The whole evaluation is ``reproduce_paper("paper")``. This is one experiment, cut down:

    >>> from pathlib import Path
    >>> from analysis import reproduce_paper
    >>> Path("files").mkdir()
    >>> _ = Path("files/merging.yaml").write_text('''
    ... scenario: {extends: vpp50, duration_s: 60}
    ... policies: [key-aware]
    ... vary: {merging_scale: [1, 10]}
    ... ''')
    >>> found = reproduce_paper("paper", experiments="files", seeds=2, workers=1)
    >>> len(found.results["merging"].table), Path("paper/report.html").exists()
    (4, True)
    """
    folder = Path(out).expanduser()
    files = _files_in(EXPERIMENT_FOLDER if experiments is None else Path(experiments).expanduser())
    loaded = {name: load_experiment(path, quick=quick) for name, path in files.items()}
    if seeds is not None:
        loaded = {n: replace(e, seeds=seed_list(seeds, e.scenarios[0])) for n, e in loaded.items()}
    expected = [f"results/{name}/{file}" for name in files for file in RESULT_FILES]
    with output_folder(folder, (*_REPORT_FILES, *expected)) as staging:
        store = RunStore(folder / STORE_FOLDER)
        found = run_experiments(list(loaded.values()), store, workers=workers, cluster=cluster)
        evaluation = PaperEvaluation(loaded, dict(zip(loaded, found, strict=True)), quick)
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
        text = f"{folder}: the report has no place for {', '.join(found)}; "
        warnings.warn(f"{text}run your own with `lqkd experiment`", InputWarning, stacklevel=3)
    return files
