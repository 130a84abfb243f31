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

_KINDS_HELP = "fluid, static, exact, hindsight or causal."


def command(
    scenario: ScenarioArgument,
    kind: Annotated[
        str | None,
        typer.Option(help=_KINDS_HELP, show_default="all that are quick"),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, help="The run, for hindsight; the first run, for causal.")
    ] = None,
    runs: Annotated[int | None, typer.Option(help="How many runs to sample, for causal.")] = None,
    quotas: Annotated[
        bool | None,
        typer.Option(
            "--quotas/--no-quotas", help="By default on, but off for hindsight and causal."
        ),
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
    """A bracket on the best possible cost J*, or one bound with its certificate."""
    from analysis.bounds.files import solve_and_save
    from analysis.bounds.wording import sentence_of, tables_of
    from oracle.kinds import kind_named

    given = {"seed": seed, "runs": runs, "quotas": quotas, "tolerance": tolerance}
    given |= {"time_limit_s": time_limit, "max_states": max_states}
    if kind is None:
        if certificate or mps or any(v is not None for k, v in given.items() if k != "seed"):
            raise InputError("these options belong to one bound; add --kind")
        _show_ladder(scenario, settings, seed or 0, as_json)
        return
    options = _options_for(kind, kind_named(kind).options, given)
    loaded = read_scenario(scenario, settings)
    bound = solve_and_save(loaded, kind, options, certificate=certificate, mps=mps, force=force)
    if as_json:
        print_json(bound)
    else:
        say(sentence_of(bound), *tables_of(bound))


def _options_for(kind: str, known: tuple[str, ...], given: dict[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in given.items() if value is not None}
    for name in options.keys() - known:
        tell(
            f"note: --{name.removesuffix('_s').replace('_', '-')} has no effect on the {kind} bound"
        )
    return {name: value for name, value in options.items() if name in known}


def _show_ladder(scenario: str, settings: list[str] | None, seed: int, as_json: bool) -> None:
    from analysis.bounds.ladder import ladder
    from analysis.bounds.section import ladder_section

    found = ladder(read_scenario(scenario, settings), [seed])
    if as_json:
        print_json(found)
    else:
        section = ladder_section(found)
        say(*section.conclusions, *section.body)
