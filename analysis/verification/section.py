"""Verdicts as tables, figures and report sections."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from analysis.report.content import Heading, Plot, Section
from analysis.verification.plots import draw_claim
from analysis.verification.results import (
    ANY_SCHEDULER,
    ClaimResult,
    Role,
    Search,
    Verdict,
    Verification,
    distinct,
)
from lyapunov_qkd.display.tables import Table, listing

COUNTEREXAMPLE_FOLDER = "counterexamples"
_PANELS_IN_A_ROW = 3


def method_note(verification: Verification) -> str:
    return (
        "'Supported' means consistent with the measurements. 'Proved' marks a verdict that is "
        "exact for this scenario, with no sampling. Noise alone refutes a true claim at most "
        f"{100 * verification.level:g}% of the time. A long-run estimate has up to "
        f"{len(verification.seeds)} runs of up to {verification.budget_slots:,} slots, or longer "
        "ones where the scenario needs them. Only findings marked 'as written' decide a verdict."
    )


def by_scenario(verification: Verification) -> dict[str, list[ClaimResult]]:
    return _grouped(verification.claims, "scenario")


def verdict_table(results: Sequence[ClaimResult]) -> Table:
    """Claims down and schedulers across, for one scenario."""
    scenario, own = results[0].scenario, [r for r in results if r.about_scheduler]
    rows = [
        {"Claim": claim} | {r.subject: r.outcome for r in found}
        for claim, found in _grouped(own or results, "claim").items()
    ]
    caption = " ".join([f"Verdicts on {scenario}.", *(_of_the_scenario(results) if own else [])])
    return Table(f"verdicts-{scenario}", caption, rows)


def _of_the_scenario(results: Sequence[ClaimResult]) -> list[str]:
    """A sentence on each claim that is not about a scheduler, and on its parts if they differ."""
    sentences = []
    for result in (r for r in distinct(results) if not r.about_scheduler):
        parts = [f for f in result.findings if f.role is Role.AS_WRITTEN]
        said = ", ".join(f"{f.name.lower()} is {f.outcome}" for f in parts)
        sentences.append(
            f"The {result.claim} does not depend on the scheduler: {said or result.outcome}."
        )
    return sentences


def explanation(results: Sequence[ClaimResult], every_finding: bool) -> list[str]:
    """Lines for a terminal: why each verdict was given, for one scenario."""
    lines = []
    for claim, found in _grouped(distinct(results), "claim").items():
        lines.append(f"\n{claim}. {found[0].statement}")
        for (outcome, reason), policies in _same_reasons(found).items():
            lines.append(f"  {listing(policies)}: {outcome.upper()}. {reason}")
        for result in found if every_finding else ():
            lines += [
                f"    {result.subject}, {f.name} ({f.role}): {f.outcome}. {f.evidence}"
                for f in result.findings
                if f not in result.deciding
            ]
    return lines


def verdict_summary(
    found: Verification, out: Path | None, every_finding: bool
) -> list[str | Table]:
    """For a terminal. `out` is the folder that the report was written to."""
    scenarios = by_scenario(found)
    parts: list[str | Table] = []
    for name, results in scenarios.items():
        parts += [f"\n== {name} ==", *explanation(results, every_finding)]
    parts += [*map(verdict_table, scenarios.values()), method_note(found)]
    if not every_finding:
        parts.append("--claim NAME also shows a claim's variants and its repaired statement.")
    if out is not None:
        parts.append(
            f"Figures, and the command that repeats each refutation: {out / 'report.html'}"
        )
    elif found.counterexample_files:
        parts.append("--out DIR writes the figures, and a file and a command for each refutation.")
    return parts


def search_summary(found: Search, out: Path | None) -> list[str]:
    """For a terminal: each counterexample in full, and the claims that withstood the search."""
    folder = Path() if out is None else out / COUNTEREXAMPLE_FOLDER
    lines = []
    for result in distinct(found.claims):
        lines.append(f"\n{result.claim} is REFUTED for {_whom([result.subject])}. {result.reason}")
        if example := result.counterexample:
            lines.append(f"\n# {folder / example.file_name}\n{example.yaml}\n$ {example.command}")
    return lines + [
        f"No counterexample to {claim} for {policy} was confirmed in {found.tries} scenarios."
        for claim, policy in found.not_refuted
    ]


def counterexample_table(results: Sequence[ClaimResult]) -> Table | None:
    rows = [
        {"Claim": r.claim, "Scheduler": r.subject, "Finding": f.name, "Command": example.command}
        for r in distinct(results)
        for f in r.findings
        if (example := f.counterexample)
    ]
    caption = f"Each refutation again, run in the folder {COUNTEREXAMPLE_FOLDER}"
    return Table("counterexamples", caption, rows, folded=True) if rows else None


def report_section(
    verification: Verification, results: Sequence[ClaimResult], title: str
) -> Section:
    """The section for one scenario's `results`."""
    body: list[str | Table | Plot] = [verdict_table(results), method_note(verification)]
    by_claim = _grouped(distinct(results), "claim").items()
    for claim, found in sorted(by_claim, key=lambda entry: not any(map(_applies, entry[1]))):
        body += _claim_parts(claim, found)
    if commands := counterexample_table(results):
        body.append(commands)
    examples = (f.counterexample for result in results for f in result.findings)
    files = {f"{COUNTEREXAMPLE_FOLDER}/{e.file_name}": e.yaml for e in examples if e}
    return Section.of(title, _conclusions(results), body, files)


