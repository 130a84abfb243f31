"""The questions of a study, in the order of its report."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from analysis.bounds.ladder import ladder
from analysis.bounds.section import ladder_section
from analysis.comparisons.planner import planner_gain, planner_section
from analysis.comparisons.section import standings_section
from analysis.comparisons.standings import standings
from analysis.curves.curve import curves_around
from analysis.curves.section import curves_section
from analysis.explanations.section import gaps_section
from analysis.explanations.split import explain_all
from analysis.feasibility.check import check_feasibility
from analysis.feasibility.section import feasibility_section
from analysis.feeders.case import feeder_case
from analysis.feeders.section import tracking_section
from analysis.report.content import Section
from analysis.shocks.measures import measure_shocks
from analysis.shocks.section import shocks_section
from analysis.sizing.requirements import requirements
from analysis.sizing.section import requirements_section
from analysis.studies.inputs import StudyInputs
from analysis.studies.network import link_use, network_section
from analysis.sweeps.for_study import sweeps_of
from analysis.sweeps.section import sweeps_section
from analysis.verification.results import Verification
from analysis.verification.runner import DEFAULT_POLICIES, verify
from analysis.verification.section import report_section

_Result = TypeVar("_Result")
_CURVE_SAMPLES = 10  # the fewest that a bracket takes
_VERIFY_SLOTS = 2**15  # an eighth of what `lqkd verify` takes


@dataclass(frozen=True)
class Question(Generic[_Result]):
    """`compute` gives None where the question does not apply. `section` only words the result."""

    compute: Callable[[StudyInputs], _Result | None]
    section: Callable[[_Result], Section]
    needs_comparison: bool = False
    needs_run_bounds: bool = False  # and so comes after the comparison too
    runs_schedulers: bool = True  # those of the study, and so maybe the user's


def _verify(study: StudyInputs) -> Verification:
    schedulers = study.own_and(*DEFAULT_POLICIES)
    seed = study.seeds[0]  # one process, since the study has a pool of its own
    return verify(study.scenario, schedulers, budget_slots=_VERIFY_SLOTS, seed=seed, workers=1)


def _theorems_section(found: Verification) -> Section:
    return report_section(found, found.claims, "Do the paper's theorems hold here?")


# These start first, so that no worker is left with a long one when the others have finished.
SLOWEST = ("feeder", "theorems", "curves", "resilience", "sweep", "sizing", "bounds")
QUESTIONS: dict[str, Question[Any]] = {
    "feasibility": Question(
        lambda s: check_feasibility(s.scenario, s.fewer_seeds),
        feasibility_section,
        runs_schedulers=False,
    ),
    "network": Question(link_use, network_section, needs_run_bounds=True),
    "bounds": Question(
        lambda s: ladder(s.scenario, runs=s.run_bounds),
        ladder_section,
        needs_run_bounds=True,
        runs_schedulers=False,
    ),
    "curves": Question(
        lambda s: curves_around(s.scenario, samples=_CURVE_SAMPLES),
        curves_section,
        runs_schedulers=False,
    ),
    "comparison": Question(
        lambda s: standings(s.comparison, s.schedulers, s.run_bounds, s.own),
        standings_section,
        needs_run_bounds=True,
    ),
    "gaps": Question(
        lambda s: explain_all(s.scenario, s.schedulers, s.run_bounds, s.own),
        gaps_section,
        needs_run_bounds=True,
    ),
    "sweep": Question(
        lambda s: sweeps_of(s.scenario, s.own_and("dpp"), s.run_bounds),
        sweeps_section,
        needs_run_bounds=True,
    ),
    "planner": Question(
        lambda s: planner_gain(s.comparison, s.schedulers, s.run_bounds),
        planner_section,
        needs_run_bounds=True,
    ),
    "resilience": Question(
        lambda s: measure_shocks(s.comparison, s.schedulers, s.fewer_seeds),
        shocks_section,
        needs_comparison=True,
    ),
    "theorems": Question(_verify, _theorems_section),
    "sizing": Question(
        lambda s: requirements(s.scenario), requirements_section, runs_schedulers=False
    ),
    "feeder": Question(
        lambda s: feeder_case(s.scenario, s.schedulers, s.fewer_seeds, s.own), tracking_section
    ),
}
