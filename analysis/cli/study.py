"""`lqkd study`"""

from pathlib import Path
from typing import Annotated

import typer

from analysis.cli import common


def command(
    scenario: common.ScenarioArgument,
    out: Annotated[
        Path | None, typer.Option(help="The folder to write.", show_default="out/NAME")
    ] = None,
    policies: Annotated[
        list[str] | None,
        typer.Option("--policy", help=f"{common.POLICY_HELP} Joins the comparison."),
    ] = None,
    parameters: common.ParamOption = None,
    seeds: common.SeedsOption = None,
    skip: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SECTION",
            help="Leave out feasibility, network, bounds, curves, comparison, gaps, sweep, "
            "planner, resilience, theorems, sizing or feeder.",
        ),
    ] = None,
    workers: common.WorkersOption = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Everything about one scenario, as one HTML report."""
    from analysis.report.output import file_stem
    from analysis.studies.runner import study
    from lyapunov_qkd.schedulers.registry import COMPARED

    # A parameter of a scheduler that is compared anyway needs no --policy.
    owners = [setting.partition("=")[0].rpartition(".")[0] for setting in parameters or []]
    names = dict.fromkeys([*(policies or []), *(name for name in owners if name in COMPARED)])
    own = common.read_policies(list(names), parameters)
    loaded = common.read_scenario(scenario, settings)
    result = study(
        loaded,
        out or Path("out") / file_stem(loaded.name),
        policies=own,
        seeds=seeds,
        skip=[name for text in skip or [] for name in text.split(",")],
        workers=workers,
    )
    if as_json:
        common.print_json(result)
        return
    common.say(*(f"- {sentence}" for sentence in result.summary), "")
    if not result.summary:
        for section in result.sections:
            common.say(section.title, *(f"- {sentence}" for sentence in section.conclusions), "")
    common.say(f"Wrote {result.report}")
