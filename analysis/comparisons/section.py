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
from lyapunov_qkd.display.tables import Percent, Table, counted, listing, show
from lyapunov_qkd.estimates import estimate, fails_more_often
from lyapunov_qkd.simulation.comparison import Comparison
from lyapunov_qkd.simulation.paired import basis_of
from lyapunov_qkd.simulation.simulator import Run

_MOST_NAMED = 3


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
        _gap_table(found),
        _costs_plot(found),
        timeline,
        *comparison_tables(comparison),
        _parameters(comparison),
    ]
    return Section("How close do the schedulers get?", _headline(found), body, _caveats(found))


def _costs_plot(found: Standings) -> Plot:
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
    best, *rivals = found.fresh.runs
    for label in real(comparison):
        runs = comparison.runs[label]
        valid = bounds.valid_for(runs)
        row: dict[str, Any] = {"scheduler": label, "cost J": comparison.estimate(label)}
        row |= {"its bound": estimate(valid), "gap": bounds.gap(runs)}
        if valid.all():
            row["gap over bound"] = Percent(estimate(comparison.values(label) / valid - 1))
        row["quotas met"] = runs_meeting(comparison, label)
        row["worst shortfall"] = Percent(_worst_shortfall(runs))
        if label in rivals:
            row["extra cost on fresh seeds"] = found.fresh.difference(label, best)
        rows.append(row)
    caption = (
        "The gap to the hindsight bound of the same run. The bound assumes the quotas only on "
        "runs where the scheduler met them. A shortfall is the share of a class's messages that "
        f"was lost beyond its quota. The runners-up meet {best} again on "
        f"{counted(len(found.fresh.seeds), 'fresh seed')}, which had no part in the ranking."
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
    classes = (c for run in runs for c in run.classes.values() if not c.quota_met)
    return max((c.discarded / c.arrived - (1 - c.quota) for c in classes), default=0.0)


def _quota_record(comparison: Comparison, label: str) -> str:
    """`meets every quota in 99% (95 to 100) of runs`."""
    share = comparison.quota_share(label)
    if share.runs == 1:
        return "meets the quotas" if share.mean else "misses a quota"
    if not share.mean:
        return f"misses a quota on all {share.runs} runs"
    return f"meets every quota in {Percent(share)} of runs"


def _level_with_best(found: Standings) -> list[str]:
    """The fair rivals that do not clearly cost more. The runners-up are judged on fresh seeds."""
    comparison, level = found.comparison, []
    best, *others = real(comparison)
    for label in others:
        runs = found.fresh if label in found.fresh.runs else comparison
        extra = runs.difference(label, best)
        is_dearer = (extra.low if extra.runs > 1 else extra.mean) > 0
        if not is_dearer and runs.misses_quotas(label) <= runs.misses_quotas(best):
            level.append(label)
    return level


def _headline(found: Standings) -> str:
    """It opens the study too, so it names the ties, the paper's scheme and the user's."""
    comparison = found.comparison
    best, *others = real(comparison)
    text = f"{best} costs {comparison.estimate(best)} per slot, "
    text += f"{found.bounds.gap(comparison.runs[best])} above its hindsight bound"
    if comparison.scenario.table.quota.any():
        text += f", and {_quota_record(comparison, best)}"
    if all(np.allclose(comparison.values(k), comparison.values(best), 1e-12, 0) for k in others):
        return f"Every scheduler costs the same: {text}."
    if level := _level_with_best(found):
        text += f"; it is level with {listing(level, _MOST_NAMED)}"
    for label in (k for k in comparison.ranking() if k in ("key-aware", *found.own) and k != best):
        role = " (the paper's scheme)" if label == "key-aware" else ""
        text += f"; {comparison.marked(label)}{role} costs {comparison.estimate(label)}"
    is_cheapest = all(comparison.difference(label, best).mean >= 0 for label in others)
    return f"The cheapest{'' if is_cheapest else ' that mostly meets the quotas'}: {text}."


def _caveats(found: Standings) -> list[str]:
    comparison, fresh, caveats = found.comparison, found.fresh, []
    best, *others = real(comparison)
    for rival in (label for label in _level_with_best(found) if label in fresh.runs):
        if (saving := fresh.difference(best, rival)).low > 0:
            caveats.append(
                f"On fresh seeds the order turns: {rival} costs {saving} less than {best}."
            )
    if cheaper := [label for label in others if comparison.difference(label, best).mean < 0]:
        caveats.append(f"Cheaper, but missing a quota on most runs: {listing(cheaper)}.")
    met = {label: comparison.values(label, "quotas_met") for label in [best, *others]}
    safest = max(met, key=lambda label: met[label].sum())
    if fails_more_often(met[best], met[safest]):
        caveats.append(f"{safest} is safer: it {_quota_record(comparison, safest)}.")
    if unbounded := [label for label, runs in comparison.runs.items() if runs[0].unbounded_key]:
        caveats.append(f"No bound applies to {listing(unbounded)}, whose key is unbounded.")
    if found.optimum is not None and found.optimum > found.bounds.mean.high:
        caveats.append(
            "These gaps are to a bound that knows the future. Without that knowledge, no scheduler "
            f"that meets the quotas goes below J* = {show(found.optimum)} in the long run."
        )
    return caveats


def _draw_timeline(found: Standings, figure: Figure) -> None:
    trace = found.example
    top, middle, bottom = figure.subplots(3, sharex=True)
    plot_supply(trace, top)
    plot_store(trace, found.store_bits, middle)
    plot_key_price(trace, found.bounds.free[0], bottom)
    for ax in top, middle:
        ax.legend(handles=None if ax is top else ax.lines, loc="upper left", bbox_to_anchor=(1, 1))
        ax.set_xlabel("")
