"""The evaluation as a report. Every sentence about a result is computed from the runs."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from textwrap import fill

from matplotlib.figure import Figure

from analysis.experiments.definition import BOUND
from analysis.report.content import Plot, Section
from analysis.reproduce import overall
from analysis.reproduce.results import Assessment, Evaluation
from analysis.reproduce.statements import TOLERANCE, Agreement, Topic, amount
from analysis.reproduce.subset import PRIORITY, SCHEME, ResultSubset
from lyapunov_qkd.errors import LqkdError
from lyapunov_qkd.tables import Table, listing

_WITH_AES = "priority-aes"
TITLE = "The paper's evaluation, measured again"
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


def subtitle_of(evaluation: Evaluation) -> str:
    runs = sum(len(results.table) for results in evaluation.results.values())
    return f"{_PAPER}. {runs:,} runs; each is in the folder results."


def summary(evaluation: Evaluation, out: Path) -> list[str | Table | Plot]:
    """For a terminal: the counts of verdicts, and where in `out` the report is."""
    section = verdict_section(evaluation)
    counts = [part for part in section.body if not isinstance(part, str)][:1]
    return [*counts, *section.conclusions, f"The report is {out / 'report.html'}"]


def sections_of(evaluation: Evaluation) -> list[Section]:
    sections = [verdict_section(evaluation)]
    repeats: dict[str, list[str | Table | Plot]] = {}
    for topic in evaluation.topics:
        first, *others = evaluation.views[topic.experiment]
        assessments = [
            assessment for assessment in evaluation.findings if assessment.topic is topic
        ]
        body = [topic.about, *_outputs(topic, first)]
        for subset in others:
            place = body if topic.side_by_side else repeats.setdefault(subset.name, [])
            place += _outputs(topic, subset)
        conclusions = [_tally(assessments)] if assessments else []
        if topic is overall.TOPIC:
            conclusions = [*_cost_sentences(first), *conclusions]
        sections.append(
            Section(topic.title, conclusions, [*body, *_statement_tables(topic, assessments)])
        )
    return sections + [Section(f"The same on {name}", [], body) for name, body in repeats.items()]


def verdict_section(evaluation: Evaluation) -> Section:
    assessments = evaluation.findings
    rows = [row for assessment in assessments for row in assessment.rows()]
    counts = [
        {"topic": topic.title}
        | {
            str(verdict): sum(
                1 for f in assessments if f.topic is topic and f.first.verdict == verdict
            )
            for verdict in Agreement
            if verdict != Agreement.NOT_MEASURED
            or any(f.first.verdict == verdict for f in assessments)
        }
        for topic in evaluation.topics
        if topic.claims
    ]
    caption = "Statements and printed numbers together, on each experiment's first scenario."
    tables = [
        Table("verdict-counts", caption, counts),
        Table("verdicts", "Every verdict on every scenario.", rows, folded=True),
    ]
    body: list[str | Table] = [*_RULES, *(tables if assessments else [])]
    return Section(
        "The paper against what is measured", [_tally(assessments)] if assessments else [], body
    )


def _tally(assessments: Sequence[Assessment]) -> str:
    def counted(group: list[Assessment], what: str) -> str:
        counts = Counter(assessment.first.verdict for assessment in group)
        plural = {Agreement.AGREES: "agree", Agreement.DIFFERS: "differ"}
        parts = [
            f"{n} {plural.get(verdict, verdict) if n > 1 else verdict}"
            for verdict in Agreement
            if (n := counts[verdict])
        ]
        noisy = sum(1 for assessment in group if assessment.first.within_noise)
        within = f"; {noisy} of these {'is' if noisy == 1 else 'are'} within noise" if noisy else ""
        return f"Of {len(group)} {what}, {listing(parts)}{within}." if group else ""

    statements = [assessment for assessment in assessments if assessment.claim.printed is None]
    numbers = [assessment for assessment in assessments if assessment.claim.printed is not None]
    return f"{counted(statements, 'statements')} {counted(numbers, 'printed numbers')}".strip()


def _cost_sentences(subset: ResultSubset) -> list[str]:
    if not subset.policies:
        return []
    results = subset.results
    bounded = [p for p in subset.policies if not subset.values(p, "unbounded_key").any()]
    ranking = sorted(bounded, key=lambda label: results.estimate(label).mean)
    if not ranking:
        return []
    best = ranking[0]
    lowest = amount(results.estimate(best))
    text = f"On {subset.name} the lowest cost per slot is {lowest}, with {best}"
    if ties := [p for p in ranking[1:] if not results.difference(p, best).excludes_zero]:
        text += f" (these seeds do not separate it from {listing(ties)})"
    if SCHEME in ranking[1:]:
        text += f". The paper's scheme costs {amount(results.estimate(SCHEME))}"
    if subset.has_bound:
        text += f". The hindsight bound is {amount(results.estimate(BOUND))}"
    sentences = [f"{text}."]
    if {SCHEME, PRIORITY, _WITH_AES} <= set(ranking):
        scheme, simple = (amount(results.difference(PRIORITY, p)) for p in (SCHEME, _WITH_AES))
        sentences.append(
            f"Against priority, the paper's scheme saves {scheme} per slot. Giving priority the "
            f"AES mode ({_WITH_AES}) saves {simple}."
        )
    return sentences


def _outputs(topic: Topic, subset: ResultSubset) -> list[str | Table | Plot]:
    """A changed experiment may lack what an output needs; the report then says so in its place."""
    parts: list[str | Table | Plot] = []
    for make in topic.outputs:
        try:
            part = make(subset)
        except LqkdError as error:
            parts.append(f"One output is left out for {subset.name}: {error}.")
            continue
        part = replace(part, name=f"{part.name}-{subset.name}")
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


def _statement_tables(topic: Topic, assessments: Sequence[Assessment]) -> list[Table]:
    statements, numbers = [], []
    for assessment in assessments:
        statement, (first, *others) = assessment.claim, assessment.judgements
        verdicts = {
            "verdict": assessment.first.label,
            f"measured on {first}": assessment.first.measured,
        }
        verdicts |= {f"on {name}": assessment.judgements[name].label for name in others}
        if statement.printed is None:
            statements.append({"the paper says": statement.text} | verdicts)
        else:
            numbers.append({"quantity": statement.text, "the paper": statement.printed} | verdicts)
    tables = [
        Table(f"statements-{topic.title.lower()}", "The paper's statements.", statements),
        Table(f"numbers-{topic.title.lower()}", "The numbers that the paper prints.", numbers),
    ]
    return [table for table in tables if table.rows]


def notes_of(evaluation: Evaluation) -> list[str]:
    notes = []
    if evaluation.quick:
        notes.append("This is the quick version, with few seeds and levels. Do not quote it.")
    for name, results in evaluation.results.items():
        notes += results.about["notes"]
        if failed := len(results.failures):
            first = results.failures["error"].iloc[0].partition("\n")[0]
            notes.append(f"{failed} cells failed; see results/{name}/failures.csv. First: {first}")
    return list(dict.fromkeys(notes))
