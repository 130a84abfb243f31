"""`lqkd feeder`"""

from pathlib import Path
from typing import Annotated

import typer

from analysis.cli.common import JsonOption, SetOption, pairs, print_json, say, tell_files_read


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
    as_json: JsonOption = False,
) -> None:
    """Solve a feeder without DERs, and show where a fleet of them would go."""
    from analysis.feeders.report import report_feeder
    from analysis.feeders.section import feeder_section
    from lyapunov_qkd.tables import Table

    changes = pairs(settings, "--set") | ({} if terminals is None else {"terminals": terminals})
    case = report_feeder(out, feeder, changes)
    tell_files_read(case.files_read)
    if as_json:
        print_json(case)
        return
    section = feeder_section(case)
    shown = [part for part in section.body if not (isinstance(part, Table) and part.folded)]
    say(*section.conclusions, *shown)
    say(f"Report: {out / 'report.html'}" if out else "For every bus and DER: --json or --out DIR")
