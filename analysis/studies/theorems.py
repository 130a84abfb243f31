"""The paper's claims, tested on the study's scenario."""

from analysis.report.content import Section
from analysis.studies.context import StudyContext
from analysis.verification import verify
from analysis.verification.runner import DEFAULT_POLICIES
from analysis.verification.section import report_section

_BUDGET_SLOTS = 2**15  # an eighth of what `lqkd verify` takes


def section(study: StudyContext) -> Section | None:
    labels = [label for label in (*DEFAULT_POLICIES, *study.own) if label in study.schedulers]
    if not labels:
        return None
    schedulers = {label: study.schedulers[label] for label in labels}
    found = verify(study.scenario, schedulers, budget_slots=_BUDGET_SLOTS, seed=study.seeds[0])
    return report_section(found, found.claims, "Do the paper's theorems hold here?")
