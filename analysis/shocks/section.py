"""How the schedulers meet a failing key supply, and what each part of the paper's scheme adds."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from analysis.figures.runs import plot_estimates
from analysis.report.content import Plot, Section
from analysis.report.output import csv_text
from analysis.report.run_tables import runs_meeting
from analysis.shocks.measures import (
    FULL_SCHEME,
    ByRegime,
    ResilienceComparison,
    Shocks,
)
from analysis.shocks.plots import plot_ablations, plot_critical_ccdf
from lyapunov_qkd.display.tables import Percent, Table, listing, show
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulation.comparison import Comparison
from lyapunov_qkd.simulation.paired import basis_of
from lyapunov_qkd.simulation.resilience import Recovery

Parts = list[str | Table | Plot]


_CSV = "tables/regime-metrics.csv"
_MOST_NAMED = 4  # critical flows of a network; with more, the CSV has them
_WORST_REGIME = (
    "Each link has regimes of its own. Here the network is in the worst regime of any link, so an "
    "outage means that at least one link has one."
)
_NO_ABLATIONS = "The paper's scheme reads a single store, so its mechanisms are not tested here."


def shocks_section(shocks: Shocks) -> Section:
    comparison, by_regime = shocks.comparison, shocks.by_regime
    ablations, recorded = shocks.ablations, shocks.recorded
    body = [
        *[_WORST_REGIME] * (comparison.scenario.is_network and any(by_regime.values())),
        *_regime_parts(comparison, by_regime),
        *_ccdf_parts(comparison),
        *_reserve_parts(comparison.scenario, recorded),
        *_recovery_parts(comparison.scenario, recorded),
        *(_ablation_parts(ablations) if ablations else [_NO_ABLATIONS]),
        _every_run(recorded),
    ]
    conclusions = _outage_conclusion(comparison)
    conclusions += (
        [_ablation_conclusion(ablations)] if ablations else [_NO_ABLATIONS] * (not conclusions)
    )
    return Section.of("What happens when key runs short?", conclusions, body, _files(by_regime))


def _files(by_regime: ByRegime) -> dict[str, str]:
    rows = [
        {"scheduler": label, "regime": regime, "metric": metric, "value": value}
        for label, regimes in by_regime.items()
        for regime, metrics in regimes.items()
        for metric, value in metrics.items()
    ]
    frame = Table("regime-metrics", "", rows).frame()
    return {_CSV: csv_text(frame)} if rows else {}


def _critical_names(comparison: Comparison) -> list[str]:
    return [c.name for c in comparison.scenario.classes if c.critical]


def _too_many_to_name(comparison: Comparison) -> bool:
    return comparison.scenario.is_network and len(_critical_names(comparison)) > _MOST_NAMED


def _regime_parts(comparison: Comparison, by_regime: ByRegime) -> Parts:
    regimes = list(next(iter(by_regime.values())))
    if len(regimes) < 2:
        return []

    def draw(figure: Figure) -> None:
        for regime, ax in zip(regimes, figure.subplots(1, len(regimes), sharey=True), strict=True):
            plot_estimates({label: found[regime]["cost"] for label, found in by_regime.items()}, ax)
            ax.set(title=regime, xlabel="cost J per slot")

    def row(label: str, regime: str) -> dict[str, Any]:
        found = by_regime[label][regime]
        return (
            {"regime": regime, "scheduler": label, "cost J": found["cost"]}
            | {"delivered": Percent(found["delivered_share"])}
            | {
                f"{name} delivered": Percent(found[f"classes.{name}.delivered_share"])
                for name in _critical_names(comparison)
                if not _too_many_to_name(comparison)
            }
            | {"critical per kbit": found["keys.critical_per_kbit"]}
        )

    pairs = [(label, regime) for regime in regimes for label in by_regime]
    basis, height_in = basis_of(comparison.seeds), 1.0 + 0.24 * len(by_regime)
    caption = f"Cost in each regime ({basis}). Each panel has its own scale."
    return [
        Plot("regime-costs", caption, draw, (7.2, height_in)),
        Table(
            "regimes",
            f"By regime. A message counts where its fate is settled. Every metric is in {_CSV}.",
            [row(*pair) for pair in pairs],
            folded=True,
        ),
    ]


def _ccdf_parts(comparison: Comparison) -> Parts:
    if not (names := _critical_names(comparison)):
        return []
    names = ["critical"] if _too_many_to_name(comparison) else names
    caption = (
        f"Waiting time of {listing(names)} messages, as a mean over the seeds. A lost message "
        "waits for ever, so each curve ends at the share lost; one that leaves the plot lost none."
    )
    return [Plot("critical-ccdf", caption, partial(_on_one_axes, plot_critical_ccdf, comparison))]


def _on_one_axes(plot: Any, comparison: Comparison, figure: Figure) -> None:
    plot(comparison, figure.add_subplot())


def _reserve_parts(scenario: Scenario, recorded: ResilienceComparison) -> Parts:
    def row(label: str, reserve: str) -> dict[str, Any]:
        figure, results = partial(recorded.estimate, label), recorded.results[label]
        cells = {
            "scheduler": label if reserve == "reserve" else f"{label}, its own reserve",
            "activations": figure(f"{reserve}.count"),
            "mean depth": Percent(figure(f"{reserve}.mean_depth")),
            "active (s)": figure(f"{reserve}.total_duration_s"),
        }
        if any(result.reserve_in_outage for result in results):
            cells["activations in outage"] = figure(f"{reserve}_in_outage.count")
            cells["active in outage (s)"] = figure(f"{reserve}_in_outage.total_duration_s")
        return cells | ({"mode switches": figure("mode_switches")} if reserve == "reserve" else {})

    rows = [row(label, "reserve") for label in recorded.results]
    rows += [row(k, "own_reserve") for k, found in recorded.results.items() if found[0].own_reserve]
    bits = next(iter(recorded.results.values()))[0].yardstick_bits
    where = f"{bits:,} bits of the store"
    if scenario.is_network:
        where = f"part of each store, {bits:,} bits in all"
    method = (
        f"So that every scheduler can be compared, the reserve is the last {where}. "
        "An activation is a spell in which critical messages need those bits, and its depth "
        "is the share of them that is gone at its worst. Few activations are no merit in "
        "themselves: a scheduler with an empty store has nothing to draw. A mode switch is a class "
        "changing between the one-time pad and AES."
    )
    caption = f"Reserve activations and mode switches in a run ({basis_of(recorded.seeds)})."
    if recorded.slots < scenario.slots:
        caption += f" Only the first {recorded.slots:,} slots are recorded."
    return [method, Table("reserve", caption, rows)]


def _recovery_parts(scenario: Scenario, recorded: ResilienceComparison) -> Parts:
    def cell(label: str, switch: str, found: list[Recovery]) -> Estimate | str:
        time_s = recorded.estimate(label, f"recovery.{switch}.time_s")
        if not (censored := sum(recovery.censored for recovery in found)):
            return time_s
        return f"≥ {show(time_s.mean)} ({censored} of {len(found)} unrecovered)"

    rows = [
        {"scheduler": label}
        | {
            f"{switch.replace('_', ' ')} (s)": cell(label, switch, found)
            for switch, found in recorded.recoveries(label).items()
        }
        for label in recorded.results
    ]
    if len(rows[0]) == 1:
        return []
    window_s = scenario.table.horizon.max() * scenario.slot_s
    caption = (
        f"Recovery time: from a switch until every class meets its quota in every {window_s:g} s "
        "window that is left of the regime. Where that never happens, the regime's length "
        "stands in, and the mean is a lower bound."
    )
    return [Table("recovery", caption, rows)]


def _ablation_parts(ablations: Comparison) -> Parts:
    rows = [
        {"scheduler": label, "cost J": ablations.estimate(label)}
        | {"change": None if label == FULL_SCHEME else ablations.difference(label, FULL_SCHEME)}
        | {
            f"{name} delivered": Percent(
                ablations.estimate(label, f"classes.{name}.delivered_share")
            )
            for name in _critical_names(ablations)
        }
        | {"quotas met": runs_meeting(ablations, label)}
        for label in ablations.runs
    ]
    caption = f"The paper's scheme with one mechanism changed ({basis_of(ablations.seeds)})."
    note = "The other parameters are not tuned again for each variant."
    if not all(runs[0].causal for runs in ablations.runs.values()):
        note += " With foreknowledge the scheduler is told of regime switches, which no other is."
    draw = partial(_on_one_axes, plot_ablations, ablations)
    return [Plot("ablations", caption, draw, (7.0, 2.0)), Table("ablations", note, rows)]


def _every_run(recorded: ResilienceComparison) -> Table:
    rows = [
        {"scheduler": label, "seed": seed} | result.scalars()
        for label, results in recorded.results.items()
        for seed, result in zip(recorded.seeds, results, strict=True)
    ]
    return Table("resilience-runs", "Every recorded run.", rows, folded=True)


def _outage_conclusion(comparison: Comparison) -> list[str]:
    shares, names = {}, _critical_names(comparison)
    for label, runs in comparison.runs.items():
        outages = [part["outage"] for run in runs if "outage" in (part := run.by_regime())]
        served = np.array([sum(m.classes[name].served for name in names) for m in outages])
        settled = served + [sum(m.classes[name].discarded for name in names) for m in outages]
        if settled.any() and not runs[0].unbounded_key:
            shares[label] = estimate(served[settled > 0] / settled[settled > 0])
    if not shares:
        return []
    during = f"{'While some link is in' if comparison.scenario.is_network else 'In'} an outage"
    ranked = sorted(shares, key=lambda label: shares[label].mean)
    if shares[ranked[0]].mean == 1:
        return [f"{during}, every scheduler delivers every critical message."]
    if shares[ranked[0]].mean == shares[ranked[-1]].mean:
        share = show(Percent(shares[ranked[0]]))
        return [f"{during}, every scheduler delivers {share} of the critical messages."]
    shown = dict.fromkeys([ranked[-1], FULL_SCHEME, ranked[0]])
    figures = [f"{show(Percent(shares[k]))} with {k}" for k in shown if k in shares]
    return [f"{during}, the share of critical messages delivered is {listing(figures)}."]


def _ablation_conclusion(ablations: Comparison) -> str:
    groups: dict[str, list[str]] = {}
    for label in list(ablations.runs)[1:]:
        change, name = ablations.difference(label, FULL_SCHEME), label[len(FULL_SCHEME) + 1 :]
        if np.array_equal(ablations.values(label), ablations.values(FULL_SCHEME)):
            groups.setdefault("is unchanged with", []).append(name)
        elif change.excludes_zero or change.runs == 1:
            verb = "rises with" if change.mean > 0 else "falls with"
            groups.setdefault(verb, []).append(f"{name} (by {change.scaled(np.sign(change.mean))})")
        else:
            groups.setdefault("shows no clear change with", []).append(name)
    clauses = "; ".join(f"{verb} {listing(names)}" for verb, names in groups.items())
    return f"With one mechanism changed, the cost of the paper's scheme {clauses}."
