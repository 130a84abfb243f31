"""`lqkd sweep`"""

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
    print_json,
    read_policies,
    read_scenario,
    say_section,
    tell,
)
from lyapunov_qkd.errors import InputError


def command(
    scenario: ScenarioArgument,
    grow_store: Annotated[
        bool, typer.Option("--grow-store", help="Scale the store with V, as the theorem needs.")
    ] = False,
    policy: Annotated[str, typer.Option(help=POLICY_HELP)] = "dpp",
    values: Annotated[
        list[str] | None,
        typer.Option("--V", metavar="X,Y,...", help="The values, in place of a chosen range."),
    ] = None,
    over: Annotated[str, typer.Option(metavar="NAME", help="The parameter to sweep.")] = "V",
    seeds: SeedsOption = None,
    parameters: ParamOption = None,
    out: Annotated[
        Path | None, typer.Option(help="A folder for the plots, the table and a report.")
    ] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Cost and backlog against V, with the bound."""
    from analysis.sweeps.report import report_sweep
    from analysis.sweeps.section import sweep_section

    try:
        chosen = [float(value) for text in values or [] for value in text.split(",")]
    except ValueError:
        raise InputError(f"--V {' '.join(values or [])}: give numbers, as in --V 1,4,16") from None
    [scheduler] = read_policies([policy], parameters)
    loaded = read_scenario(scenario, settings)
    result = report_sweep(
        out, loaded, scheduler, V=chosen or None, grow_store=grow_store, seeds=seeds, parameter=over
    )
    if as_json:
        print_json(result)
    else:
        say_section(sweep_section(result))
    tell(f"Wrote {out / 'report.html'}" if out else "For the plots, add --out FOLDER.")
