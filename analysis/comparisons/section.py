"""Every scheduler on the same traces, each against the tightest bound that is valid for it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from analysis.comparisons.standings import Standings, real
from analysis.figures.runs import plot_costs, plot_key_price, plot_store, plot_supply
from analysis.report.content import Plot, Section
from analysis.report.run_tables import comparison_tables, missing_note, runs_meeting
from lyapunov_qkd.display.tables import Percent, Table, listing, show
from lyapunov_qkd.estimates import estimate, fails_more_often
from lyapunov_qkd.simulation.comparison import Comparison
from lyapunov_qkd.simulation.paired import basis_of
from lyapunov_qkd.simulation.simulator import Run


def standings_section(found: Standings) -> Section:
    comparison = found.comparison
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
        costs_plot(found),
        _gap_table(found),
        timeline,
        *comparison_tables(comparison),
        _parameters(comparison),
    ]
    return Section.of("How close do the schedulers get?", _conclusions(found), body)


def costs_plot(found: Standings) -> Plot:
    comparison = found.comparison
    valid = {k: float(found.bounds.valid_for(comparison.runs[k]).mean()) for k in real(comparison)}
    return Plot(
        "costs",
        f"Cost by scheduler ({basis_of(comparison.seeds)}). Small ticks are single runs. The "
        "hindsight bound is the least that a scheduler could cost if it knew the whole run.",
        lambda figure: plot_costs(comparison, valid, figure.add_subplot()),
        (7.0, 1.1 + 0.28 * len(comparison.runs)),
    )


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
    return Table("gaps", caption + missing_note(comparison), rows)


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


def quota_record(comparison: Comparison, label: str) -> str:
    """`meets every quota in 99% (95 to 100) of runs`."""
    share = comparison.quota_share(label)
    if share.runs == 1:
        return "meets the quotas" if share.mean else "misses a quota"
    if not share.mean:
        return f"misses a quota on all {share.runs} runs"
    return f"meets every quota in {Percent(share)} of runs"


def _standing(found: Standings, label: str) -> str:
    comparison = found.comparison
    runs, share = comparison.runs[label], comparison.quota_share(label).mean
    quotas = quota_record(comparison, label)
    if share < 1:
        quotas += f", and at worst falls {100 * _worst_shortfall(runs):.2g} percentage points short"
    cost = f"{label} costs {comparison.estimate(label)}"
    bound = "its bound" if share else "the bound without quotas"
    gap = f", {found.bounds.gap(runs)} above {bound}"
    gap = ", with unbounded key" if runs[0].unbounded_key else gap
    return f"{cost}{gap}; it {quotas}" if comparison.scenario.table.quota.any() else cost + gap


def _conclusions(found: Standings) -> list[str]:
    comparison = found.comparison
    best, *others = real(comparison)
    cheapest = min([best, *others], key=lambda label: comparison.estimate(label).mean)
    role = "The cheapest" if cheapest == best else "The cheapest that mostly meets the quotas"
    lead = f"{role}: {_standing(found, best)}."
    costs = comparison.values(best)
    equal = [label for label in others if np.allclose(comparison.values(label), costs, 1e-12, 0)]
    if equal == others:
        lead = f"Every scheduler costs the same: {_standing(found, best)}."
    elif equal:
        lead += f" The cost is the same with {listing(equal)}."
    conclusions = [" ".join([lead, *_on_fresh_seeds(found, equal)])]
    roles = {"dpp": "Drift-plus-penalty", "key-aware": "The paper's scheme"}
    roles = {label: role for label, role in roles.items() if label in comparison.runs}
    roles |= dict.fromkeys(found.own, "Your choice") | {cheapest: "Cheaper, but not a fair match"}
    met = {label: comparison.values(label, "quotas_met") for label in [best, *others]}
    safest = max(met, key=lambda label: met[label].sum())
    if fails_more_often(met[best], met[safest]):
        roles[safest] = "The cheapest to meet the quotas most often"
    conclusions += [f"{role}: {_standing(found, k)}." for k, role in roles.items() if k != best]
    return conclusions + _price_of_the_unknown(found)


def _on_fresh_seeds(found: Standings, equal: Sequence[str]) -> list[str]:
    if len(found.fresh.seeds) == 1:
        return []
    best, *rivals = found.fresh.runs
    clauses = []
    for rival in (label for label in rivals if label not in equal):
        if found.fresh.misses_quotas(rival) > found.fresh.misses_quotas(best):
            continue
        extra = found.fresh.difference(rival, best)
        if not extra.excludes_zero:
            clauses.append(f"{rival} is not told apart from it")
        elif extra.mean > 0:
            clauses.append(f"{rival} costs {extra} more")
        else:
            clauses.append(f"{rival} costs {extra.scaled(-1)} less, which overturns that")
    return [f"On {len(found.fresh.seeds)} fresh seeds, {listing(clauses)}."] if clauses else []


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
