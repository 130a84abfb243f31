"""`lqkd feeder`"""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from analysis.cli import common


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
    settings: common.SetOption = None,
    policies: Annotated[
        list[str] | None,
        typer.Option("--policy", help=common.POLICY_HELP, show_default="fifo, priority and dpp"),
    ] = None,
    parameters: common.ParamOption = None,
    seeds: common.SeedsOption = None,
    track: Annotated[
        bool | None,
        typer.Option(
            help="Track the power reference, and score it.", show_default="for a scenario"
        ),
    ] = None,
    weighted: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Write the scenario with dispatch in tiers and with weights from tracking.",
        ),
    ] = None,
    force: common.ForceOption = False,
    as_json: common.JsonOption = False,
) -> None:
    """Solve a feeder, place a fleet of DERs on it, and say whether that fleet passes."""
    from analysis.feeders.case import place_on_feeder
    from analysis.feeders.feeder_section import feeder_section
    from analysis.feeders.section import tracking_section, weights_section
    from analysis.report.manifest import manifest
    from analysis.report.output import new_file
    from analysis.report.writer import optional_report
    from lyapunov_qkd.display.tables import Table
    from lyapunov_qkd.files.hashing import sha256_of

    schedulers = common.read_policies(policies or [], parameters)
    changes = common.pairs(settings, "--set") | (
        {} if terminals is None else {"terminals": terminals}
    )
    with (
        optional_report(out) as write,
        new_file(weighted, force) if weighted else nullcontext() as draft,
    ):
        case = place_on_feeder(feeder, changes, schedulers, seeds, track, weigh=bool(weighted))
        if draft and case.weighted:
            case.weighted.save(draft)
        about = manifest(command="feeder", feeder=feeder, changes=changes, caveats=case.caveats)
        if case.tracking:
            about["seeds"] = list(case.tracking.seeds)
            given = {scheduler.name: scheduler.parameters for scheduler in schedulers}
            about["schedulers"] = {name: given.get(name, {}) for name in case.tracking.examples}
        about["input_sha256"] = {str(path): sha256_of(path) for path in case.files}
        about["files_read"] = [reading.to_dict() for reading in case.files_read]
        tried = case.tracking or case.tracking_refusal
        section = tracking_section(case) if tried else weights_section(case) or feeder_section(case)
        write(case.feeder.name, "A feeder and its DERs", [section], about)
    common.tell_files_read(case.files_read)
    common.add_caveats(case.caveats)
    if as_json:
        common.print_json(case)
        return
    shown = [part for part in section.body if not (isinstance(part, Table) and part.folded)]
    common.say(*section.conclusions, *shown)
    if weighted:
        common.say(f"Wrote {weighted}.")
    common.say(
        f"Report: {out / 'report.html'}" if out else "For every bus and DER: --json or --out DIR"
    )
