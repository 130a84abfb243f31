"""Service under shocks: by regime, for critical messages, and with a mechanism taken out."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.experiments.measured import HEADINGS, MeasuredRuns
from analysis.figures import charts
from analysis.shocks.measures import SCHEME
from lyapunov_qkd.display.style import BOUND_COLOUR, colour_of
from lyapunov_qkd.estimates import estimate

_MOST_MARKERS = 12


def draw_regimes(runs: MeasuredRuns, metric: str, figure: Figure) -> None:
    """A panel for each regime, with each seed's value under each scheduler."""
    parts = runs.by_regime()
    axes = figure.subplots(1, len(parts), sharey=True, squeeze=False)[0]
    for ax, (regime, part) in zip(axes, parts.items(), strict=True):
        samples = {label: part.values(label, metric) for label in runs.policies}
        charts.violins(ax, samples)
        charts.note_rows(ax, [f"{sample.mean():.3g}" for sample in samples.values()])
        ax.set(title=regime, xlabel=HEADINGS[metric])
    charts.legend_above(figure)


def draw_critical_ccdf(runs: MeasuredRuns, figure: Figure) -> None:
    """The intervals of the curves' last values stand side by side at the right."""
    ax, delays_s = figure.add_subplot(), runs.critical_delays_s
    every = max(1, len(delays_s) // _MOST_MARKERS)
    for order, (label, style) in enumerate(charts.line_styles(runs.policies).items(), start=1):
        tail = 100 * runs.critical_ccdf(label, delays_s)
        ax.step(delays_s, tail.mean(), where="post", markevery=every, **style)
        last, x = estimate(tail[delays_s[-1]]), delays_s[-1] * (1 + 0.02 * order)
        ax.vlines(x, max(last.low, 0), last.high, color=colour_of(label), linewidth=1.2)
        ax.plot(x, last.mean, "_", color=colour_of(label))
    charts.log_around_lines(ax)
    ax.set(xlabel="delay d (s)", ylabel="critical messages waiting over d (%)")
    charts.legend_above(figure, columns=5)


def plot_ablations(runs: MeasuredRuns, ax: Axes) -> None:
    """Each variant's cost less that of the full scheme, paired by seed."""
    labels = [label for label in runs.results.levels("policy") if label != SCHEME]
    changes = [runs.results.difference(label, SCHEME) for label in labels]
    ax.axvline(0, color=BOUND_COLOUR, linewidth=0.8)
    for row, (label, change) in enumerate(zip(labels, changes, strict=True)):
        colour = colour_of(label) if label in runs.policies else BOUND_COLOUR
        ax.errorbar(change.mean, row, xerr=np.nan_to_num(change.half_width), fmt="o", color=colour)
    charts.name_rows(ax, [label.removeprefix(f"{SCHEME}-") for label in labels])
    charts.note_rows(ax, [f"{change.mean:+.3g}" for change in changes])
    ax.set_xlabel(f"cost J per slot, less that of {SCHEME}")
