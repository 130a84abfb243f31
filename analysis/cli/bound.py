"""`lqkd bound`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from analysis.cli.common import (
    ForceOption,
    JsonOption,
    ScenarioArgument,
    SetOption,
    print_json,
    read_scenario,
    say,
    tell,
)
from lyapunov_qkd.errors import InputError


def command(
    scenario: ScenarioArgument,
    kind: Annotated[
        str | None,
        typer.Option(help="fluid, static, exact or hindsight.", show_default="all that are quick"),
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="The run, for hindsight.")] = None,
    quotas: Annotated[
        bool | None,
        typer.Option("--quotas/--no-quotas", help="By default on, but off for hindsight."),
    ] = None,
    tolerance: Annotated[
        float | None, typer.Option(min=0, help="Relative gap to stop at, for hindsight and exact.")
    ] = None,
    time_limit: Annotated[float | None, typer.Option(min=0, help="Seconds to stop after.")] = None,
    max_states: Annotated[
        int | None, typer.Option(min=1, help="The most states to list, for exact and static.")
    ] = None,
    certificate: Annotated[
        Path | None, typer.Option(help="Save the evidence, for lqkd certify.")
    ] = None,
    mps: Annotated[Path | None, typer.Option(help="Export the LP as MPS.")] = None,
    force: ForceOption = False,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """The best possible cost J*, or a bound on it, with a certificate."""
    from analysis.bounds.words import bound_tables, describe_bound
    from analysis.report.output import new_file, require_new_file
    from oracle.kinds import bound_of_kind, export_mps

    given = {"seed": seed, "quotas": quotas, "tolerance": tolerance}
    given |= {"time_limit_s": time_limit, "max_states": max_states}
    if kind is None:
        if certificate or mps or any(v is not None for k, v in given.items() if k != "seed"):
            raise InputError("these options belong to one bound; add --kind")
        _show_ladder(scenario, settings, seed or 0, as_json)
        return
    options = _options_for(kind, given)
    for path in filter(None, (certificate, mps)):
        require_new_file(path, force)
    loaded = read_scenario(scenario, settings)
    bound = bound_of_kind(loaded, kind, **options)
    if mps is not None:
        with new_file(mps, force) as draft:
            export_mps(
                loaded, kind, draft, **{k: options[k] for k in options.keys() & {"seed", "quotas"}}
            )
    if certificate is not None:
        if bound.certificate is None:
            tell(
                f"note: {certificate} was not written; a result that is {bound.status} has no proof"
            )
        else:
            with new_file(certificate, force) as draft:
                bound.certificate.save(draft)
    if as_json:
        print_json(bound)
    else:
        say(describe_bound(bound), *bound_tables(bound))


def _options_for(kind: str, given: dict[str, Any]) -> dict[str, Any]:
    from oracle.kinds import options_of

    options, known = {k: v for k, v in given.items() if v is not None}, options_of(kind)
    for name in options.keys() - known:
        tell(
            f"note: --{name.removesuffix('_s').replace('_', '-')} has no effect on the {kind} bound"
        )
    return {name: value for name, value in options.items() if name in known}


def _show_ladder(scenario: str, settings: list[str] | None, seed: int, as_json: bool) -> None:
    from analysis.bounds.scenario_bounds import ladder
    from analysis.bounds.section import ladder_section

    found = ladder(read_scenario(scenario, settings), [seed])
    if as_json:
        print_json(found)
    else:
        section = ladder_section(found)
        say(*section.conclusions, *section.body)
