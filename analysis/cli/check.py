"""`lqkd check`"""

from typing import Annotated

import typer

from analysis.cli.common import (
    JsonOption,
    ScenarioArgument,
    SetOption,
    print_json,
    read_scenario,
    say_section,
)


def command(
    scenario: ScenarioArgument,
    seed: Annotated[int, typer.Option(min=0, help="The run on which the store is judged.")] = 0,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Can the quotas be met: on average, and with this store?"""
    from analysis.feasibility.check import check_feasibility
    from analysis.feasibility.section import feasibility_section

    result = check_feasibility(read_scenario(scenario, settings), seeds=[seed])
    if as_json:
        print_json(result)
    else:
        say_section(feasibility_section(result))
