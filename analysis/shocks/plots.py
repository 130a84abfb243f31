"""Service under shocks: by regime, for critical messages, and with a mechanism taken out."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from analysis.shocks.measures import FULL_SCHEME, critical_ccdf
from lyapunov_qkd.display.style import BOUND_COLOUR, axes_or_new, colour_of, plain
from lyapunov_qkd.simulation.comparison import Comparison

_DASHES = ("-", (0, (5, 2)), (0, (1.5, 1.5)))  # curves often coincide


def plot_critical_ccdf(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """The share of critical messages that wait longer than each delay, lost ones included."""
    ax = axes_or_new(ax)
    curves = {label: critical_ccdf(comparison, label) for label in comparison.runs}
    least = min(later[later > 0].min(initial=1.0) for _, later in curves.values())
    floor = min(least, 0.1) / 3
    for index, (label, (delay_s, later)) in enumerate(curves.items()):
        ax.step(
            np.append(delay_s, 1.15 * delay_s[-1]),
            np.append(later, later[-1]).clip(min=floor / 10),
            where="post",
            color=colour_of(label),
            linestyle=_DASHES[index % len(_DASHES)],
            label=plain(label),
        )
    ax.set(yscale="log", ylim=(floor, 1.5), xlim=(0, 1.15 * delay_s[-1]))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    ax.set(xlabel="delay (s)", ylabel="critical messages waiting longer")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_ablations(ablations: Comparison, ax: Axes | None = None) -> Axes:
    """Each variant's cost less that of the full scheme, paired by seed."""
    ax = axes_or_new(ax)
    labels = [label for label in ablations.runs if label != FULL_SCHEME]
    changes = [ablations.difference(label, FULL_SCHEME) for label in labels]
    errors = np.nan_to_num([change.half_width for change in changes])
    rows, means = range(len(labels)), [change.mean for change in changes]
    ax.axvline(0, color=BOUND_COLOUR, linewidth=0.8)
    ax.errorbar(means, rows, xerr=errors, fmt="o", color=colour_of(FULL_SCHEME))
    ax.set_yticks(rows, [label.removeprefix(f"{FULL_SCHEME}-") for label in labels])
    ax.set(xlabel=f"cost J per slot, less that of {FULL_SCHEME}", ylim=(len(labels) - 0.4, -0.6))
    return ax
