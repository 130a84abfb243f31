"""`lqkd explain`"""

from pathlib import Path
from typing import Annotated

import typer

from analysis.cli import common
from lyapunov_qkd.errors import InputError


def command(
    scenario: common.ScenarioArgument,
    policy: Annotated[str, typer.Option(help=common.POLICY_HELP)] = "dpp",
    seed: Annotated[
        int | None, typer.Option(min=0, help="One run's seed.", show_default="0")
    ] = None,
    seeds: common.SeedsOption = None,
    parameters: common.ParamOption = None,
    out: Annotated[
        Path | None, typer.Option(help="A folder for the figure, the table and a report.")
    ] = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Split a scheduler's gap to the hindsight bound by class, by outcome and over time."""
    from analysis.explanations.section import gap_section
    from analysis.explanations.split import explain
    from analysis.report.manifest import manifest
    from analysis.report.writer import optional_report

    if seed is not None and seeds is not None:
        raise InputError("give --seed for one run or --seeds for several, not both")
    [scheduler] = common.read_policies([policy], parameters)
    loaded = common.read_scenario(scenario, settings)
    with optional_report(out) as write:
        found = explain(loaded, scheduler, seed=seed or 0, seeds=seeds)
        section, title = gap_section(found), f"{loaded.name}: the gap of {found.policy}"
        about = manifest(loaded, seeds=found.seeds, explanation=found)
        write(title, f"Costs are per slot ({found.basis}).", [section], about)
    if as_json:
        common.print_json(found)
    else:
        common.say_section(section)
    common.tell(f"Wrote {out / 'report.html'}" if out else "For the figure, add --out FOLDER.")
