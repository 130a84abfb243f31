"""Every scheduler on the same traces, each against the tightest bound that is valid for it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from analysis.comparisons.standings import Standings, real
from analysis.figures.runs import plot_costs, plot_key_price, plot_store, plot_supply
from analysis.report.content import Plot, Section
from analysis.report.run_tables import comparison_tables, runs_meeting
from lyapunov_qkd.comparison import Comparison
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.paired import basis_of
from lyapunov_qkd.simulator import Run
from lyapunov_qkd.tables import Percent, Table, listing, show


def standings_section(found: Standings) -> Section:
    comparison = found.comparison
    bound = found.bounds.mean.mean
    costs = Plot(
        "costs",
        f"Cost by scheduler ({basis_of(comparison.seeds)}). Ticks are single runs.",
        lambda figure: plot_costs(comparison, bound, figure.add_subplot()),
        (7.0, 1.0 + 0.28 * len(comparison.runs)),
    )
    slots = found.example.slots
    part = f", first {slots:,} slots" if slots < comparison.scenario.slots else ""
    timeline = Plot(
        "timeline",
        f"Seed {comparison.seeds[0]}{part}: the key supply, the store under some schedulers, and "
        "the price that a scheduler who knew the run would put on key. Curves are means over short "
        "stretches.",
        partial(_draw_timeline, found),
        (7.2, 5.6),
    )
    body: list[Table | Plot] = [
        costs,
        _gap_table(found),
        timeline,
        *comparison_tables(comparison),
        _parameters(comparison),
    ]
    return Section("How close do the schedulers get?", _conclusions(found), body)


def _gap_table(found: Standings) -> Table:
    comparison, bounds, rows = found.comparison, found.bounds, []
    for label in real(comparison):
        runs = comparison.runs[label]
        valid = bounds.valid_for(runs)
        row: dict[str, Any] = {"scheduler": label, "cost J": comparison.estimate(label)}
        row |= {"its bound": estimate(valid), "gap": bounds.gap(runs)}
        if valid.all():
            row["gap over bound"] = Percent(estimate(comparison.values(label) / valid - 1))
        rows.append(row | {"quotas met": runs_meeting(comparison, label)})
    caption = (
        "The gap to the hindsight bound of the same run. The bound assumes the quotas only on "
        "runs where the scheduler met them."
    )
    return Table("gaps", caption, rows)


def _parameters(comparison: Comparison) -> Table:
    rows = [
        {
            "scheduler": label,
            "sees the future": not runs[0].causal,
            "parameters": ", ".join(
                f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
                for name, value in runs[0].parameters.items()
                if value is not None
            ),
        }
        for label, runs in comparison.runs.items()
    ]
    return Table("parameters", "The schedulers' parameters.", rows, folded=True)


def _worst_shortfall(runs: Sequence[Run]) -> float:
    """The largest share of a class's messages that was lost beyond what its quota allows."""
    classes = (c for run in runs for c in run.classes.values() if c.arrived)
    return max(c.discarded / c.arrived - (1 - c.quota) for c in classes)


def _standing(found: Standings, label: str) -> str:
    comparison = found.comparison
    runs = comparison.runs[label]
    met = int(comparison.values(label, "quotas_met").sum())
    quotas = (
        f"meets the quotas on {met} of {len(runs)} runs" if met else "misses a quota on every run"
    )
    if len(runs) == 1:
        quotas = "meets the quotas" if met else "misses a quota"
    if met < len(runs):
        quotas += f" (short by at most {show(100 * _worst_shortfall(runs))} percentage points)"
    cost = f"{label} costs {comparison.estimate(label)}"
    bound = "the bound without quotas" if not met else "its bound"
    gap = f", {found.bounds.gap(runs)} above {bound}"
    gap = ", with unbounded key" if runs[0].unbounded_key else gap
    if not comparison.scenario.table.quota.any():
        return cost + gap
    return f"{cost}{gap}, and {quotas}"


def _conclusions(found: Standings) -> list[str]:
    comparison = found.comparison
    best, *others = real(comparison)
    lead = f"The cheapest: {_standing(found, best)}."
    costs = comparison.values(best)
    equal = [label for label in others if np.allclose(comparison.values(label), costs, 1e-12, 0)]
    if equal == others:
        lead = f"Every scheduler costs the same: {_standing(found, best)}."
    elif equal:
        lead += f" The cost is the same with {listing(equal)}."
    if len(comparison.seeds) > 1:
        ties = [
            label
            for label in others
            if label not in equal and not comparison.difference(label, best).excludes_zero
        ]
        lead += f" These seeds do not separate it from {listing(ties)}." if ties else ""
    conclusions = [lead]
    met = {label: comparison.values(label, "quotas_met").sum() for label in [best, *others]}
    if met[safest := max(met, key=lambda label: met[label])] > met[best]:
        conclusions.append(
            f"The cheapest to meet the quotas most often: {_standing(found, safest)}."
        )
    roles = {"dpp": "Drift-plus-penalty", "key-aware": "The paper's scheme"}
    roles |= dict.fromkeys(found.own, "Your choice")
    conclusions += [
        f"{role}: {_standing(found, label)}."
        for label, role in roles.items()
        if label not in (best, safest)
    ]
    return conclusions + _price_of_the_unknown(found)


def _price_of_the_unknown(found: Standings) -> list[str]:
    """Where J* is known, say how much of a gap to hindsight no causal scheduler can close."""
    if found.optimum is None or not found.optimum > found.bounds.mean.high:
        return []
    return [
        "These gaps are to a bound that knows the future. Without that knowledge, no scheduler "
        f"that meets the quotas goes below J* = {show(found.optimum)} in the long run."
    ]


def _draw_timeline(found: Standings, figure: Figure) -> None:
    trace = found.example
    top, middle, bottom = figure.subplots(3, sharex=True)
    plot_supply(trace, top)
    plot_store(trace, found.store_bits, middle)
    plot_key_price(trace, found.bounds.free[0], bottom)
    for ax in top, middle:
        handles, labels = ax.get_legend_handles_labels()
        own = [
            (h, text) for h, text in zip(handles, labels, strict=True) if ax is top or h in ax.lines
        ]
        ax.legend(*zip(*own, strict=True), loc="upper left", bbox_to_anchor=(1, 1))
        ax.set_xlabel("")
