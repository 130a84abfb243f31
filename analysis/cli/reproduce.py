"""`lqkd reproduce`"""

from pathlib import Path
from typing import Annotated

import typer

from analysis.cli import common
from analysis.cli.experiment import (
    ClusterOption,
    QuickOption,
    require_no_failures,
    resumable,
)
from lyapunov_qkd.errors import InputError


def command(
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where the report goes. Runs stored there are reused."),
    ] = None,
    quick: QuickOption = False,
    copy: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Only write the experiment files here, to change them."),
    ] = None,
    source: Annotated[
        Path | None, typer.Option("--from", metavar="DIR", help="Run the changed files in DIR.")
    ] = None,
    seeds: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=10_000,
            metavar="N",
            help="Seeds for every experiment. The paper has 10, too few for firm verdicts.",
            show_default="100 behind each verdict",
        ),
    ] = None,
    workers: common.WorkersOption = None,
    cluster: ClusterOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Run the paper's whole evaluation, and set each of its claims beside what is measured."""
    if copy is not None:
        if out or source or quick or seeds or workers or cluster:
            raise InputError(f"--copy runs nothing; afterwards, use --from {copy} --out DIR")
        _copy(copy, as_json)
        return
    if out is None:
        raise InputError("give --out DIR for the report, or --copy DIR for the experiment files")
    from analysis.reproduce.evaluation import reproduce_paper
    from analysis.reproduce.section import summary

    with resumable(out):
        evaluation = reproduce_paper(
            out, quick=quick, experiments=source, seeds=seeds, workers=workers, cluster=cluster
        )
    if as_json:
        common.print_json({"report": out / "report.html"} | evaluation.to_dict())
    else:
        common.say(*summary(evaluation, out))
    require_no_failures(list(evaluation.results.values()), str(out / "results/*/failures.csv"))


def _copy(folder: Path, as_json: bool) -> None:
    from analysis.reproduce.evaluation import copy_experiments

    files = copy_experiments(folder)
    if as_json:
        common.print_json({"files": files})
    else:
        common.say(
            f"Wrote {len(files)} experiment files to {folder}. Change or remove any, and then run: "
            f"lqkd reproduce --from {folder} --out DIR"
        )
