"""How schedulers meet a failing key supply. The paper's evaluation uses these parts too."""

from functools import partial
from typing import Any

import pandas as pd

from analysis.experiments.measured import (
    CRITICAL,
    DISCARDS,
    EFFICIENCY,
    HEADINGS,
    P99,
    RECOVERY,
    MeasuredRuns,
    headed,
    idle_share,
)
from analysis.figures.charts import WIDTH_IN
from analysis.report.content import Plot, Section
from analysis.report.output import csv_text
from analysis.shocks.measures import ABLATIONS, FORESEEING, REMOVES, SCHEME, Shocks
from analysis.shocks.plots import draw_critical_ccdf, draw_regimes, plot_ablations
from lyapunov_qkd.display.tables import Percent, Table, listing
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.simulation.resilience import yardstick_bits

NOT_TUNED = (
    "The other parameters are not tuned again for each variant. The one without a reserve "
    "switches to AES at the same level of the store as the full scheme."
)
_CSV = "tables/regime-metrics.csv"
_MOST_NAMED = 4  # critical flows of a network; with more, the CSV has them
_REMOVED = dict(zip(ABLATIONS, ("the forecast", "the reserve", "degradation", "DRR"), strict=True))
_RESERVE_HEADINGS = {
    ".count": "activations",
    ".mean_depth": "mean depth",
    ".mean_duration_s": "mean duration (s)",
    ".total_duration_s": "active (s)",
    "_in_outage.count": "activations in outage",
    "_in_outage.total_duration_s": "active in outage (s)",
}


def shocks_section(shocks: Shocks) -> Section:
    runs, recorded, ablations = shocks.runs, shocks.recorded, shocks.ablations
    regimes = runs.by_regime() if "regimes" in runs.details else {}
    body: list[str | Table | Plot] = []
    headline, caveats = _outage_sentence(runs, regimes.get("outage")), []
    if len(regimes) > 1:
        body += [regime_plot("regime-costs", "cost", runs), regime_table(runs)]
    if regimes:
        body.append(f"Every metric in each regime is in {_CSV}.")
    if "delays" in runs.details:
        body.append(ccdf_plot(runs))
    body.append(reserve_table(recorded))
    if "recoveries" in recorded.details:
        body.append(recovery_table(recorded))
    if ablations:
        headline += f" {ablation_sentence(ablations)}"
        caption = f"The paper's scheme with one mechanism changed ({ablations.basis})."
        plot = Plot(
            "ablations", caption, lambda f: plot_ablations(ablations, f.add_subplot()), (7, 2)
        )
        body += [plot, ablation_table(ablations), NOT_TUNED]
    else:
        caveats.append("The paper's scheme reads a single store, so its mechanisms are not tested.")
    if ablations and FORESEEING in ablations.policies:
        caveats.append("With foreknowledge the scheme is told of regime switches; no other is.")
    if regimes and runs.scenario.is_network:
        caveats.append("The network counts as being in the worst regime of any of its links.")
    table = recorded.results.table
    if (slots := int(table["slots"].max())) < runs.scenario.slots:
        caveats.append(f"The reserve and recoveries are measured on the first {slots:,} slots.")
    every_run = table.filter(regex=r"^(policy$|seed$|resilience\.)").to_dict("records")
    body.append(Table("resilience-runs", "Every recorded run.", every_run, folded=True))
    return Section("What happens when key runs short?", headline, body, caveats, _files(regimes))


def regime_plot(name: str, metric: str, runs: MeasuredRuns) -> Plot:
    caption = (
        f"Each supply regime on {runs.name}. A dot is one seed, the figure is the mean, and each "
        "panel has its own scale."
    )
    size_in = WIDTH_IN, 1.3 + 0.28 * len(runs.policies)
    return Plot(name, caption, partial(draw_regimes, runs, metric), size_in)


def regime_table(runs: MeasuredRuns) -> Table:
    headings = headed("cost", P99, DISCARDS, EFFICIENCY) | _critical_headings(runs)
    parts = runs.by_regime().items()
    rows = [{"regime": regime} | row for regime, part in parts for row in part.rows(headings)]
    caption = f"By regime. A message counts where it is sent or discarded ({runs.basis})."
    return Table("regimes", caption, rows, folded=True)


def ccdf_plot(runs: MeasuredRuns) -> Plot:
    caption = (
        "CCDF of the critical classes' waiting time. A lost message waits for ever, so a curve "
        "levels off at the share lost, or leaves the figure if none is. The bars at the right are "
        f"the intervals of that share ({runs.basis})."
    )
    return Plot("critical-ccdf", caption, partial(draw_critical_ccdf, runs), (WIDTH_IN, 3.8))


