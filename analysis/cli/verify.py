"""`lqkd verify`"""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from analysis.cli.common import (
    POLICY_HELP,
    JsonOption,
    ParamOption,
    SetOption,
    print_json,
    read_policies,
    read_scenario,
    say,
)
from lyapunov_qkd.errors import InputError

if TYPE_CHECKING:
    from analysis.verification import Search, Verification
    from lyapunov_qkd.scenario.model import Scenario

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
            help=f"{POLICY_HELP} Repeat for several.",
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
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write a report with figures, and the counterexamples."),
    ] = None,
    parameters: ParamOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Test the paper's theorems for a scheduler: supported, refuted or neither."""
    from analysis.report.output import output_folder
    from analysis.report.writer import REPORT_FILES
    from analysis.verification import Search, search, verify
    from analysis.verification.runner import DEFAULT_POLICIES

    if settings and source is None:
        raise InputError("--set changes a scenario; name one, as in: lqkd verify tiny --set ...")
    if tries is not None and not searching:
        raise InputError("--tries is the length of a search; add --search")
    schedulers = read_policies(policies or DEFAULT_POLICIES, parameters)
    scenario = None if source is None else read_scenario(source, settings)
    given = {"budget_slots": budget, "level": level, "seed": seed, "tries": tries}
    options: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    with nullcontext() if out is None else output_folder(out, REPORT_FILES) as folder:
        found = (search if searching else verify)(scenario, schedulers, claims, **options)
        if folder is not None:
            _write(folder, found, scenario)
    if as_json:
        print_json(found)
    elif isinstance(found, Search):
        _say_search(found, out)
    else:
        _say_verdicts(found, out, every_finding=bool(claims))


def _write(folder: Path, found: "Verification", scenario: "Scenario | None") -> None:
    from analysis.report.manifest import manifest
    from analysis.report.output import to_json
    from analysis.report.writer import write_report
    from analysis.verification.section import by_scenario, report_section

    sections = [report_section(found, part, name) for name, part in by_scenario(found).items()]
    about = manifest(
        scenario, level=found.level, budget_slots=found.budget_slots, seeds=found.seeds
    )
    subtitle = ", ".join(by_scenario(found)) or "No counterexample was found"
    write_report(folder, "The paper's claims, tested", subtitle, sections, about)
    (folder / "verdicts.json").write_text(to_json(found), encoding="utf-8")


def _say_verdicts(found: "Verification", out: Path | None, every_finding: bool) -> None:
    from analysis.verification.section import by_scenario, explanation, method_note, verdict_table

    scenarios = by_scenario(found)
    for name, results in scenarios.items():
        say(f"\n== {name} ==", *explanation(results, every_finding))
    say(*map(verdict_table, scenarios.values()), method_note(found))
    if not every_finding:
        say("--claim NAME also shows a claim's variants and its repaired statement.")
    if out is not None:
        say(f"Figures, and the command that repeats each refutation: {out / 'report.html'}")
    elif found.counterexample_files:
        say("--out DIR writes the figures, and a file and a command for each refutation.")


def _say_search(found: "Search", out: Path | None) -> None:
    from analysis.verification.section import COUNTEREXAMPLE_FOLDER

    for result in found.claims:
        say(f"\n{result.claim} is REFUTED for {result.policy}. {result.reason}")
        if example := result.counterexample:
            where = (
                example.file_name
                if out is None
                else out / COUNTEREXAMPLE_FOLDER / example.file_name
            )
            say(f"\n# {where}\n{example.yaml}\n$ {example.command}")
    for claim, policy in found.not_refuted:
        say(f"No counterexample to {claim} for {policy} was confirmed in {found.tries} scenarios.")
