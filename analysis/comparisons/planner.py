"""The planner in the report: what it takes a stored bit to be worth, and what that gains."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from analysis.bounds.scenario_bounds import RunBounds
from analysis.figures.planner import plot_key_values
from analysis.report.content import Plot, Section
from lyapunov_qkd.display.tables import Percent, Table, show
from lyapunov_qkd.estimates import estimate, ratio_of_means
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.planner.scheduler import Planner
from lyapunov_qkd.simulation.comparison import Comparison
from lyapunov_qkd.simulation.key_values import KeyValues, key_values
from lyapunov_qkd.simulation.paired import basis_of


@dataclass(frozen=True)
class PlannerGain:
    """The planner's prices, and the runs in which it is set against `dpp`."""

    values: KeyValues
    comparison: Comparison
    bounds: RunBounds


def planner_gain(
    comparison: Comparison, schedulers: Mapping[str, Scheduler], bounds: RunBounds
) -> PlannerGain | None:
    if not isinstance(planner := schedulers.get("planner"), Planner):
        return None
    values = key_values(comparison.scenario, planner, seed=comparison.seeds[0])
    return PlannerGain(values, comparison, bounds)


def planner_section(gain: PlannerGain) -> Section:
    values = gain.values
    caption = (
        "The value of a stored bit in each state of the supply"
        + (", as learned by the end of the first run" if values.learned else "")
        + ". A dotted line is what a bit earns in one use; the planner gives that use up where "
        "the value is above the line. A value below the axis is drawn on it."
    )
    plot = Plot(
        "key-value", caption, lambda f: plot_key_values(values, f.add_subplot()), (7.2, 4.2)
    )
    if "dpp" not in gain.comparison.runs:
        return Section.of("What a stored bit is worth", [], [plot])
    conclusion, table = _against_dpp(gain.comparison, gain.bounds)
    return Section.of("What a stored bit is worth", [conclusion], [plot, table])


def _against_dpp(comparison: Comparison, bounds: RunBounds) -> tuple[str, Table]:
    bound = np.array([bound.cost for bound in bounds.free], np.float64)
    costs = {label: comparison.values(label) for label in ("dpp", "planner")}
    rows = [
        {
            "scheduler": label,
            "cost J": estimate(cost),
            "above the hindsight bound": estimate(cost - bound),
            "runs meeting the quotas": int(comparison.values(label, "quotas_met").sum()),
        }
        for label, cost in costs.items()
    ]
    caption = (
        f"Each run against its own bound without quotas ({basis_of(comparison.seeds)}). dpp has "
        "the parameters of this study; tuned ones (lqkd tune) may leave a smaller gap."
    )
    saving, gap = costs["dpp"] - costs["planner"], costs["dpp"] - bound
    if gap.mean() <= 1e-9 * costs["dpp"].mean():
        conclusion = f"dpp is at the hindsight bound; planner is {estimate(-saving)} above it."
    elif np.allclose(costs["planner"], costs["dpp"], 1e-12, 0):
        conclusion = "planner costs the same as dpp."
    elif saving.mean() < 0:
        conclusion = (
            "planner closes none of the gap between dpp and the hindsight bound: it costs "
            f"{estimate(-saving)} more than dpp."
        )
    else:
        conclusion = (
            f"planner closes {show(Percent(ratio_of_means(saving, gap)))} of the gap between dpp, "
            "as set in this study, and the hindsight bound."
        )
    if len(saving) > 1 and saving.any() and not estimate(saving).excludes_zero:
        conclusion += " These seeds do not separate the two."
    by_dpp, by_planner = (row["runs meeting the quotas"] for row in rows)
    if by_dpp != by_planner:
        conclusion += (
            f" planner meets the quotas on {by_planner} of {len(comparison.seeds)} runs, "
            f"and dpp on {by_dpp}."
        )
    return conclusion, Table("planner-gap", caption, rows)
