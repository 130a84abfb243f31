"""Verdicts and proofs as sections, for a terminal or a report."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from analysis.chains.paths import SamplePath
from analysis.chains.proofs import known_digits
from analysis.report.content import Heading, Plot, Section
from analysis.verification.results import (
    ClaimResult,
    Counterexample,
    Proofs,
    Role,
    Search,
    Verdict,
    Verification,
    distinct,
)
from lyapunov_qkd.display.tables import Table, counted, listing

COUNTEREXAMPLE_FOLDER = "counterexamples"
_PANELS_IN_A_ROW = 3
_SLOTS_SHOWN = 20


def report_section(
    verification: Verification, results: Sequence[ClaimResult], title: str
) -> Section:
    """The section for one scenario's `results`."""
    body: list[str | Table | Plot] = [*verdict_tables(results), method_note(verification)]
    groups = _grouped(results, "claim").values()
    for found in sorted(groups, key=lambda found: not any(map(_applies, found))):
        body += Heading(found[0].claim), _reasons(found), *_figure(found), _findings(found)
    findings = [(result, finding) for result in results for finding in result.findings]
    examples = {
        (r.claim, f.counterexample.policy, f.name): f.counterexample
        for r, f in findings
        if isinstance(f.counterexample, Counterexample)
    }
    headings = "Claim", "Scheduler", "Finding", "Command"
    if rows := [dict(zip(headings, (*k, e.command), strict=True)) for k, e in examples.items()]:
        caption = f"Each refutation again, run in the folder {COUNTEREXAMPLE_FOLDER}"
        body.append(Table("counterexamples", caption, rows, folded=True))
    files = {f"{COUNTEREXAMPLE_FOLDER}/{e.file_name}": e.yaml for e in examples.values()}
    supported = sum(result.verdict is Verdict.SUPPORTED for result in distinct(results))
    headline = f"Refuted: {_claims_with(results, Verdict.REFUTED) or 'no claim'}. "
    headline += f"Supported: {supported} of {counted(len(distinct(results)), 'verdict')}."
    caveats = [
        f"{verdict.capitalize()}: {claims}."
        for verdict in (Verdict.INCONCLUSIVE, Verdict.NOT_APPLICABLE)
        if (claims := _claims_with(results, verdict))
    ]
    caveats += [
        f"The repaired statement '{f.name}' is refuted for {r.policy}."
        for r, f in findings
        if (f.role, f.verdict) == (Role.REPAIRED, Verdict.REFUTED)
    ]
    return Section(title, headline, body, caveats, files)


def terminal_summary(found: Verification, every_finding: bool) -> Iterator[str | Table]:
    """The sections' tables, with each scenario's verdicts last, where they stay in sight."""
    for scenario, results in by_scenario(found).items():
        for alike in _grouped(results, "claim").values():
            yield _reasons(alike)
            if every_finding:
                yield _findings(alike)
        yield from verdict_tables(results)
        yield from report_section(found, results, scenario).conclusions
    yield method_note(found)
    if not every_finding:
        yield "--claim NAME also shows a claim's variants and its repaired statement."


def search_summary(found: Search, out: Path | None) -> Iterator[str | Table]:
    """Each counterexample in full, and the claims that withstood the search."""
    folder = Path() if out is None else out / COUNTEREXAMPLE_FOLDER
    for result in distinct(found.claims):
        yield _reasons([result])
        if isinstance(example := result.counterexample, Counterexample):
            yield f"# {folder / example.file_name}\n{example.yaml}\n$ {example.command}"
    for claim, policy in found.not_refuted:
        yield f"No counterexample to {claim} for {policy} was confirmed in {found.tries} scenarios."


def proofs_section(found: Proofs) -> Section:
    who = f"{found.policy} on {found.scenario}"
    headline = f"Nothing is proved for {who}: {found.why_no_chain}."
    if values := found.values:
        cost = known_digits(values.cost, values.cost_error)
        headline = (
            f"{who} reaches {counted(values.states, 'state')}, and its long-run cost is "
            f"{f'about {values.cost:.6g}' if values.truncated else cost} a slot."
        )
    body = [_reasons([result]) for result in found.claims]
    body += [
        _run_table(result.counterexample, f"A run that disproves {result.claim}")
        for result in found.claims
        if isinstance(result.counterexample, SamplePath) and len(result.counterexample)
    ]
    body += [part.overview() for part in (found.lyapunov, found.quadratic) if part]
    return Section("Proofs", headline, body, list(_limits_of_the_proofs(found)))


def _limits_of_the_proofs(found: Proofs) -> Iterator[str]:
    values, check = found.values, found.lyapunov
    if values is None:
        yield "`lqkd verify` tests the paper's claims by simulation."
    if values and values.truncated:
        yield f"The chain is truncated: U is cut off in a share {values.edge_mass:.2g} of slots."
    if values and values.recurrent_classes > 1:
        least, most = values.cost_range
        yield (
            f"The cost is a mean over runs: each settles in one of {values.recurrent_classes:,} "
            f"recurrent classes, which cost from {least:.6g} to {most:.6g}."
        )
    if check and check.method == "truncated":
        yield "L is checked only in the states whose U stays under its limit, which is no proof."
    if check and check.why_sampled:
        yield (
            "L is checked only in states that one run visited, which is no proof. "
            f"The states could not be listed: {check.why_sampled}."
        )
    if check and check.standard_error:
        yield "Each expectation is a mean over the same slot of other runs, so it has noise."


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


