"""The figures of the paper's evaluation. Each function fills an empty figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.projections.polar import PolarAxes

from analysis.experiments import measured as m
from analysis.experiments.definition import BOUND
from analysis.figures import charts
from analysis.figures.runs import plot_store, plot_supply, time_axis
from analysis.reproduce import claims
from analysis.reproduce.subset import ResultSubset
from analysis.shocks.measures import SCHEME
from analysis.shocks.plots import plot_ablations
from lyapunov_qkd.display.style import colour_of, plain, shade_regimes
from lyapunov_qkd.display.tables import rounded, show
from lyapunov_qkd.errors import InputError

_WINDOW_S, _MARGIN_S = 720, 30
_AXIS_LABELS = {
    claims.RHO: r"guard band $\rho$",
    claims.BETA: r"reserve fraction $\beta$",
    claims.BUCKET: "bucket size (peak loads)",
    claims.BAND: "hysteresis band (share of the store)",
}


def _bars(ax: Axes, subset: ResultSubset, metric: str, heading: str | None = None) -> None:
    """One row for each scheduler, with its interval and its mean in figures."""
    found = [subset.results.estimate(label, metric) for label in subset.policies]
    means, errors = [e.mean for e in found], np.nan_to_num([e.half_width for e in found])
    colours = [colour_of(label) for label in subset.policies]
    ax.barh(range(len(found)), means, 0.65, xerr=errors, color=colours, error_kw={"lw": 0.8})
    ax.set(xlabel=heading or m.HEADINGS[metric], xlim=(0, None))
    charts.name_rows(ax, subset.policies)
    charts.note_rows(ax, [f"{mean:.3g}" for mean in means], ticks=3)


def delays(subset: ResultSubset, figure: Figure) -> None:
    classes = subset.scenario.classes
    axes = figure.subplots(2, len(classes), sharey=True, squeeze=False)
    for (top, bottom), kind in zip(axes.T, classes, strict=True):
        _bars(top, subset, f"classes.{kind.name}.{m.P99}", "P99 delay (s)")
        top.set_title(f"{plain(kind.name)}\ndeadline {kind.deadline_ms / 1000:g} s", size=9)
        _bars(bottom, subset, f"classes.{kind.name}.{m.DISCARDS}", m.HEADINGS[m.DISCARDS])


def discards(subset: ResultSubset, figure: Figure) -> None:
    left, middle, right = figure.subplots(1, 3, sharey=True)
    for ax, metric in (left, m.DISCARDS), (middle, m.EFFICIENCY), (right, "cost"):
        _bars(ax, subset, metric)
    for row, label in enumerate(subset.policies):
        start, active = (subset.results.estimate(label, k).mean for k in (m.TIMEOUTS, m.ACTIVE))
        left.barh(row, active, 0.65, start, fc="white", ec=colour_of(label), hatch="/////", lw=0)
    if subset.has_bound:
        right.axvline(subset.results.estimate(BOUND).mean, **charts.BOUND_LINE)
    kinds = [
        Patch(fc="#777777", label="timeouts"),
        Patch(fc="white", ec="#777777", hatch="/////", lw=0, label="active drops"),
    ]
    handles = [*kinds, *right.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside upper center", ncols=3)


def key_window(subset: ResultSubset, figure: Figure) -> None:
    if not (runs := subset.recording.runs):
        raise InputError(subset.recording.problem)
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
        if claims.RESERVE in history.gauges:
            reserve.plot(times, history.gauges[claims.RESERVE][part] / 1e3, **style)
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


def power_window(subset: ResultSubset, figure: Figure) -> None:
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


def recoveries(subset: ResultSubset, figure: Figure) -> None:
    table = subset.detail("recoveries")
    switches = table.groupby(["before", "after"], sort=False)
    panels = {"all\nswitches": table} | {f"{a} to\n{b}": part for (a, b), part in switches}
    axes = figure.subplots(1, len(panels), sharey=True)
    for ax, (title, part) in zip(axes, panels.items(), strict=True):
        own = {label: part[part["policy"] == label] for label in subset.policies}
        charts.violins(ax, {label: rows["time_s"] for label, rows in own.items()})
        shares = [rows["censored"].mean() for rows in own.values()]
        charts.note_rows(ax, [f"{share:.0%}" if share > 0 else "" for share in shares], ticks=2)
        ax.set(title=title, xlabel=m.HEADINGS[m.RECOVERY])
    charts.legend_above(figure)


def activations(subset: ResultSubset, figure: Figure) -> None:
    ax = figure.add_subplot()
    for label, style in charts.line_styles(subset.causal().policies).items():
        depth = 100 * subset.values(label, claims.DEPTH)
        style["label"] += "" if depth.notna().any() else " (none)"
        ax.plot(subset.values(label, claims.DURATION), depth, linestyle="", markersize=5, **style)
    if ax.dataLim.xmax > 0:
        charts.log_axis(ax, "x")
    ax.set(xlabel="mean duration of an activation (s)", ylabel="mean depth (% of the reserve)")
    ax.set_ylim(-4, 104)
    charts.legend_above(figure)


def radar(subset: ResultSubset, figure: Figure) -> None:
    ax = figure.add_subplot(1, 2, 1, projection="polar")
    assert isinstance(ax, PolarAxes)
    angles = np.pi / 4 + np.arange(len(claims.SPOKES) + 1) * 2 * np.pi / len(claims.SPOKES)
    for label, style in charts.line_styles(subset.policies).items():
        spokes = claims.spokes(claims.spoke_values(subset, label))
        ax.plot(angles, [*spokes, spokes[0]], **style)
    ax.set_xticks(angles[:-1], claims.SPOKES.values())
    for angle, text in zip(angles, ax.get_xticklabels(), strict=False):
        text.set_horizontalalignment("left" if np.cos(angle) > 0 else "right")
    ax.set_ylim(0, 2.0)
    ax.set_yticks([0.5, 1, 1.5], ["", "1", "1.5"], size=7)
    ax.set_rlabel_position(0)
    plot_ablations(subset, figure.add_subplot(1, 2, 2))
    charts.legend_above(figure)


def _curves(ax: Axes, parts: Mapping[Any, ResultSubset], metric: str, heading: str) -> None:
    """A metric against the keys of `parts`, with a line for each scheduler and a 95% band."""
    first = next(iter(parts.values()))
    styles = charts.line_styles(first.policies)
    if metric == "cost" and first.has_bound:
        styles[BOUND] = charts.BOUND_LINE
    for label, style in styles.items():
        found = [part.results.estimate(label, metric) for part in parts.values()]
        ax.plot(list(parts), [e.mean for e in found], **style)
        low, high = [max(e.low, 0) for e in found], [e.high for e in found]
        ax.fill_between(list(parts), low, high, color=style["color"], alpha=0.13, linewidth=0)
    ax.set_ylabel(heading)
    if metric == "cost":
        charts.log_around_lines(ax)


def scan(
    axis: str, label: str, headings: Mapping[str, str], subset: ResultSubset, figure: Figure
) -> None:
    parts = subset.along(axis)
    axes = figure.subplots(2, 2, sharex=True)
    for ax, (metric, heading) in zip(axes.flat, headings.items(), strict=True):
        _curves(ax, parts, metric, heading)
    for ax in axes[-1]:
        ax.set_xlabel(label)
        ax.set_xticks(list(parts))
    figure.align_ylabels()
    charts.legend_above(figure)


def day(subset: ResultSubset, figure: Figure) -> None:
    hours = sorted(set(subset.detail("hours")["hour"]))
    parts = {hour + 0.5: subset.within("hours", "hour", hour) for hour in hours}
    supply, cost, lost = figure.subplots(3, 1, sharex=True, height_ratios=(1, 2, 2))
    rates_kbps = [
        part.results.table.eval("`keys.generated_bits` / slots / slot_s").mean() / 1e3
        for part in parts.values()
    ]
    supply.plot(list(parts), rates_kbps, color="#555555")
    supply.set(ylabel="G (kbit/s)", ylim=(0, 1.1 * max(rates_kbps) or 1))
    _curves(cost, parts, "cost", m.HEADINGS["cost"])
    _curves(lost, parts, m.DISCARDS, m.HEADINGS[m.DISCARDS])
    lost.set(xlabel="time (h)", xlim=(0, len(hours)))
    figure.align_ylabels()
    charts.legend_above(figure)


def heat_maps(
    x: str, y: str, headings: Mapping[str, str], subset: ResultSubset, figure: Figure
) -> None:
    """Above each are the values of the schedulers that the scan does not change."""
    columns = {k: part.along(y) for k, part in subset.at({"policy": SCHEME}).along(x).items()}
    others = [label for label in subset.results.levels("policy") if label != SCHEME]
    axes = figure.subplots(1, len(headings), sharey=True)
    for ax, (metric, heading) in zip(axes, headings.items(), strict=True):
        means = pd.DataFrame(columns).map(
            lambda point, metric=metric: point.values(SCHEME, metric).mean(), na_action="ignore"
        )
        _heat_map(ax, means)
        ax.set(title=f"{heading}\n", xlabel=_AXIS_LABELS[x])
        beside = {"bound" if p == BOUND else p: subset.values(p, metric).mean() for p in others}
        text = ", ".join(f"{name} {mean:.4g}" for name, mean in beside.items() if np.isfinite(mean))
        ax.text(0, 1.03, text, transform=ax.transAxes, size=7)
        across, up = map(claims.PAPER_SETTING.get, (x, y))
        if across in means.columns and up in means.index:
            corner = list(means.columns).index(across) - 0.5, list(means.index).index(up) - 0.5
            ax.add_patch(Rectangle(corner, 1, 1, fill=False, ec="#D55E00", lw=1.5))
    axes[0].set_ylabel(_AXIS_LABELS[y])


def _heat_map(ax: Axes, means: pd.DataFrame) -> None:
    values = means.to_numpy(np.float64)
    least, most = np.nanmin(values), np.nanmax(values)
    top = max(most, 1.05 * least) or 1.0  # a flat map must look flat
    shade = (LogNorm if least > 0 else Normalize)(least, top)
    ax.imshow(values, "cividis_r", shade, origin="lower", aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        ink = "white" if shade(value) > 0.5 else "black"
        text = f"{value:.3f}" if 0 < value < 0.1 else rounded(value)
        ax.text(column, row, text, ha="center", va="center", size=6.5, color=ink)
    ax.set_xticks(range(means.shape[1]), [show(level) for level in means.columns])
    ax.set_yticks(range(means.shape[0]), [show(level) for level in means.index])
    ax.grid(False)
