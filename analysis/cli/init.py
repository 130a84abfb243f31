"""`lqkd init`"""

from pathlib import Path
from typing import Annotated

import typer

from analysis.cli import common


def command(
    file: Annotated[Path, typer.Argument(help="The file to write.")] = Path("scenario.yaml"),
    network: Annotated[bool, typer.Option("--network", help="Start from several links.")] = False,
    force: common.ForceOption = False,
    as_json: common.JsonOption = False,
) -> None:
    """Write a commented scenario to edit."""
    from analysis.report.output import new_file
    from lyapunov_qkd.scenario.loading import example_yaml

    with new_file(file, force) as draft:
        draft.write_text(
            example_yaml(file.stem, "vpp50-sites" if network else "vpp50"), encoding="utf-8"
        )
    if as_json:
        common.print_json({"file": file})
    else:
        common.say(f"Wrote {file}. Edit it, then run: lqkd study {file}")
