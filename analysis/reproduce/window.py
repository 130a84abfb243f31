"""The paper's representative windows: key and service through a famine, and power through it."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from analysis.experiments.measured import (
    DISCARDS,
)
from analysis.figures import charts
from analysis.figures.runs import plot_store, plot_supply, time_axis
from analysis.report.content import Plot
from analysis.reproduce import statements as st
from analysis.reproduce.subset import (
    PRIORITY,
    ResultSubset,
)
from analysis.shocks.measures import SCHEME
from lyapunov_qkd.arrays import BoolArray
from lyapunov_qkd.display.style import colour_of, plain, shade_regimes
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.simulation.simulator import Run

_WINDOW_S = 720
_MARGIN_S = 30
_RESERVE = "reserve_bits"


def key_figure(subset: ResultSubset) -> Plot:
    def draw(figure: Figure) -> None:
        if not subset.recording.runs:
            raise InputError(subset.recording.problem)
        draw_key_window(figure, subset.recording.runs)

    caption = (
        "Key generation G, the store K, the emergency reserve, and the messages served of the two "
        f"most urgent classes, over 12 minutes ({subset.name}, seed {subset.seeds[0]}). Lines "
        "differ in width because they often coincide."
    )
    return Plot("key-window", caption, draw, (charts.WIDTH_IN, 7.0))


def draw_key_window(figure: Figure, runs: Mapping[str, Run]) -> None:
    first = next(iter(runs.values()))
    trace, names = first.history.trace, first.scenario.table.names[:2]
    part = slice(max(0, first.slots - round(_WINDOW_S / first.slot_s)), None)
    supply, store, reserve, *served = axes = figure.subplots(3 + len(names), 1, sharex=True)
    plot_supply(trace, supply)
    plot_store(trace, {label: run.history.store_bits for label, run in runs.items()}, store)
    for ax in reserve, *served:
        times = np.arange(first.slots)[part] * time_axis(ax, trace)
    for order, (label, run) in enumerate(runs.items()):
        history = run.history
        style: dict[str, Any] = {"color": colour_of(label), "label": plain(label)}
        style["linewidth"] = 0.9 + 0.55 * (len(runs) - 1 - order)
        if _RESERVE in history.gauges:
            reserve.plot(times, history.gauges[_RESERVE][part] / 1e3, **style)
        for c, ax in enumerate(served):
            waiting_or_lost = trace.arrivals[part, c] - history.served[part, c]
            ax.plot(times, (waiting_or_lost if c else history.served[part, c]).cumsum(), **style)
    served[0].plot(times, trace.arrivals[part, 0].cumsum(), "k-.", lw=1, label="arrived")
    reserve.set(ylabel="reserve (kbit)", xlim=(times[0], times[-1]))
    for ax, name, what in zip(served, names, ("served", "not served"), strict=False):
        ax.set_ylabel(f"{plain(name)} {what}\n(messages so far)")
    for ax in axes:
        ax.set_ylim(-0.04 * ax.get_ylim()[1], None)
        ax.label_outer()
    figure.align_ylabels()
    charts.legend_above(figure, columns=6)


def power_figure(subset: ResultSubset) -> Plot:
    def draw(figure: Figure) -> None:
        from grid.plots import plot_tracking
        from grid.tracking.window import outage_window

        runs, trackings = subset.recording.runs, subset.recording.trackings
        if not trackings:
            raise InputError(subset.recording.problem)
        trace = next(iter(runs.values())).history.trace
        slots = outage_window(trace, next(iter(trackings.values())).window, _MARGIN_S)
        power, error = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
        plot_tracking(trackings, slots, trace.regimes, power)
        for label, found in trackings.items():
            shown = np.isin(np.asarray(found.window), np.asarray(slots))
            extra_kw = found.actual.power_kw - found.ideal.power_kw
            error.plot(found.time_s[shown], extra_kw[shown], color=colour_of(label), lw=1.1)
        shade_regimes(error, trace.regimes, trace.scenario.slot_s)
        power.set_xlabel("")
        error.set(xlabel="time (s)", ylabel="error from key\nshortage (kW)")
        figure.align_ylabels()

    caption = (
        "The reference and the fleet's response through the outage, and below it the part of the "
        f"error that key shortage causes ({subset.name}{subset.on_feeder}, seed {subset.seeds[0]})."
    )
    return Plot("power-window", caption, draw, (charts.WIDTH_IN, 4.8))


def _in_regime(run: Run, regime: str) -> BoolArray:
    inside = np.zeros(run.slots, np.bool_)
    for span in run.regimes:
        inside[span.start : span.stop] = span.regime == regime
    if not inside.any():
        raise InputError(f"the run has no {regime} regime")
    return inside


def _reserve_grows(subset: ResultSubset) -> st.Judgement:
    means: dict[str, dict[int, float]] = {"normal": {}, "degraded": {}, "outage": {}}
    for seed in subset.seeds:
        run = subset.recorded(SCHEME, seed)
        if _RESERVE not in run.history.gauges:
            raise InputError(f"{SCHEME} reports no reserve")
        for regime, found in means.items():
            found[seed] = run.history.gauges[_RESERVE][_in_regime(run, regime)].mean() / 1e3
    normal = pd.Series(means.pop("normal"))
    return st.every(
        {f"{r} against normal": st.above(pd.Series(m), normal, "kbit") for r, m in means.items()}
    )


def _protection_served(subset: ResultSubset) -> st.Judgement:
    def delivered(regime: str) -> pd.Series:
        return 100 - subset.regime(regime).values(SCHEME, f"classes.Prot.{DISCARDS}")

    return st.every({r: st.above(delivered(r), 0.0, "%") for r in ("degraded", "outage")})


def _deeper_drawdown(subset: ResultSubset) -> st.Judgement:
    def stored(regime: str) -> list[pd.Series]:
        part = subset.regime(regime)
        return [part.values(p, "keys.mean_store_bits") / 1e3 for p in (PRIORITY, SCHEME)]

    pairs = {regime: stored(regime) for regime in ("degraded", "outage")}
    return st.every({regime: st.below(a, b, "kbit") for regime, (a, b) in pairs.items()})


def _others_unharmed(subset: ResultSubset) -> st.Judgement:
    others = [c.name for c in subset.scenario.classes if not c.critical]
    lost = {
        n: [subset.values(p, f"classes.{n}.{DISCARDS}") for p in (SCHEME, PRIORITY)] for n in others
    }
    return st.every({n: st.below(a, b, "% lost", or_equal=True) for n, (a, b) in lost.items()})


def _below_priority(metric: str, unit: str, subset: ResultSubset) -> st.Judgement:
    return st.below(subset.values(SCHEME, metric), subset.values(PRIORITY, metric), unit)


KEY_TOPIC = st.Topic(
    "A 12-minute window",
    "window",
    "The supply halves, fails and returns at fixed times. The claims are judged on every seed of "
    "this short run; the figure shows the first.",
    (key_figure,),
    (
        st.Statement("The emergency reserve grows when key generation drops", _reserve_grows),
        st.Statement(
            "key-aware still serves some Prot when degraded and in outage", _protection_served
        ),
        st.win("priority draws the store lower than key-aware does", _deeper_drawdown),
        st.win(
            "It spares non-critical classes: none loses more than under priority", _others_unharmed
        ),
    ),
    needs_recording=True,
)
POWER_TOPIC = st.Topic(
    "Power through a 3-minute outage",
    "window",
    "The same short run, on the feeder.",
    (power_figure,),
    (
        st.win(
            "key-aware has a narrower error envelope than priority (taken as the RMSE)",
            partial(_below_priority, "tracking.rmse_kw", "kW"),
        ),
        st.win(
            "It spends less time away from the reference than priority",
            partial(_below_priority, "tracking.violation_s", "s"),
        ),
    ),
    needs_recording=True,
)
