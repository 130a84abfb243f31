"""The planner in the report: what it takes a stored bit to be worth, and what that gains."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from analysis.bounds.scenario_bounds import RunBounds
from analysis.figures.planner import plot_key_values
from analysis.report.content import Plot, Section
from lyapunov_qkd.display.tables import Percent, Table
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
    link: str | None  # on a network, the dearest, whose prices these are


def planner_gain(
    comparison: Comparison, schedulers: Mapping[str, Scheduler], bounds: RunBounds
) -> PlannerGain | None:
    if not isinstance(planner := schedulers.get("planner"), Planner):
        return None
    scenario, link = comparison.scenario, None
    if scenario.is_network:
        link = max(scenario.link_names, key=lambda n: sum(b.link_prices[n] for b in bounds.free))
    values = key_values(scenario, planner, seed=comparison.seeds[0], link=link)
    return PlannerGain(values, comparison, bounds, link)


def planner_section(gain: PlannerGain) -> Section:
    values = gain.values
    caption = (
        "The value of a stored bit in each state of the supply"
        + (f", on {gain.link}, the link whose key is dearest" if gain.link else "")
        + (", as learned by the end of the first run" if values.learned else "")
        + ". A dotted line is what a bit earns in one use; the planner gives that use up where "
        "the value is above the line, which is left of a dot. "
        "A value below the axis is drawn on it."
    )
    plot = Plot(
        "key-value", caption, lambda f: plot_key_values(values, f.add_subplot()), (7.2, 4.2)
    )
    title, comparison = "What a stored bit is worth", gain.comparison
    if "dpp" not in comparison.runs:
        return Section(title, "", [plot])
    bound = np.array([bound.cost for bound in gain.bounds.free], np.float64)
    rows = [
        {
            "scheduler": label,
            "cost J": comparison.estimate(label),
            "above the hindsight bound": estimate(comparison.values(label) - bound),
            "runs meeting the quotas": int(comparison.values(label, "quotas_met").sum()),
        }
        for label in ("dpp", "planner")
    ]
    caption = f"Each run against its own bound without quotas ({basis_of(comparison.seeds)})."
    dpp, planner = comparison.values("dpp"), comparison.values("planner")
    saving = comparison.difference("dpp", "planner")
    caveats = ["dpp has the parameters of this study; tuned ones (lqkd tune) may cost less."]
    if np.allclose(planner, dpp, 1e-12, 0):
        headline = "planner costs the same as dpp."
    elif saving.mean < 0 or (dpp - bound).mean() <= 1e-9 * dpp.mean():
        headline = f"planner costs {saving.scaled(-1)} more than dpp."
    else:
        closed = Percent(ratio_of_means(dpp - planner, dpp - bound))
        headline = f"planner closes {closed} of the gap between dpp and the hindsight bound."
    if saving.half_width > 1e-12 * dpp.mean() and not saving.excludes_zero:
        caveats.append("These seeds do not separate the two.")
    by_dpp, by_planner = (row["runs meeting the quotas"] for row in rows)
    if by_dpp != by_planner:
        runs = len(comparison.seeds)
        caveats.append(
            f"planner meets the quotas on {by_planner} of {runs} runs, and dpp on {by_dpp}."
        )
    return Section(title, headline, [plot, Table("planner-gap", caption, rows)], caveats)
