"""`lqkd verify`"""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from analysis.cli import common
from lyapunov_qkd.errors import InputError

_CLAIMS_HELP = (
    "supply-condition, drift-bound, stability, quotas, cost-gap, backlog-scaling, zero-timeout "
    "or delay-tail. Repeat for several."
)


def command(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="[SCENARIO]", help="A YAML file or a preset.", show_default="a built-in suite"
        ),
    ] = None,
    policies: Annotated[
        list[str] | None,
        typer.Option(
            "--policy",
            help=f"{common.POLICY_HELP} Repeat for several.",
            show_default="dpp, dpp-literal, key-aware",
        ),
    ] = None,
    claims: Annotated[
        list[str] | None, typer.Option("--claim", help=_CLAIMS_HELP, show_default="all")
    ] = None,
    searching: Annotated[
        bool, typer.Option("--search", help="Find and shrink counterexamples; SCENARIO goes first.")
    ] = False,
    tries: Annotated[
        int | None, typer.Option(min=1, help="Random scenarios to search.", show_default="12")
    ] = None,
    budget: Annotated[
        int | None,
        typer.Option(metavar="SLOTS", help="The longest run.", show_default="262144"),
    ] = None,
    level: Annotated[
        float | None,
        typer.Option(help="The most chance that noise refutes a true claim.", show_default="0.01"),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The first of the seeds.")] = 0,
    values: Annotated[
        list[str] | None,
        typer.Option("--V", metavar="X,Y,...", help="The values of V at which to test Theorem 2."),
    ] = None,
    constant: Annotated[
        float | None, typer.Option("--B", help="The constant to test in J <= J* + B / V.")
    ] = None,
    weight: Annotated[
        str, typer.Option(metavar="NAME", help="Your scheduler's name for the weight V.")
    ] = "V",
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write a report with figures, and the counterexamples."),
    ] = None,
    parameters: common.ParamOption = None,
    settings: common.SetOption = None,
    workers: common.WorkersOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Test the paper's theorems for a scheduler: proved, supported, refuted or open."""
    from analysis.verification.results import Search
    from analysis.verification.runner import usual_policies, verify
    from analysis.verification.searching import search
    from analysis.verification.section import search_summary, terminal_summary

    if settings and source is None:
        raise InputError("--set changes a scenario; name one, as in: lqkd verify tiny --set ...")
    if tries is not None and not searching:
        raise InputError("--tries is the length of a search; add --search")
    scenario = None if source is None else common.read_scenario(source, settings)
    schedulers = common.read_policies(policies or usual_policies(scenario), parameters)
    given: dict[str, Any] = {"budget_slots": budget, "level": level, "seed": seed, "tries": tries}
    given |= {"V": common.read_values(values), "B": constant, "weight": weight}
    options = {key: value for key, value in given.items() if value is not None}
    ask = search if searching else partial(verify, workers=workers)
    found = ask(scenario, schedulers, claims, out=out, **options)
    if as_json:
        common.print_json(found)
    elif isinstance(found, Search):
        common.say(*search_summary(found, out))
    else:
        common.say(*terminal_summary(found, every_finding=bool(claims)))
        if out is None:
            common.say(
                "--out DIR writes the figures, and a file and a command for each refutation."
            )
        else:
            common.say(
                f"Figures, and the command that repeats each refutation: {out / 'report.html'}"
            )