def _applies(result: ClaimResult) -> bool:
    return result.verdict is not Verdict.NOT_APPLICABLE


def _whom(subjects: list[str]) -> str:
    return ANY_SCHEDULER.lower() if subjects == [ANY_SCHEDULER] else listing(subjects)


def _claim_parts(claim: str, found: list[ClaimResult]) -> list[str | Table | Plot]:
    name = f"{claim}-{found[0].scenario}"
    parts: list[str | Table | Plot] = [Heading(f"{claim}. {found[0].statement}")]
    parts += [
        f"{outcome.capitalize()} for {_whom(policies)}. {reason}"
        for (outcome, reason), policies in _same_reasons(found).items()
    ]
    if charted := [result for result in found if result.chart and _applies(result)]:
        columns = min(len(charted), _PANELS_IN_A_ROW)
        size_in = max(4.5, 3.0 * columns), 3.4 * -(-len(charted) // columns)
        draw = partial(draw_claim, results=charted, columns=columns)
        parts.append(Plot(name, f"The evidence on {claim}.", draw, size_in))
    answers = {True: "holds", False: "fails", None: "not settled"}
    rows = [
        {
            "Scheduler": r.subject,
            "Test": test,
            "Role": str(role),
            "Result": str(said),
            "Evidence": why,
        }
        for r in found
        for test, role, said, why in (
            *((f.name, f.role, f.outcome, f.evidence) for f in r.findings),
            *((a.statement, "assumption", answers[a.holds], a.detail) for a in r.assumptions),
        )
    ]
    return [*parts, Table(name, f"All findings and assumptions of {claim}", rows, folded=True)]


def _conclusions(results: Sequence[ClaimResult]) -> list[str]:
    """What was found comes first, and what does not apply last."""
    alike: dict[str, list[str]] = {}
    for policy, found in _grouped([r for r in results if r.about_scheduler], "policy").items():
        parts = [
            f"{verdict.capitalize()}: {listing(claims)}."
            for verdict in Verdict
            if (claims := [r.claim + " (proved)" * r.proved for r in found if r.verdict is verdict])
        ]
        alike.setdefault(" ".join(parts), []).append(policy)
    sentences = [f"The paper's claims for {listing(who)}. {said}" for said, who in alike.items()]
    failed_repairs = [
        f"The repaired statement '{f.name}' is refuted for {r.policy}."
        for r in results
        for f in r.findings
        if (f.role, f.verdict) == (Role.REPAIRED, Verdict.REFUTED)
    ]
    return sentences + failed_repairs + _of_the_scenario(results)


def _same_reasons(results: Sequence[ClaimResult]) -> dict[tuple[str, str], list[str]]:
    policies: dict[tuple[str, str], list[str]] = {}
    for result in results:
        policies.setdefault((result.outcome, result.reason), []).append(result.subject)
    return policies


def _grouped(results: Sequence[ClaimResult], key: str) -> dict[str, list[ClaimResult]]:
    groups: dict[str, list[ClaimResult]] = {}
    for result in results:
        groups.setdefault(getattr(result, key), []).append(result)
    return groups