def reserve_table(runs: MeasuredRuns) -> Table:
    common, own = (
        {f"resilience.{reserve}{metric}": text for metric, text in _RESERVE_HEADINGS.items()}
        for reserve in ("reserve", "own_reserve")
    )
    rows = runs.rows(common | {"resilience.mode_switches": "mode switches"})
    rows += [row | {"scheduler": f"{row['scheduler']}, its own reserve"} for row in runs.rows(own)]
    summed = ", summed over the links" * runs.scenario.is_network
    caption = (
        "Reserve activations in a run. So that every scheduler can be compared, the reserve is the "
        f"last {yardstick_bits(runs.scenario).sum():,} bits in store{summed}. An "
        "activation is a spell in which critical messages need those bits, and its depth is the "
        "share of them that is gone at its worst. Few activations are no merit in themselves: a "
        "scheduler with an empty store has nothing to draw. A mode switch is a class changing "
        f"between the one-time pad and AES ({runs.basis})."
    )
    return Table("reserve", caption, rows)


def recovery_table(runs: MeasuredRuns) -> Table:
    def cell(label: str, metric: str, recoveries: pd.DataFrame) -> Estimate | str:
        time_s, censored = runs.results.estimate(label, metric), recoveries["censored"].sum()
        return f"≥ {time_s} ({censored} of {len(recoveries)} unrecovered)" if censored else time_s

    table, rows = runs.detail("recoveries"), []
    for label in runs.policies:
        own = table[table["policy"] == label]
        row: dict[str, Any] = {"scheduler": label, "all switches (s)": cell(label, RECOVERY, own)}
        for (before, after), part in own.groupby(["before", "after"], sort=False):
            metric = f"resilience.recovery.{before}_to_{after}.time_s"
            row[f"{before} to {after} (s)"] = cell(label, metric, part)
        rows.append(row)
    window_s = runs.scenario.table.horizon.max() * runs.scenario.slot_s
    caption = (
        f"Recovery time: from a switch until every class meets its quota in every {window_s:g} s "
        "window that is left of the regime. Where that never happens, the regime's length "
        f"stands in, and the mean is a lower bound ({runs.basis})."
    )
    return Table("recovery", caption, rows)


def ablation_table(runs: MeasuredRuns) -> Table:
    metrics = [m for m in ("cost", P99, DISCARDS, EFFICIENCY, RECOVERY) if m in runs.results.table]
    rows = runs.rows(headed("cost") | _critical_headings(runs))
    for row in rows:
        if (label := row["scheduler"]) in runs.policies:
            row["quotas met"] = runs.quota_share(label)
        if label in runs.policies and label != SCHEME:
            row |= {f"Δ {HEADINGS[m]}": runs.results.difference(label, SCHEME, m) for m in metrics}
    caption = f"Δ is a scheduler's value less the full scheme's, paired by seed ({runs.basis})."
    return Table("ablations", caption, rows)


def ablation_sentence(runs: MeasuredRuns) -> str:
    """What each mechanism is worth by the cost."""
    changes, idle = [], []
    for label, name in _REMOVED.items():
        if idle_share(*(runs.activity(p, *REMOVES[label]) for p in (SCHEME, label))) is None:
            changes.append(f"{runs.results.difference(label, SCHEME):+} without {name}")
        else:
            idle.append(name)
    if FORESEEING in runs.policies:
        changes.append(f"{runs.results.difference(FORESEEING, SCHEME):+} with foreknowledge")
    clauses = [f"the cost of the paper's scheme changes by {listing(changes)}"] if changes else []
    clauses += [f"{listing(idle)} hardly act{'s' * (len(idle) == 1)}"] if idle else []
    return f"On {runs.name} {'; '.join(clauses)}."


def _outage_sentence(runs: MeasuredRuns, outage: MeasuredRuns | None) -> str:
    if outage is None:
        return "The supply has no outage regime in these runs."
    found = {label: outage.results.estimate(label, CRITICAL) for label in runs.bounded_policies}
    if not (ranked := sorted((k for k in found if found[k].runs), key=lambda k: -found[k].mean)):
        return "No critical message is sent or lost in an outage."
    shares = {label: Percent(found[label].scaled(0.01)) for label in ranked}
    best, worst = ranked[0], ranked[-1]
    if found[best].mean == found[worst].mean:
        return f"In an outage, every scheduler delivers {shares[best]} of the critical messages."
    figures = [f"{shares[k]} with {k}" for k in ranked if k in (best, SCHEME, worst)]
    return f"In an outage, the share of critical messages delivered is {listing(figures)}."


def _critical_headings(runs: MeasuredRuns) -> dict[str, str]:
    if runs.scenario.is_network and len(runs.critical_classes) > _MOST_NAMED:
        return headed(CRITICAL)
    return {f"classes.{c}.delivered_share": f"{c} delivered" for c in runs.critical_classes}


def _files(regimes: dict[str, MeasuredRuns]) -> dict[str, str]:
    rows = [
        {"scheduler": place["policy"], "regime": regime, "metric": metric, "value": value}
        for regime, part in regimes.items()
        for place, found in part.results.estimates(*part.results.table.loc[:, "slots":])
        for metric, value in found.items()
    ]
    return {_CSV: csv_text(Table("regime-metrics", "", rows).frame())} if rows else {}
