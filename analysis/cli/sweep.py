"""`lqkd sweep`"""

from pathlib import Path
from typing import Annotated

import typer

from analysis.cli import common


def command(
    scenario: common.ScenarioArgument,
    grow_store: Annotated[
        bool, typer.Option("--grow-store", help="Scale the store with V, as the theorem needs.")
    ] = False,
    store: Annotated[
        str | None,
        typer.Option(metavar="RULE", help="Grow the store by your own rule, such as 80*V+16 bits."),
    ] = None,
    policies: Annotated[
        list[str] | None,
        typer.Option(
            "--policy", help=f"{common.POLICY_HELP} Repeat to compare.", show_default="dpp"
        ),
    ] = None,
    values: Annotated[
        list[str] | None,
        typer.Option("--V", metavar="X,Y,...", help="The values, in place of a chosen range."),
    ] = None,
    over: Annotated[str, typer.Option(metavar="NAME", help="The parameter to sweep.")] = "V",
    long_run: Annotated[
        bool | None,
        typer.Option(
            "--long-run/--whole-runs",
            help="Long-run values, or runs of duration_s from the scenario's initial store.",
            show_default="whole runs for a fixed store with regimes, a log or a short run",
        ),
    ] = None,
    simulate: common.SimulateOption = False,
    budget: common.BudgetOption = None,
    seeds: common.SeedsOption = None,
    parameters: common.ParamOption = None,
    out: Annotated[
        Path | None, typer.Option(help="A folder for a report. An interrupted sweep resumes there.")
    ] = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Cost and backlog against V, with the bound."""
    from analysis.sweeps.report import as_document, report_sweeps
    from analysis.sweeps.section import sweep_section
    from lyapunov_qkd.simulation.paired import labelled

    schedulers = labelled(common.read_policies(policies or ["dpp"], parameters))
    found = report_sweeps(
        out,
        common.read_scenario(scenario, settings),
        schedulers,
        over,
        V=common.read_values(values),
        grow_store=grow_store,
        store=store,
        seeds=seeds,
        long_run=long_run,
        budget_slots=budget,
        simulate=simulate,
    )
    if as_json:
        common.print_json(as_document(found))
    else:
        common.say_section(sweep_section(*found.values()))
    common.tell(f"Wrote {out / 'report.html'}" if out else "For the plots, add --out FOLDER.")
