"""`lqkd experiment`"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from analysis.cli import common
from lyapunov_qkd.errors import LqkdError

if TYPE_CHECKING:
    from analysis.experiments.results import Results

ClusterOption = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler, as in tcp://HOST:8786."),
]
QuickOption = Annotated[bool, typer.Option("--quick", help="A small version, for trying it out.")]


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An experiment, in YAML.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The result folder. Runs stored there are reused.")
    ],
    policies: Annotated[
        list[str] | None, typer.Option("--policy", help=f"{common.POLICY_HELP} Adds to the file's.")
    ] = None,
    workers: common.WorkersOption = None,
    cluster: ClusterOption = None,
    quick: QuickOption = False,
    as_json: common.JsonOption = False,
) -> None:
    """Run a grid over scenario and scheduler fields, and write one tidy table.

    A scheduler that the file names as FILE.py:CLASS is imported, which runs that Python file.
    """
    from analysis.experiments.definition import load_experiment
    from analysis.experiments.runner import run_experiment
    from analysis.experiments.section import experiment_section, summary_document

    experiment = load_experiment(file, quick=quick).with_policies(*policies or ())
    with resumable(out):
        results = run_experiment(experiment, out, workers=workers, cluster=cluster)
    common.tell_files_read(results.about["files_read"])
    common.add_caveats(results.about["caveats"])
    if as_json:
        common.print_json(summary_document(results, out))
    else:
        common.say_section(experiment_section(results, out))
    require_no_failures([results], str(out / "failures.csv"))


@contextmanager
def resumable(out: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        common.tell(f"\nStopped. Finished runs are kept in {out}; repeat the command to resume.")
        raise


def require_no_failures(experiments: Sequence["Results"], listed_in: str) -> None:
    """After the results are written, name the first failed cell of each cause and exit with 1."""
    from analysis.experiments.section import failure_message

    if message := failure_message(experiments, listed_in):
        raise LqkdError(message)