def verdict_tables(results: Sequence[ClaimResult]) -> list[Table]:
    """For one scenario: claims down and schedulers across, and then a row for each other claim."""
    scenario, shared = results[0].scenario, distinct(r for r in results if not r.about_scheduler)
    own = [
        {"Claim": claim} | {r.subject: r.outcome for r in found}
        for claim, found in _grouped([r for r in results if r.about_scheduler], "claim").items()
    ]
    rows = []
    for result in shared:
        parts = [f for f in result.findings if f.role is Role.AS_WRITTEN]
        outcomes = {f"{result.claim}: {f.name.lower()}": f.outcome for f in parts}
        outcomes = outcomes if len(parts) > 1 else {result.claim: result.outcome}
        rows += [{"Claim": claim, "Verdict": outcome} for claim, outcome in outcomes.items()]
    tables = (
        Table(f"verdicts-{scenario}", f"Verdicts on {scenario}.", own),
        Table(f"shared-verdicts-{scenario}", "These do not depend on the scheduler.", rows),
    )
    return [table for table in tables if table.rows]


def _claims_with(results: Sequence[ClaimResult], verdict: Verdict) -> str:
    """`cost-gap and quotas for dpp and fifo; zero-timeout`."""
    by_whom: dict[str, list[str]] = {}
    judged = [result for result in distinct(results) if result.verdict is verdict]
    for claim, found in _grouped(judged, "claim").items():
        whom = listing([r.policy for r in found if r.about_scheduler])
        by_whom.setdefault(whom, []).append(claim)
    return "; ".join(listing(c) + (whom and f" for {whom}") for whom, c in by_whom.items())


def _applies(result: ClaimResult) -> bool:
    return result.verdict is not Verdict.NOT_APPLICABLE


def _by_scheduler(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> list[dict[str, str]]:
    """Each row begins with its scheduler. Those that are otherwise alike become one."""
    whose: dict[tuple[str, ...], dict[str, None]] = {}
    for name, *cells in rows:
        whose.setdefault(tuple(cells), {})[name] = None
    merged = ((listing(list(names)), *cells) for cells, names in whose.items())
    return [dict(zip(("Scheduler", *headings), row, strict=True)) for row in merged]


def _reasons(found: Sequence[ClaimResult]) -> Table:
    """Why one claim got each verdict."""
    rows = _by_scheduler(("Verdict", "Why"), ((r.subject, r.outcome, r.reason) for r in found))
    first = found[0]
    return Table(f"why-{first.claim}-{first.scenario}", f"{first.claim}. {first.statement}", rows)


def _figure(found: Sequence[ClaimResult]) -> list[Plot]:
    if not (charted := [r for r in distinct(found) if r.chart and _applies(r)]):
        return []
    claim, columns = found[0].claim, min(len(charted), _PANELS_IN_A_ROW)
    size_in = max(4.5, 3.0 * columns), 3.4 * -(-len(charted) // columns)

    def draw(figure: Any) -> None:
        from analysis.verification.plots import draw_claim  # a terminal needs no Matplotlib

        draw_claim(figure, charted, columns)

    unnamed = [r.policy for r in charted if not (r.about_scheduler or claim == "supply-condition")]
    caption = f"The evidence on {claim}{''.join(f', from a run of {name}' for name in unnamed)}."
    return [Plot(f"{claim}-{found[0].scenario}", caption, draw, size_in)]


def _findings(found: Sequence[ClaimResult]) -> Table:
    answers = {True: "holds", False: "fails", None: "not settled"}
    cells: list[Sequence[str]] = []
    for r in found:
        for f in r.findings:
            shared = f.role is Role.AS_WRITTEN or r.claim == "supply-condition"
            cells.append((r.subject if shared else r.policy, f.name, f.role, f.outcome, f.evidence))
        for a in r.assumptions:
            cells.append((r.subject, a.statement, "assumption", answers[a.holds], a.detail))
    rows = _by_scheduler(("Test", "Role", "Result", "Evidence"), cells)
    claim, scenario = found[0].claim, found[0].scenario
    caption = f"All findings and assumptions of {claim}"
    return Table(f"{claim}-{scenario}", caption, rows, folded=True)


def _run_table(path: SamplePath, caption: str) -> Table:
    names, first = path.scenario.table.names, max(0, len(path) - _SLOTS_SHOWN)
    rows = [
        {"Slot": t, "Fresh bits": path.supply_bits[t]}
        | {f"{name} arrivals": count for name, count in zip(names, path.arrivals[t], strict=True)}
        for t in range(first, len(path))
    ]
    return Table("path", caption + (": its last slots; --json has all" if first else ""), rows)


def _grouped(results: Sequence[ClaimResult], key: str) -> dict[str, list[ClaimResult]]:
    groups: dict[str, list[ClaimResult]] = {}
    for result in results:
        groups.setdefault(getattr(result, key), []).append(result)
    return groups
