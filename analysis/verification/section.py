"""Verdicts as tables, figures and report sections."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from analysis.report.content import Heading, Plot, Section
from analysis.verification.plots import draw_claim
from analysis.verification.results import ClaimResult, Role, Search, Verdict, Verification
from lyapunov_qkd.tables import Table, listing

COUNTEREXAMPLE_FOLDER = "counterexamples"
_PANELS_IN_A_ROW = 3


def method_note(verification: Verification) -> str:
    return (
        "'Supported' means consistent with the measurements, never proved. Noise alone refutes a "
        f"true claim at most {100 * verification.level:g}% of the time. Runs have up to "
        f"{len(verification.seeds)} seeds; a long-run estimate has up to "
        f"{verification.budget_slots:,} slots, the first half of them warm-up. Only findings "
        "marked 'as written' decide a verdict."
    )


def by_scenario(verification: Verification) -> dict[str, list[ClaimResult]]:
    return _grouped(verification.claims, "scenario")


def verdict_table(results: Sequence[ClaimResult]) -> Table:
    """Claims down and schedulers across, for one scenario."""
    rows = [
        {"Claim": claim} | {r.policy: str(r.verdict) for r in found}
        for claim, found in _grouped(results, "claim").items()
    ]
    scenario = results[0].scenario
    return Table(f"verdicts-{scenario}", f"Verdicts on {scenario}", rows)


def explanation(results: Sequence[ClaimResult], every_finding: bool) -> list[str]:
    """Lines for a terminal: why each verdict was given, for one scenario."""
    lines = []
    for claim, found in _grouped(results, "claim").items():
        lines.append(f"\n{claim}. {found[0].statement}")
        for (verdict, reason), policies in _same_reasons(found).items():
            lines.append(f"  {listing(policies)}: {verdict.upper()}. {reason}")
        for result in found if every_finding else ():
            lines += [
                f"    {result.policy}, {f.name} ({f.role}): {f.verdict}. {f.evidence}"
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
    for result in found.claims:
        lines.append(f"\n{result.claim} is REFUTED for {result.policy}. {result.reason}")
        if example := result.counterexample:
            lines.append(f"\n# {folder / example.file_name}\n{example.yaml}\n$ {example.command}")
    return lines + [
        f"No counterexample to {claim} for {policy} was confirmed in {found.tries} scenarios."
        for claim, policy in found.not_refuted
    ]


def counterexample_table(results: Sequence[ClaimResult]) -> Table | None:
    rows = [
        {"Claim": r.claim, "Scheduler": r.policy, "Finding": f.name, "Command": example.command}
        for r in results
        for f in r.findings
        if (example := f.counterexample)
    ]
    caption = f"Each refutation again, run in the folder {COUNTEREXAMPLE_FOLDER}"
    return Table("counterexamples", caption, rows, folded=True) if rows else None


def report_section(
    verification: Verification, results: Sequence[ClaimResult], title: str
) -> Section:
    """The section for one scenario's `results`."""
    body: list[str | Table | Plot] = [method_note(verification), verdict_table(results)]
    for claim, found in _grouped(results, "claim").items():
        body += _claim_parts(claim, found)
    if commands := counterexample_table(results):
        body.append(commands)
    examples = (f.counterexample for result in results for f in result.findings)
    files = {f"{COUNTEREXAMPLE_FOLDER}/{e.file_name}": e.yaml for e in examples if e}
    return Section(title, _conclusions(results), body, files)


def _claim_parts(claim: str, found: list[ClaimResult]) -> list[str | Table | Plot]:
    name = f"{claim}-{found[0].scenario}"
    parts: list[str | Table | Plot] = [Heading(f"{claim}. {found[0].statement}")]
    parts += [
        f"{verdict.capitalize()} for {listing(policies)}. {reason}"
        for (verdict, reason), policies in _same_reasons(found).items()
    ]
    if charted := [result for result in found if result.chart is not None]:
        columns = min(len(charted), _PANELS_IN_A_ROW)
        size_in = max(4.5, 3.0 * columns), 3.4 * -(-len(charted) // columns)
        draw = partial(draw_claim, results=charted, columns=columns)
        parts.append(Plot(name, f"The evidence on {claim}.", draw, size_in))
    answers = {True: "holds", False: "fails", None: "not settled"}
    rows = [
        {
            "Scheduler": r.policy,
            "Test": test,
            "Role": str(role),
            "Result": str(said),
            "Evidence": why,
        }
        for r in found
        for test, role, said, why in (
            *((f.name, f.role, f.verdict, f.evidence) for f in r.findings),
            *((a.statement, "assumption", answers[a.holds], a.detail) for a in r.assumptions),
        )
    ]
    return [*parts, Table(name, f"All findings and assumptions of {claim}", rows, folded=True)]


def _conclusions(results: Sequence[ClaimResult]) -> list[str]:
    alike: dict[str, list[str]] = {}
    for policy, found in _grouped(results, "policy").items():
        parts = [
            f"{verdict.capitalize()}: {listing(claims)}."
            for verdict in Verdict
            if (claims := [result.claim for result in found if result.verdict is verdict])
        ]
        alike.setdefault(" ".join(parts), []).append(policy)
    sentences = [f"The paper's claims for {listing(who)}. {said}" for said, who in alike.items()]
    failed_repairs = [
        f"The repaired statement '{f.name}' is refuted for {r.policy}."
        for r in results
        for f in r.findings
        if (f.role, f.verdict) == (Role.REPAIRED, Verdict.REFUTED)
    ]
    return sentences + failed_repairs


def _same_reasons(results: Sequence[ClaimResult]) -> dict[tuple[Verdict, str], list[str]]:
    policies: dict[tuple[Verdict, str], list[str]] = {}
    for result in results:
        policies.setdefault((result.verdict, result.reason), []).append(result.policy)
    return policies


def _grouped(results: Sequence[ClaimResult], key: str) -> dict[str, list[ClaimResult]]:
    groups: dict[str, list[ClaimResult]] = {}
    for result in results:
        groups.setdefault(getattr(result, key), []).append(result)
    return groups
