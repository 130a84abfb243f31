"""The evaluation as a report. Every sentence about a result is computed from the runs."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from textwrap import fill

from matplotlib.figure import Figure

from analysis.experiments.definition import BOUND
from analysis.report import writer
from analysis.report.content import Plot, Section
from analysis.report.manifest import manifest
from analysis.reproduce import overall
from analysis.reproduce.evaluation import Evaluation, Finding
from analysis.reproduce.verdicts import TOLERANCE, Topic, Verdict, amount
from analysis.reproduce.view import PRIORITY, SCHEME, View
from lyapunov_qkd.errors import LqkdError
from lyapunov_qkd.tables import Table, listing

REPORT_FILES = (*writer.REPORT_FILES, "tables/verdicts.csv")
_WITH_AES = "priority-aes"
_TITLE = "The paper's evaluation, measured again"
_PAPER = (
    "Ziqing Zhu, “Quantum Key Distribution for Virtual Power Plant Communication: A Lightweight "
    "Key-Aware Scheduler with Provable Stability”"
)
_RULES = (
    "The paper gives no key costs, key rates or power model, and says that its figures come from "
    "“synthetic anchors embedded in our generator”. The scenarios here fill those gaps with fixed "
    "choices, and nothing is tuned toward the paper's numbers. So a number that differs need not "
    "be an error of the paper, and one that agrees may do so by chance.",
    f"A statement agrees if the mean over seeds is on the side that the paper claims; a tie is "
    f"not “lower”. A printed number agrees if the measured mean is within {TOLERANCE:.0%} of it. "
    "Otherwise it differs. A verdict is “within noise” where the 95% interval, paired by seed, "
    "reaches the other verdict. Intervals are not widened for the number of comparisons. “Cannot "
    "be so” means that the paper's own definitions rule it out, whatever is measured.",
)


def write_evaluation(evaluation: Evaluation, folder: Path) -> None:
    runs = sum(len(results.table) for results in evaluation.results.values())
    about = {name: results.about for name, results in evaluation.results.items()}
    writer.write_report(
        folder,
        _TITLE,
        f"{_PAPER}. {runs:,} runs; each is in the folder results.",
        sections_of(evaluation),
        manifest(quick=evaluation.quick, experiments=about),
        _notes(evaluation),
    )


def sections_of(evaluation: Evaluation) -> list[Section]:
    sections = [verdict_section(evaluation)]
    repeats: dict[str, list[str | Table | Plot]] = {}
    for topic in evaluation.topics:
        first, *others = evaluation.views[topic.experiment]
        findings = [finding for finding in evaluation.findings if finding.topic is topic]
        body = [topic.about, *_outputs(topic, first)]
        for view in others:
            place = body if topic.side_by_side else repeats.setdefault(view.name, [])
            place += _outputs(topic, view)
        conclusions = [_tally(findings)] if findings else []
        if topic is overall.TOPIC:
            conclusions = [*_cost_sentences(first), *conclusions]
        sections.append(Section(topic.title, conclusions, [*body, *_claim_tables(topic, findings)]))
    return sections + [Section(f"The same on {name}", [], body) for name, body in repeats.items()]


def verdict_section(evaluation: Evaluation) -> Section:
    findings = evaluation.findings
    rows = [row for finding in findings for row in finding.rows()]
    counts = [
        {"topic": topic.title}
        | {
            str(verdict): sum(f.topic is topic and f.first.verdict == verdict for f in findings)
            for verdict in Verdict
            if verdict != Verdict.NOT_MEASURED or any(f.first.verdict == verdict for f in findings)
        }
        for topic in evaluation.topics
        if topic.claims
    ]
    caption = "Statements and printed numbers together, on each experiment's first scenario."
    tables = [
        Table("verdict-counts", caption, counts),
        Table("verdicts", "Every verdict on every scenario.", rows, folded=True),
    ]
    body: list[str | Table] = [*_RULES, *(tables if findings else [])]
    return Section(
        "The paper against what is measured", [_tally(findings)] if findings else [], body
    )


def _tally(findings: Sequence[Finding]) -> str:
    def counted(group: list[Finding], what: str) -> str:
        counts = Counter(finding.first.verdict for finding in group)
        plural = {Verdict.AGREES: "agree", Verdict.DIFFERS: "differ"}
        parts = [
            f"{n} {plural.get(verdict, verdict) if n > 1 else verdict}"
            for verdict in Verdict
            if (n := counts[verdict])
        ]
        noisy = sum(finding.first.within_noise for finding in group)
        within = f"; {noisy} of these {'is' if noisy == 1 else 'are'} within noise" if noisy else ""
        return f"Of {len(group)} {what}, {listing(parts)}{within}." if group else ""

    statements = [finding for finding in findings if finding.claim.printed is None]
    numbers = [finding for finding in findings if finding.claim.printed is not None]
    return f"{counted(statements, 'statements')} {counted(numbers, 'printed numbers')}".strip()


def _cost_sentences(view: View) -> list[str]:
    if not view.policies:
        return []
    results = view.results
    bounded = [p for p in view.policies if not view.values(p, "unbounded_key").any()]
    ranking = sorted(bounded, key=lambda label: results.estimate(label).mean)
    if not ranking:
        return []
    best = ranking[0]
    text = (
        f"On {view.name} the lowest cost per slot is {amount(results.estimate(best))}, with {best}"
    )
    if ties := [p for p in ranking[1:] if not results.difference(p, best).excludes_zero]:
        text += f" (these seeds do not separate it from {listing(ties)})"
    if SCHEME in ranking[1:]:
        text += f". The paper's scheme costs {amount(results.estimate(SCHEME))}"
    if view.has_bound:
        text += f". The hindsight bound is {amount(results.estimate(BOUND))}"
    sentences = [f"{text}."]
    if {SCHEME, PRIORITY, _WITH_AES} <= set(ranking):
        scheme, simple = (amount(results.difference(PRIORITY, p)) for p in (SCHEME, _WITH_AES))
        sentences.append(
            f"Against priority, the paper's scheme saves {scheme} per slot. Giving priority the "
            f"AES mode ({_WITH_AES}) saves {simple}."
        )
    return sentences


def _outputs(topic: Topic, view: View) -> list[str | Table | Plot]:
    """A changed experiment may lack what an output needs; the report then says so in its place."""
    parts: list[str | Table | Plot] = []
    for make in topic.outputs:
        try:
            part = make(view)
        except LqkdError as error:
            parts.append(f"One output is left out for {view.name}: {error}.")
            continue
        part = replace(part, name=f"{part.name}-{view.name}")
        parts.append(
            replace(part, draw=partial(_draw, part.draw)) if isinstance(part, Plot) else part
        )
    return parts


def _draw(draw: Callable[[Figure], object], figure: Figure) -> None:
    try:
        draw(figure)
    except LqkdError as error:
        figure.clear()
        figure.text(0.5, 0.5, fill(f"Not drawn: {error}", 90), ha="center", parse_math=False)


def _claim_tables(topic: Topic, findings: Sequence[Finding]) -> list[Table]:
    statements, numbers = [], []
    for finding in findings:
        claim, (first, *others) = finding.claim, finding.judgements
        verdicts = {"verdict": finding.first.label, f"measured on {first}": finding.first.measured}
        verdicts |= {f"on {name}": finding.judgements[name].label for name in others}
        if claim.printed is None:
            statements.append({"the paper says": claim.text} | verdicts)
        else:
            numbers.append({"quantity": claim.text, "the paper": claim.printed} | verdicts)
    tables = [
        Table(f"statements-{topic.title.lower()}", "The paper's statements.", statements),
        Table(f"numbers-{topic.title.lower()}", "The numbers that the paper prints.", numbers),
    ]
    return [table for table in tables if table.rows]


def _notes(evaluation: Evaluation) -> list[str]:
    notes = []
    if evaluation.quick:
        notes.append("This is the quick version, with few seeds and levels. Do not quote it.")
    for name, results in evaluation.results.items():
        notes += results.about["notes"]
        if failed := len(results.failures):
            first = results.failures["error"].iloc[0].partition("\n")[0]
            notes.append(f"{failed} cells failed; see results/{name}/failures.csv. First: {first}")
    return list(dict.fromkeys(notes))
