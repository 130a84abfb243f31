"""`lqkd prove`"""

from typing import Annotated

import typer

from analysis.cli import common
from lyapunov_qkd.errors import InputError


def command(
    source: common.ScenarioArgument,
    policy: Annotated[str, typer.Option(help=common.POLICY_HELP)] = "dpp",
    lyapunov: Annotated[
        str | None,
        typer.Option(metavar="FILE.py:NAME", help="Check this Lyapunov function of the state."),
    ] = None,
    bound: Annotated[
        str | None,
        typer.Option(
            metavar="X",
            help="The bound on E[L' - L + V cost | state]: a number or FILE.py:NAME.",
            show_default="the least that works",
        ),
    ] = None,
    find: Annotated[
        bool, typer.Option("--find", help="Find the quadratic L that proves the least cost.")
    ] = False,
    B: Annotated[
        float | None,
        typer.Option("--B", help="The B of J <= J_fluid + B / V.", show_default="the least"),
    ] = None,
    V: Annotated[
        float | None,
        typer.Option(
            "--V",
            help="The weight of the cost, and the scheduler's parameter V if it has one.",
            show_default="the scheduler's, or 1",
        ),
    ] = None,
    max_states: Annotated[
        int | None,
        typer.Option(
            min=1, help="Give up beyond this many.", show_default="300000; 20000 in plain Python"
        ),
    ] = None,
    debt_limit: Annotated[
        float | None, typer.Option(help="Where to cut U off.", show_default="where it seldom gets")
    ] = None,
    parameters: common.ParamOption = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Settle claims in every state that a scheduler reaches, and check a Lyapunov function."""
    from analysis.verification.runner import prove
    from analysis.verification.section import proofs_section

    [scheduler] = common.read_policies([policy], parameters)
    if V and "V" in scheduler.parameter_names() and "V" not in vars(scheduler):
        scheduler = scheduler.with_parameters(V=V)
    found = prove(
        common.read_scenario(source, settings),
        scheduler,
        B=B,
        lyapunov=lyapunov,
        bound=_number_or_reference(bound),
        V=V,
        find=find,
        max_states=max_states,
        debt_limit=debt_limit,
    )
    if as_json:
        common.print_json(found)
    else:
        common.say_section(proofs_section(found))


def _number_or_reference(text: str | None) -> float | str | None:
    if text is None or ".py" in text.lower():
        return text
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--bound {text}: give a number, or a function as FILE.py:NAME") from None
