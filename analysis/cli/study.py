"""`lqkd study`"""

from pathlib import Path
from typing import Annotated

import typer

from analysis.cli.common import (
    POLICY_HELP,
    JsonOption,
    ParamOption,
    ScenarioArgument,
    SeedsOption,
    SetOption,
    WorkersOption,
    print_json,
    read_policies,
    read_scenario,
    say,
)


def command(
    scenario: ScenarioArgument,
    out: Annotated[
        Path | None, typer.Option(help="The folder to write.", show_default="out/NAME")
    ] = None,
    policies: Annotated[
        list[str] | None, typer.Option("--policy", help=f"{POLICY_HELP} Joins the comparison.")
    ] = None,
    parameters: ParamOption = None,
    seeds: SeedsOption = None,
    skip: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SECTION",
            help="Leave out feasibility, network, bounds, curves, comparison, gaps, sweep, "
            "planner, resilience, theorems, sizing or feeder.",
        ),
    ] = None,
    workers: WorkersOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Everything about one scenario, as one HTML report."""
    from analysis.report.output import file_stem
    from analysis.studies.runner import study
    from lyapunov_qkd.schedulers.registry import COMPARED

    # A parameter of a scheduler that is compared anyway needs no --policy.
    owners = [setting.partition("=")[0].rpartition(".")[0] for setting in parameters or []]
    names = dict.fromkeys([*(policies or []), *(name for name in owners if name in COMPARED)])
    own = read_policies(list(names), parameters)
    loaded = read_scenario(scenario, settings)
    result = study(
        loaded,
        out or Path("out") / file_stem(loaded.name),
        policies=own,
        seeds=seeds,
        skip=[name for text in skip or [] for name in text.split(",")],
        workers=workers,
    )
    if as_json:
        print_json(result)
        return
    say(*(f"- {sentence}" for sentence in result.summary), "")
    if not result.summary:
        for section in result.sections:
            say(section.title, *(f"- {sentence}" for sentence in section.conclusions), "")
    say(f"Wrote {result.report}")
