"""`lqkd certify`"""

from pathlib import Path
from typing import Annotated

import typer

from analysis.cli import common


def command(
    scenario: common.ScenarioArgument,
    file: Annotated[Path, typer.Argument(metavar="CERTIFICATE", help="From bound --certificate.")],
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Recheck a saved bound with no solver. Exit status 1 if its evidence does not hold."""
    from oracle.certificate import Certificate, check_certificate

    certificate = Certificate.load(file)
    loaded = common.read_scenario(scenario, settings)
    found = check_certificate(certificate, loaded)
    if as_json:
        common.print_json(certificate.model_dump(exclude={"evidence"}) | vars(found))
    else:
        outcome = "holds" if found.valid else "is rejected"
        common.say(f"The {certificate.kind} certificate {outcome}: {found.reason}.")
    if not found.valid:
        if certificate.scenario_name != loaded.name:
            common.tell(
                f"note: it was made for {certificate.scenario_name}, and this is {loaded.name}"
            )
        raise typer.Exit(1)
