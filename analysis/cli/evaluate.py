"""`lqkd evaluate`"""

from typing import Annotated

import typer

from analysis.cli.common import (
    POLICY_HELP,
    BudgetOption,
    JsonOption,
    ParamOption,
    ScenarioArgument,
    SeedsOption,
    SetOption,
    SimulateOption,
    VOption,
    print_json,
    read_policies,
    read_scenario,
    say_section,
)


def command(
    scenario: ScenarioArgument,
    policies: Annotated[
        list[str] | None,
        typer.Option("--policy", help=f"{POLICY_HELP} Repeat for several.", show_default="dpp"),
    ] = None,
    v: VOption = None,
    simulate: SimulateOption = False,
    seeds: SeedsOption = None,
    budget: BudgetOption = None,
    parameters: ParamOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """A scheduler's long-run cost and backlog: exact where it can be, or else simulated."""
    from analysis.longrun.estimator import evaluate
    from analysis.longrun.section import evaluation_section
    from lyapunov_qkd.simulation.paired import labelled

    schedulers = labelled(read_policies(policies or ["dpp"], parameters, v))
    loaded = read_scenario(scenario, settings)
    found = {
        label: evaluate(loaded, scheduler, simulate=simulate, seeds=seeds, budget_slots=budget)
        for label, scheduler in schedulers.items()
    }
    if as_json:
        print_json({"policies": found} if len(found) > 1 else found.popitem()[1])
    else:
        for result in found.values():
            say_section(evaluation_section(result))
