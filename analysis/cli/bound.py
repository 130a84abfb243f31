"""`lqkd bound`"""

import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from analysis.cli import common
from lyapunov_qkd.errors import InputError

_KINDS_HELP = "fluid, static, exact, hindsight or causal."


def command(
    scenario: common.ScenarioArgument,
    over: Annotated[
        str | None,
        typer.Option(
            metavar="KEY=A,B,C", help="A curve of J* against key-rate, store or a scenario's key."
        ),
    ] = None,
    horizon: Annotated[
        Literal["long-run", "run"] | None,
        typer.Option(help="With run, the best cost of one run.", show_default="long-run, if any"),
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(help=f"Let it compete for the upper end. {common.POLICY_HELP}"),
    ] = None,
    parameters: common.ParamOption = None,
    out: Annotated[Path | None, typer.Option(help="A folder for the report.")] = None,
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
    force: common.ForceOption = False,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """A bracket on the best possible cost J*, a curve of it, or one bound with its certificate."""
    from analysis.bounds.files import solve_and_save
    from analysis.bounds.wording import sentence_of, tables_of
    from oracle.kinds import kind_named

    given = {"seed": seed, "runs": runs, "quotas": quotas, "tolerance": tolerance}
    given |= {"time_limit_s": time_limit, "max_states": max_states}
    if kind is None:
        if certificate or mps or any(v is not None for k, v in given.items() if k != "seed"):
            raise InputError("these options belong to one bound; add --kind")
        if over and seed is not None:
            common.tell("note: --seed has no effect on a curve, whose brackets rest on many seeds")
        how: dict[str, Any] = {"horizon": horizon and horizon.replace("-", " ")}
        how |= {"policies": common.read_policies(policy or (), parameters)}
        _show_bracket(scenario, settings, over, seed or 0, how, out, as_json)
        return
    if over or horizon or policy or parameters or out:
        raise InputError(
            "--over, --horizon, --policy, --param and --out belong to the bracket; leave out --kind"
        )
    options = _options_for(kind, kind_named(kind).options, given)
    loaded = common.read_scenario(scenario, settings)
    bound = solve_and_save(loaded, kind, options, certificate=certificate, mps=mps, force=force)
    if as_json:
        common.print_json(bound)
    else:
        common.say(sentence_of(bound), *bound.caveats, *tables_of(bound))


def _options_for(kind: str, known: tuple[str, ...], given: dict[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in given.items() if value is not None}
    for name in options.keys() - known:
        common.tell(
            f"note: --{name.removesuffix('_s').replace('_', '-')} has no effect on the {kind} bound"
        )
    return {name: value for name, value in options.items() if name in known}


def _show_bracket(
    scenario: str,
    settings: list[str] | None,
    over: str | None,
    seed: int,
    how: dict[str, Any],
    out: Path | None,
    as_json: bool,
) -> None:
    from analysis.report.manifest import manifest
    from analysis.report.writer import optional_report

    loaded = common.read_scenario(scenario, settings)
    found: object
    with optional_report(out) as write:
        if over is None:
            from analysis.bounds.ladder import ladder
            from analysis.bounds.section import ladder_section

            section = ladder_section(found := ladder(loaded, [seed], **how))
        else:
            from analysis.curves.curve import bound_curve
            from analysis.curves.section import curves_section

            section = curves_section([found := bound_curve(loaded, *_read_over(over), **how)])
        write(f"{loaded.name}: bounds", section.title, [section], manifest(loaded, bound=found))
    if as_json:
        common.print_json(found)
    else:
        common.say_section(section)
    if out:
        common.tell(f"Wrote {out / 'report.html'}")


def _read_over(text: str) -> tuple[str, list[float]]:
    key, _, listed = text.rpartition("=")
    values = [value.strip() for value in listed.split(",")]
    if any(re.fullmatch(r"0\d\d", value) for value in values):
        raise InputError(f"--over {text}: commas part the values, so write 1,000 as 1000")
    with suppress(ValueError):
        if key.strip():
            return key.strip(), [float(value) for value in values]
    raise InputError(f"--over {text}: give a key and numbers, as in --over store=1e6,2e6,4e6")
