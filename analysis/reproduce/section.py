"""The evaluation as a report. Every sentence about a result is computed from the runs."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from textwrap import fill

from matplotlib.figure import Figure

from analysis.report import writer
from analysis.report.content import Heading, Plot, Section
from analysis.report.manifest import manifest
from analysis.reproduce.results import Assessment, PaperEvaluation
from analysis.reproduce.statements import Agreement, Judgement, Topic
from analysis.reproduce.subset import WITH_AES, WITH_RESERVE, ResultSubset
from lyapunov_qkd.display.tables import Table, counted
from lyapunov_qkd.errors import LqkdError

ENOUGH_SEEDS = 100
_PAPER = (
    "Ziqing Zhu, “Quantum Key Distribution for Virtual Power Plant Communication: A Lightweight "
    "Key-Aware Scheduler with Provable Stability”"
)
_INPUTS = (
    "The paper gives no key costs, key rates or power model, and says that its figures come from "
    "“synthetic anchors embedded in our generator”. The scenarios here fill those gaps with fixed "
    "choices, and nothing is tuned toward the paper's numbers."
)
_CAVEATS = (
    "A verdict holds for its scenario alone: a statement that differs here may hold on the paper's "
    "own inputs.",
    "A verdict is about the direction of a difference, however small: read the values beside it.",
    "Every scheduler is tuned for the cost and the quotas, and not for P99 or recovery.",
)
_RULES = {
    Agreement.AGREES: "In every comparison, the 95% interval, paired by seed, is on the side that "
    "the paper claims.",
    Agreement.IN_PART: "Some comparisons agree, none differs, and the others are left open.",
    Agreement.DIFFERS: "In some comparison the interval is on the other side, even when it is "
    "widened for the number of comparisons in that statement.",
    Agreement.CANNOT_TELL: "The values tie, or the interval holds zero (“within noise”), or the "
    "scheduler with the lower P99 loses over one point more of its messages.",
    Agreement.IDLE: "No verdict: the mechanism that the statement is about hardly acts here.",
    Agreement.NOT_COMPARABLE: "A printed number. The paper does not give the inputs behind it.",
    Agreement.IMPOSSIBLE: "The paper's own definitions rule it out, whatever is measured.",
    "AES alone suffices": f"{WITH_AES}, in the scheme's place, wins as many of the comparisons.",
    "with a reserve": f"The verdict with {WITH_RESERVE} in place of priority, if it is another.",
}


def write_evaluation(evaluation: PaperEvaluation, folder: Path) -> None:
    runs = sum(len(results.table) for results in evaluation.results.values())
    title = "The paper's evaluation, measured again"
    subtitle = f"{_PAPER}. {runs:,} runs; each is in the folder results."
    experiments = {name: results.about for name, results in evaluation.results.items()}
    about, notes = manifest(quick=evaluation.quick, experiments=experiments), notes_of(evaluation)
    writer.write_report(folder, title, subtitle, sections_of(evaluation), about, notes)


def summary(evaluation: PaperEvaluation, out: Path) -> list[str | Table | Plot]:
    """For a terminal: the counts of verdicts, and where in `out` the report is."""
    counts = [count_table(evaluation.findings)] if evaluation.findings else []
    return [*counts, *_cautions(evaluation), f"The report is {out / 'report.html'}"]


def sections_of(evaluation: PaperEvaluation) -> list[Section]:
    sections = [verdict_section(evaluation)]
    repeats: dict[str, list[str | Table | Plot]] = defaultdict(list)
    for topic in evaluation.topics:
        views = evaluation.views[topic.experiment]
        assessments = [found for found in evaluation.findings if found.topic is topic]
        body: list[str | Table | Plot] = [topic.about, *_statement_tables(topic, assessments)]
        headlines, caveats = [], []
        for subset in views[: topic.shown]:
            body += _outputs(topic, subset)
            with suppress(LqkdError):  # a changed experiment may lack what they speak of
                headlines += [topic.headline(subset)] if topic.headline else []
                caveats += topic.caveats(subset) if topic.caveats else []
        for subset in views[topic.shown :]:
            repeats[subset.name] += Heading(topic.title), *_outputs(topic, subset)
        headline = " ".join(headlines) or _tally(assessments)
        sections.append(Section(topic.title, headline, body, caveats))
    return sections + [Section(f"More on {name}", "", body) for name, body in repeats.items()]


def verdict_section(evaluation: PaperEvaluation) -> Section:
    assessments = evaluation.findings
    rules = [{"word": str(word), "meaning": meaning} for word, meaning in _RULES.items()]
    rows = [row for assessment in assessments for row in assessment.rows()]
    tables = [
        count_table(assessments),
        Table("verdict-rules", "How a verdict is reached.", rules),
        Table("verdicts", "Every verdict on every scenario.", rows, folded=True),
    ]
    body: list[str | Table] = [_INPUTS, *(tables if assessments else [])]
    return Section("The paper against what is measured", _tally(assessments), body, _CAVEATS)


def _statements(assessments: Sequence[Assessment]) -> dict[str, list[Judgement]]:
    """By scenario, the judgements of statements, without those of printed numbers."""
    found: dict[str, list[Judgement]] = {}
    for assessment in assessments:
        if assessment.claim.printed is None:
            for scenario, judgement in assessment.judgements.items():
                found.setdefault(scenario, []).append(judgement)
    return found


def count_table(assessments: Sequence[Assessment]) -> Table:
    groups = {f"statements, on {name}": found for name, found in _statements(assessments).items()}
    if numbers := [found.first for found in assessments if found.claim.printed is not None]:
        groups["printed numbers"] = numbers
    given = {judgement.verdict for found in groups.values() for judgement in found}
    rows = []
    for name, found in groups.items():
        counts = Counter(judgement.verdict for judgement in found)
        row = {"the paper's": name} | {str(v): counts[v] for v in Agreement if v in given}
        if wins := [judgement.aes_alone for judgement in found if judgement.aes_alone is not None]:
            row["AES alone suffices"] = f"{sum(wins)} of {counted(len(wins), 'win')}"
        rows.append(row)
    return Table("verdict-counts", "The number of each verdict.", rows)


def _tally(assessments: Sequence[Assessment]) -> str:
    sentences = []
    for scenario, found in list(_statements(assessments).items())[:2]:
        supported = sum(judgement.supports for judgement in found)
        differing = sum(judgement.verdict == Agreement.DIFFERS for judgement in found)
        sentences.append(
            f"On {scenario} the runs agree, at least in part, with {supported} of "
            f"{counted(len(found), 'statement')}, differ from {differing}, "
            f"and leave {len(found) - supported - differing} open."
        )
    return " ".join(sentences)


def _outputs(topic: Topic, subset: ResultSubset) -> Iterator[str | Table | Plot]:
    """A changed experiment may lack what an output needs; the report then says so in its place."""
    for make in topic.outputs:
        try:
            part = make(subset)
            part = replace(part, name=f"{part.name}-{subset.name}")
            yield replace(part, draw=partial(_draw, part.draw)) if isinstance(part, Plot) else part
        except LqkdError as error:
            yield f"One output is left out for {subset.name}: {error}."


def _draw(draw: Callable[[Figure], object], figure: Figure) -> None:
    try:
        draw(figure)
    except LqkdError as error:
        figure.clear()
        figure.text(0.5, 0.5, fill(f"Not drawn: {error}", 90), ha="center", parse_math=False)


def _statement_tables(topic: Topic, assessments: Sequence[Assessment]) -> list[Table]:
    statements, evidence, numbers = [], [], []
    for assessment in assessments:
        claim, judgements = assessment.claim, assessment.judgements.items()
        says, measured = {"the paper says": claim.text}, {s: j.measured for s, j in judgements}
        if claim.printed is None:
            statements.append(says | {scenario: found.label for scenario, found in judgements})
            evidence += [says | {"scenario": s, "measured": text} for s, text in measured.items()]
        else:
            row = {"quantity": claim.text, "the paper": claim.printed}
            numbers.append(row | {"verdict": assessment.first.label} | measured)
    name = topic.title.lower()
    tables = [
        Table(f"statements-{name}", "The paper's statements.", statements),
        Table(f"evidence-{name}", "What was measured for each statement.", evidence, folded=True),
        Table(f"numbers-{name}", "The paper's numbers beside ours.", numbers, folded=True),
    ]
    return [table for table in tables if table.rows]


def _cautions(evaluation: PaperEvaluation) -> list[str]:
    if evaluation.quick:
        return ["This is the quick version, with few seeds and levels. Do not quote it."]
    judged = (v for t in evaluation.topics if t.claims for v in evaluation.views[t.experiment])
    if (fewest := min((len(view.seeds) for view in judged), default=ENOUGH_SEEDS)) >= ENOUGH_SEEDS:
        return []
    return [
        f"Some verdicts rest on {counted(fewest, 'seed')}. Losses come from rare long outages, so "
        f"with fewer than {ENOUGH_SEEDS} the intervals can be too narrow, and other seeds may give "
        "other verdicts."
    ]


def notes_of(evaluation: PaperEvaluation) -> list[str]:
    notes = _cautions(evaluation)
    for name, results in evaluation.results.items():
        notes += results.about["notes"]
        if failed := len(results.failures):
            first = results.failures["error"].iloc[0].partition("\n")[0]
            notes.append(f"{failed} cells failed; see results/{name}/failures.csv. First: {first}")
    return list(dict.fromkeys(notes))
