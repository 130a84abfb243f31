"""The paper's representative windows: key and service through a famine, and power through it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.report.content import Plot
from analysis.reproduce import drawing, statements as st
from analysis.reproduce.subset import DISCARDS, PRIORITY, SCHEME, ResultSubset, colour
from lyapunov_qkd.arrays import BoolArray
from lyapunov_qkd.display.style import plain, shade_regimes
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
    return Plot("key-window", caption, draw, (drawing.WIDTH_IN, 7.0))


def draw_key_window(figure: Figure, runs: Mapping[str, Run]) -> None:
    first = next(iter(runs.values()))
    trace, names = first.history.trace, first.scenario.table.names[:2]
    part = slice(max(0, first.slots - round(_WINDOW_S / first.slot_s)), None)
    minutes = first.history.time_s[part] / 60
    axes = figure.subplots(3 + len(names), 1, sharex=True)
    supply, store, reserve, *served = axes
    supply.plot(minutes, trace.supply_bits[part] / first.slot_s / 1e3, color="#555555", lw=0.4)
    for order, (label, run) in enumerate(runs.items()):
        history = run.history
        style: dict[str, Any] = {"color": colour(label), "label": plain(label)}
        style["linewidth"] = 0.9 + 0.55 * (len(runs) - 1 - order)
        store.plot(minutes, history.store_bits[part] / 1e6, **style)
        if _RESERVE in history.gauges:
            reserve.plot(minutes, history.gauges[_RESERVE][part] / 1e3, **style)
        for c, ax in enumerate(served):
            waiting_or_lost = trace.arrivals[part, c] - history.served[part, c]
            counts = history.served[part, c] if c == 0 else waiting_or_lost
            ax.plot(minutes, counts.cumsum(), **style)
    arrived = trace.arrivals[part, 0].cumsum()
    served[0].plot(minutes, arrived, ":", color="black", lw=1, label="arrived")
    headings = ["G (kbit/s)", "K (Mbit)", "Reserve (kbit)"]
    headings += [
        f"{plain(name)} {what}\n(messages so far)"
        for name, what in zip(names, ("served", "not served"), strict=False)
    ]
    for ax, heading in zip(axes, headings, strict=True):
        _finish(ax, heading, first)
    axes[-1].set(xlabel="Time (min)", xlim=(minutes[0], minutes[-1]))
    figure.align_ylabels()
    drawing.legend_above(figure, served[0], columns=7)


def _finish(ax: Axes, heading: str, run: Run) -> None:
    shade_regimes(ax, run.regimes, run.slot_s / 60)
    ax.set_ylabel(heading)
    ax.set_ylim(-0.04 * ax.get_ylim()[1], None)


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
            error.plot(found.time_s[shown], extra_kw[shown], color=colour(label), lw=1.1)
        shade_regimes(error, trace.regimes, trace.scenario.slot_s)
        power.set_xlabel("")
        error.set(xlabel="Time (s)", ylabel="Error from key\nshortage (kW)")
        figure.align_ylabels()

    feeder = subset.scenario.grid.feeder if subset.scenario.grid else None
    on = f" on {feeder}" if isinstance(feeder, str) else ""
    caption = (
        "The reference and the fleet's response through the outage, and below it the part of the "
        f"error that key shortage causes ({subset.name}{on}, seed {subset.seeds[0]})."
    )
    return Plot("power-window", caption, draw, (drawing.WIDTH_IN, 4.8))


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


def _better_through_outage(metric: str, unit: str, subset: ResultSubset) -> st.Judgement:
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
            lambda subset: _better_through_outage("tracking.rmse_kw", "kW", subset),
        ),
        st.win(
            "It spends less time away from the reference than priority",
            lambda subset: _better_through_outage("tracking.violation_s", "s", subset),
        ),
    ),
    needs_recording=True,
)
