"""`lqkd size`"""

from pathlib import Path
from typing import Annotated, Literal

import typer

from analysis.cli import common


def command(
    scenario: common.ScenarioArgument,
    quantity: Annotated[
        Literal["key-rate", "store", "terminals"], typer.Option("--for", help="What to size.")
    ] = "key-rate",
    link: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The link to size.", show_default="all, by a common factor"
        ),
    ] = None,
    no_loss: Annotated[
        list[str] | None, typer.Option(metavar="CLASS", help="Lose no message of this class.")
    ] = None,
    quotas: Annotated[bool, typer.Option(help="Also meet the scenario's quotas.")] = True,
    outage: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Through an outage of this length.")
    ] = None,
    outage_link: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The link that has the outage.", show_default="all"),
    ] = None,
    share: Annotated[
        float | None,
        typer.Option(help="The share of runs that must succeed: 0.9, or 0.5 for long runs."),
    ] = None,
    confidence: Annotated[float, typer.Option(help="Of both statements.")] = 0.95,
    most_runs: Annotated[
        int | None,
        typer.Option(metavar="N", help="Runs to confirm a size with; more give a tighter one."),
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(help="Size for this scheduler or FILE.py:CLASS; with several, for the best."),
    ] = None,
    parameters: common.ParamOption = None,
    with_frontier: Annotated[
        bool, typer.Option("--frontier", help="Also size the key rate for a range of stores.")
    ] = False,
    stores: Annotated[
        list[float] | None,
        typer.Option("--store", metavar="BITS", help="A store on the frontier; repeat for more."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="A folder for the report, scenarios and certificates.")
    ] = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """The least key rate or store, or the most terminals, that meets a target."""
    from analysis.report.manifest import manifest
    from analysis.report.writer import optional_report
    from analysis.sizing.outcomes import SizingEffort
    from analysis.sizing.runner import Sizer, frontier_stores
    from analysis.sizing.section import sizing_section
    from analysis.sizing.target import Target

    target = Target(tuple(no_loss or ()), quotas, outage, share, confidence, outage_link)
    schedulers = common.read_policies(policy or (), parameters)
    loaded = common.read_scenario(scenario, settings)
    points = frontier_stores(loaded, stores or None, link) if with_frontier or stores else []
    sizer = Sizer(loaded, target, link, 1 + len(points))
    effort = SizingEffort(schedulers, most_runs)
    with optional_report(out) as write:
        answer = sizer.size(quantity, effort)
        curve = sizer.frontier(points, effort) if points else None
        section = sizing_section([answer], curve)
        about = manifest(loaded, sizing=answer, frontier=curve)
        write(f"{loaded.name}: sizing", f"Sized for {quantity}.", [section], about)
    if as_json:
        common.print_json(answer.to_dict() | {"frontier": curve})
    else:
        common.say_section(section)
    common.tell(
        f"Wrote {out / 'report.html'}" if out else "For the certificates, add --out FOLDER."
    )
