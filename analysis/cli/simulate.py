"""`lqkd simulate`"""

from pathlib import Path
from typing import Annotated

import typer

from analysis.cli import common
from lyapunov_qkd.errors import InputError


def command(
    scenario: common.ScenarioArgument,
    policies: Annotated[
        list[str] | None,
        typer.Option(
            "--policy", help=f"{common.POLICY_HELP} Repeat to compare.", show_default="dpp"
        ),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, help="One run's seed.", show_default="0")
    ] = None,
    seeds: common.SeedsOption = None,
    v: common.VOption = None,
    parameters: common.ParamOption = None,
    history: Annotated[
        Path | None, typer.Option(help="Write K, Q, U and the decisions of every slot as CSV.")
    ] = None,
    force: common.ForceOption = False,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Run schedulers, and report cost, delivery, delay and key use."""
    from analysis.report.output import new_file, require_new_file, write_csv
    from analysis.report.run_tables import comparison_document, comparison_tables
    from lyapunov_qkd.simulation.comparison import compare

    if seed is not None and seeds is not None:
        raise InputError("give --seed for one run or --seeds for several, not both")
    schedulers = common.read_policies(policies or ["dpp"], parameters, v)
    if history is not None:
        if len(schedulers) > 1 or (seeds or 1) > 1:
            raise InputError("--history records one run; give one --policy and no --seeds")
        require_new_file(history, force)
    comparison = compare(
        common.read_scenario(scenario, settings),
        schedulers,
        seeds or [seed or 0],
        record=history is not None,
    )
    if history is not None:
        with new_file(history, force) as draft:
            write_csv(comparison.runs[schedulers[0].name][0].history.table(), draft)
    if as_json:
        common.print_json(comparison_document(comparison))
    else:
        common.say(*comparison_tables(comparison))
