"""`lqkd check`"""

from typing import Annotated

import typer

from analysis.cli import common


def command(
    scenario: common.ScenarioArgument,
    seed: Annotated[int, typer.Option(min=0, help="The run on which the store is judged.")] = 0,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Can the quotas be met: on average, and with this store?"""
    from analysis.feasibility.check import check_feasibility
    from analysis.feasibility.section import feasibility_section

    result = check_feasibility(common.read_scenario(scenario, settings), seeds=[seed])
    if as_json:
        common.print_json(result)
    else:
        common.say_section(feasibility_section(result))
