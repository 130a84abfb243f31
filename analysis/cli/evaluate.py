"""`lqkd evaluate`"""

from typing import Annotated

import typer

from analysis.cli import common


def command(
    scenario: common.ScenarioArgument,
    policies: Annotated[
        list[str] | None,
        typer.Option(
            "--policy", help=f"{common.POLICY_HELP} Repeat for several.", show_default="dpp"
        ),
    ] = None,
    v: common.VOption = None,
    simulate: common.SimulateOption = False,
    seeds: common.SeedsOption = None,
    budget: common.BudgetOption = None,
    parameters: common.ParamOption = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """A scheduler's long-run cost and backlog: exact where it can be, or else simulated."""
    from analysis.longrun.estimator import evaluate
    from analysis.longrun.section import evaluation_section
    from lyapunov_qkd.simulation.paired import labelled

    schedulers = labelled(common.read_policies(policies or ["dpp"], parameters, v))
    loaded = common.read_scenario(scenario, settings)
    found = {
        label: evaluate(loaded, scheduler, simulate=simulate, seeds=seeds, budget_slots=budget)
        for label, scheduler in schedulers.items()
    }
    if as_json:
        common.print_json({"policies": found} if len(found) > 1 else found.popitem()[1])
    else:
        for result in found.values():
            common.say_section(evaluation_section(result))
