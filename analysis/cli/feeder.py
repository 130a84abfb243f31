"""`lqkd feeder`"""

from pathlib import Path
from typing import Annotated

import typer

from analysis.cli.common import (
    POLICY_HELP,
    JsonOption,
    ParamOption,
    SeedsOption,
    SetOption,
    pairs,
    print_json,
    read_policies,
    say,
    tell_files_read,
)


def command(
    feeder: Annotated[
        str,
        typer.Argument(
            metavar="NAME_OR_FILE",
            help="ieee33, ieee123, a pandapower .json, MATPOWER .m or .mat, or OpenDSS .dss "
            "file, or a scenario with a grid section.",
        ),
    ],
    terminals: Annotated[
        int | None, typer.Option(min=1, help="How many DERs to place.", show_default="50")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="A folder for the figures, the tables and a report.")
    ] = None,
    settings: SetOption = None,
    policies: Annotated[
        list[str] | None,
        typer.Option("--policy", help=POLICY_HELP, show_default="fifo, priority and dpp"),
    ] = None,
    parameters: ParamOption = None,
    seeds: SeedsOption = None,
    track: Annotated[
        bool | None,
        typer.Option(
            help="Track the power reference, and score it.", show_default="for a scenario"
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Solve a feeder, place a fleet of DERs on it, and say whether that fleet passes."""
    from analysis.feeders.report import report_feeder
    from analysis.feeders.section import feeder_section
    from analysis.feeders.tracking_section import power_sections
    from lyapunov_qkd.display.tables import Table

    schedulers = read_policies(policies or [], parameters)
    changes = pairs(settings, "--set") | ({} if terminals is None else {"terminals": terminals})
    case = report_feeder(out, feeder, changes, schedulers, seeds, track)
    tell_files_read(case.files_read)
    if as_json:
        print_json(case)
        return
    for section in feeder_section(case), *power_sections(case):
        shown = [part for part in section.body if not (isinstance(part, Table) and part.folded)]
        say(*section.conclusions, *shown)
    say(f"Report: {out / 'report.html'}" if out else "For every bus and DER: --json or --out DIR")
