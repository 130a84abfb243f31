"""The few kinds of chart that the evaluation's figures are made of."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from analysis.experiments.definition import BOUND
from analysis.figures.runs import plot_estimates
from analysis.reproduce.subset import (
    CRITICAL,
    DISCARDS,
    EFFICIENCY,
    METHODS,
    P99,
    WITH_AES,
    WITH_RESERVE,
    ResultSubset,
    colour,
)
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.style import plain
from lyapunov_qkd.display.tables import Table
from lyapunov_qkd.estimates import Estimate, estimate

WIDTH_IN = 7.8
HEADINGS = {
    "cost": "Cost J per slot",
    P99: "P99 delay of served (s)",
    DISCARDS: "Discarded (%)",
    EFFICIENCY: "Critical messages per kbit",
    CRITICAL: "Critical delivered (%)",
    "aes_percent": "Sent with AES (%)",
}
_MARKERS = dict(zip((*METHODS, WITH_AES, WITH_RESERVE, "dpp", "planner"), "os^vDHPX", strict=True))
_OTHER_MARKERS = "<>ph*d"
_INK = "#222222"
_BACKING = {"color": "white", "pad": 0.3}


def basis(subset: ResultSubset) -> str:
    seeds = len(subset.seeds)
    return f"{subset.name}, " + (
        f"mean and 95% interval over {seeds} seeds" if seeds > 1 else "1 seed"
    )


def line_style(subset: ResultSubset, label: str) -> dict[str, Any]:
    """Lines often coincide, so each also has a hollow marker of its own."""
    if label == BOUND:
        return {
            "color": colour(label),
            "linestyle": "--",
            "linewidth": 1,
            "label": "hindsight bound",
        }
    spare = cycle(_OTHER_MARKERS)
    marker = {p: _MARKERS.get(p) or next(spare) for p in subset.policies}[label]
    return {"color": colour(label), "marker": marker, "mfc": "none", "label": plain(label)}


def legend_above(figure: Figure, *axes: Axes, columns: int = 4) -> None:
    entries: dict[str, Any] = {}
    for ax in axes or figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns)


def log_axis(ax: Axes, which: str = "y") -> None:
    """With plain numbers at the ticks."""
    ax.set(**{f"{which}scale": "log"})
    axis = ax.yaxis if which == "y" else ax.xaxis
    low, high = axis.get_view_interval()
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 4 * low else (1, 1.5, 2, 3, 4, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps) if high > 2 * low else MaxNLocator(5))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def name_rows(ax: Axes, labels: Sequence[str]) -> None:
    ax.set_yticks(range(len(labels)), [plain(label) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.grid(False, axis="y")
    ax.tick_params(axis="y", length=0)


def bars(ax: Axes, estimates: Mapping[str, Estimate]) -> None:
    """One row for each scheduler, with its interval and its mean in figures."""
    plot_estimates(estimates, ax)
    ends = [e.high if e.high > e.mean else e.mean for e in estimates.values()]
    for row, found in enumerate(estimates.values()):
        if np.isfinite(found.mean):
            place: dict[str, Any] = {"textcoords": "offset points", "va": "center", "size": 7}
            ax.annotate(f"{found.mean:.3g}", (ends[row], row), (3, 0), bbox=_BACKING, **place)
    name_rows(ax, list(estimates))
    ax.set_xlim(0, 1.38 * max([end for end in ends if end > 0], default=1))
    ax.xaxis.set_major_locator(MaxNLocator(3))


def metric_bars(ax: Axes, subset: ResultSubset, metric: str, heading: str | None = None) -> None:
    bars(ax, {label: subset.results.estimate(label, metric) for label in subset.policies})
    ax.set_xlabel(heading or HEADINGS[metric])
    if metric == "cost" and subset.has_bound:
        ax.axvline(subset.results.estimate(BOUND).mean, zorder=0.8, **line_style(subset, BOUND))


def violins(ax: Axes, samples: Mapping[str, pd.Series], ticks: int = 4) -> None:
    """Every value is also drawn, since a density says little about a few."""
    for row, (label, sample) in enumerate(samples.items()):
        values = sample.dropna().to_numpy(np.float64)
        if not len(values):
            continue
        if len(values) > 2 and np.ptp(values) > 1e-9 * np.abs(values).max():
            grid = np.linspace(values.min(), values.max(), 100)
            width = _density(values, grid)
            ax.fill_between(grid, row - width, row + width, color=colour(label), alpha=0.35, lw=0)
        rows = row + np.linspace(-0.15, 0.15, len(values))
        ax.plot(values, rows, ".", color=colour(label), ms=3.5 if len(values) < 40 else 2)
        ax.plot(np.median(values), row, "|", color=_INK, markersize=11, label="median")
        ax.plot(values.mean(), row, "D", color=_INK, mfc="white", markersize=3.5, label="mean")
    name_rows(ax, list(samples))
    ax.set_xlim(-0.04 * ax.get_xlim()[1], None)
    ax.xaxis.set_major_locator(MaxNLocator(ticks))


def note_rows(ax: Axes, notes: Sequence[str]) -> None:
    """A figure for each row, in a margin at the right."""
    low, high = ax.get_xlim()
    ax.set_xticks([tick for tick in ax.get_xticks() if low <= tick <= high])
    ax.set_xlim(low, 1.38 * high)
    place: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "ha": "right", "va": "center"}
    for row, note in enumerate(notes):
        ax.text(0.95, row, note, size=7, color="#555555", bbox=_BACKING, **place)


def _band(ax: Axes, x: Any, found: Sequence[Estimate], label: str) -> None:
    """The intervals. One that reaches zero runs off the foot of a logarithmic axis."""
    low, high = [max(e.low, 0) for e in found], [e.high for e in found]
    ax.fill_between(x, low, high, color=colour(label), alpha=0.13, linewidth=0)


def _log_from_lines(ax: Axes) -> None:
    values = np.concatenate([np.asarray(line.get_ydata(), np.float64) for line in ax.lines])
    if len(values := values[values > 0]):
        ax.set_ylim(values.min() / 1.5, values.max() * 1.5)
        log_axis(ax)


def _density(values: FloatArray, grid: FloatArray) -> FloatArray:
    from scipy.stats import gaussian_kde

    density = np.asarray(gaussian_kde(values)(grid))
    return np.asarray(0.42 * density / density.max())


def curves(
    ax: Axes, parts: Mapping[Any, ResultSubset], metric: str, heading: str | None = None
) -> None:
    """A metric against the keys of `parts`, with a line for each scheduler and a 95% band."""
    first, x = next(iter(parts.values())), list(parts)
    with_bound = metric == "cost" and first.has_bound
    for label in [*first.policies, BOUND] if with_bound else first.policies:
        found = [part.results.estimate(label, metric) for part in parts.values()]
        ax.plot(x, [e.mean for e in found], **line_style(first, label))
        _band(ax, x, found, label)
    ax.set_ylabel(heading or HEADINGS[metric])
    if metric == "cost":
        _log_from_lines(ax)


def along(subset: ResultSubset, axis: str) -> dict[Any, ResultSubset]:
    return {level: subset.at({axis: level}) for level in subset.levels(axis)}


def grid_of(
    subset: ResultSubset, policy: str, metric: str, rows: str, columns: str
) -> pd.DataFrame:
    """The mean over seeds at each pair of levels."""
    own = subset.at({"policy": policy})
    means = {
        x: {
            y: own.at({rows: y, columns: x}).results.estimate(policy, metric).mean
            for y in own.levels(rows)
        }
        for x in own.levels(columns)
    }
    return pd.DataFrame(means)


def label_grid(ax: Axes, means: pd.DataFrame) -> None:
    ax.set_xticks(range(means.shape[1]), map(str, map(_short, means.columns)))
    ax.set_yticks(range(means.shape[0]), map(str, map(_short, means.index)))
    ax.grid(False)


def heat_map(ax: Axes, means: pd.DataFrame) -> None:
    values = means.to_numpy(np.float64)
    least, most = np.nanmin(values), np.nanmax(values)
    top = max(most, 1.05 * least) or 1.0  # a flat map must look flat
    shade = (LogNorm if least > 0 else Normalize)(least, top)
    ax.imshow(values, "cividis_r", shade, origin="lower", aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        ink = "white" if shade(value) > 0.5 else "black"
        text = f"{value:.3f}" if 0 < value < 0.1 else f"{value:.3g}"
        ax.text(column, row, text, ha="center", va="center", size=6.5, color=ink)
    label_grid(ax, means)


def _short(level: Any) -> Any:
    return f"{level:g}" if isinstance(level, float) else level


def points_table(
    name: str, subset: ResultSubset, headings: Mapping[str, str], folded: bool = True
) -> Table:
    """Every point of the grid, with its intervals."""
    rows = [
        {
            key: level
            for key, level in place.items()
            if key not in ("scenario", "seeds") and pd.notna(level)
        }
        | {headings[metric]: e for metric, e in found.items() if e.runs}
        for place, found in subset.results.estimates(*headings)
    ]
    columns = [*subset.results.axes, "policy", *headings.values()]
    rows = [{column: row.get(column) for column in columns} for row in rows]
    return Table(name, f"The values behind the figure ({basis(subset)}).", rows, folded)


def headed(*metrics: str) -> dict[str, str]:
    return {metric: HEADINGS[metric] for metric in metrics}


def by_seed(table: pd.DataFrame, policy: str, column: str, how: str) -> pd.Series:
    """One value for each seed, from a table with several rows for each run."""
    return table[table["policy"] == policy].groupby("seed")[column].agg(how)


def delay_tail(subset: ResultSubset, policy: str, delays_s: FloatArray) -> pd.DataFrame:
    """P(delay > d) of the critical classes, by seed and d. A lost message is never delivered."""
    subset.values(policy, "cost")  # says so if that scheduler was not run
    table = subset.detail("delays")
    table = table[table["policy"] == policy]
    tails = {
        seed: np.where(
            part["delay_s"].to_numpy() > delays_s[:, None] + 1e-9, part["messages"], 0
        ).sum(axis=1)
        / part["messages"].sum()
        for seed, part in table[table["class"].isin(subset.critical_classes)].groupby("seed")
    }
    return pd.DataFrame.from_dict(tails, orient="index", columns=delays_s)


def critical_delays_s(subset: ResultSubset) -> FloatArray:
    """0, one slot, ... to just past the longest critical deadline."""
    table = subset.scenario.table
    return np.arange(table.horizon[table.critical].max(initial=0) + 3) * subset.scenario.slot_s


def tail_curves(ax: Axes, subset: ResultSubset) -> None:
    """The intervals of the curves' last values stand side by side at the right."""
    delays_s = critical_delays_s(subset)
    for order, label in enumerate(subset.causal_policies, start=1):
        tail = delay_tail(subset, label, delays_s)
        ax.step(delays_s, tail.mean(), where="post", **line_style(subset, label))
        last, x = estimate(tail[delays_s[-1]]), delays_s[-1] * (1 + 0.02 * order)
        ax.vlines(x, max(last.low, 0), last.high, color=colour(label), linewidth=1.2)
        ax.plot(x, last.mean, "_", color=colour(label))
    _log_from_lines(ax)
    ax.set(xlabel="Waiting time d (s)", ylabel="Share of critical messages waiting over d")
