"""`lqkd tune`"""

from typing import TYPE_CHECKING, Annotated

import typer

from analysis.cli import common
from lyapunov_qkd.errors import InputError

if TYPE_CHECKING:
    from lyapunov_qkd.schedulers.search import Range

_DECADE = 10


def command(
    scenario: common.ScenarioArgument,
    policy: Annotated[str, typer.Option(help=common.POLICY_HELP)] = "dpp",
    search: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=LOW:HIGH]",
            help="Search just these parameters. A range wider than tenfold is logarithmic.",
        ),
    ] = None,
    budget: Annotated[int, typer.Option(min=10, max=1_000_000, help="Settings to try.")] = 200,
    tuning_seeds: Annotated[
        int, typer.Option(min=1, max=1000, metavar="N", help="Search on N seeds that do not judge.")
    ] = 5,
    seeds: common.SeedsOption = None,
    quotas: Annotated[bool, typer.Option(help="Put the quotas before the cost.")] = True,
    parameters: common.ParamOption = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Search a scheduler's parameters, and judge them on other seeds. --param holds one fixed."""
    from analysis.tuning.search import tune
    from analysis.tuning.section import tuning_section

    schedulers = common.read_policies([policy], parameters)
    result = tune(
        common.read_scenario(scenario, settings),
        schedulers[0],
        budget=budget,
        tuning_seeds=tuning_seeds,
        seeds=seeds,
        space=dict(map(_named_range, search or ())),
        quotas=quotas,
    )
    if as_json:
        common.print_json(result)
    else:
        common.say_section(tuning_section(result))


def _named_range(text: str) -> tuple[str, "Range | None"]:
    from lyapunov_qkd.schedulers.search import Range

    name, equals, limits = text.partition("=")
    if not equals:
        return name.strip(), None
    try:
        low, high = map(float, limits.split(":"))
    except ValueError:
        raise InputError(f"--search {text}: write it as NAME=LOW:HIGH, as in V=1:1000") from None
    return name.strip(), Range(low, high, log=0 < _DECADE * low < high)
