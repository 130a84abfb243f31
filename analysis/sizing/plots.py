"""The share of runs that succeed against the size, and the frontier of key rate against store."""

import math
from typing import TYPE_CHECKING

from analysis.sizing.answer import Frontier, Sizing, label_of
from lyapunov_qkd.display.style import BOUND_COLOUR, SERIES_COLOURS, axes_or_new, house_style, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@house_style()
def plot_shares(answer: Sizing, ax: "Axes | None" = None) -> "Axes":
    """The share of runs that succeed at each size of `answer.shares`, drawn on `ax` or new axes."""
    from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

    ax, shares = axes_or_new(ax), [point.share for point in answer.shares]
    ax.errorbar(
        [point.size for point in answer.shares],
        [share.mean for share in shares],
        [[s.mean - s.low for s in shares], [s.high - s.mean for s in shares]],
        fmt="o-",
        color=SERIES_COLOURS[0],
        label=plain(answer.policy or "none found"),
    )
    ax.axhline(answer.target.share, color="#777777", linestyle=":", label="target")
    if answer.sufficient is not None:
        ax.axvline(answer.sufficient, color=SERIES_COLOURS[3], linestyle="--", label="sufficient")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=answer.quantity != "key-rate"))
    ax.xaxis.set_major_formatter(EngFormatter())
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel=plain(label_of(answer)), ylabel="Runs that succeed")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


@house_style()
def plot_frontier(
    frontier: Frontier, ax: "Axes | None" = None, own: tuple[float, float] | None = None
) -> "Axes":
    """Plot the sufficient key rate and its lower bound against the store.

    Parameters
    ----------
    frontier : Frontier
        What `frontier` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.
    own : pair of float, optional
        A point to mark: a scenario's store in bits, and its mean rate in bit/s.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from analysis import Target, frontier, plot_frontier
    >>> short, half = {"extends": "tiny", "duration_s": 10}, Target(share_of_runs=0.5)
    >>> found = frontier(short, [6, 60], target=half, policies=["priority"], most_runs=6)
    >>> plot_frontier(found, own=(12, 23)).get_ylabel()
    'Mean key rate (bit/s)'
    """
    from matplotlib.ticker import EngFormatter, NullLocator

    ax, stores, points = axes_or_new(ax), frontier.stores_bits, frontier.points
    enough = [math.nan if p.sufficient is None else p.sufficient for p in points]
    least = [math.nan if p.attainable is False else p.lower_bound or 0 for p in points]
    names = ", ".join(dict.fromkeys(p.policy for p in points if p.policy)) or "none found"
    ax.plot(stores, enough, "o-", color=SERIES_COLOURS[0], label=plain(f"sufficient ({names})"))
    ax.plot(stores, least, "s--", color=BOUND_COLOUR, label="lower bound")
    ax.axhline(points[0].long_run_bps, color="#777777", linestyle=":", label="long-run need")
    if own is not None:
        ax.plot(*own, "*", color=SERIES_COLOURS[3], markersize=10, label="this scenario")
    if min(stores[0], own[0] if own else 1) > 0:
        ax.set_xscale("log")
    ax.update_datalim([(bits, 0) for bits in stores])  # also those with no point to draw
    ax.autoscale_view()
    ax.set_xticks(stores)
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter(EngFormatter())
    ax.yaxis.set_major_formatter(EngFormatter())
    ax.set_xlabel(plain(label_of(points[0], "store")))
    ax.set(ylabel=plain(label_of(points[0])), ylim=(0, None))
    # A bound holds for every smaller store, and NaN rules out every rate. Lines are only a guide.
    (left, right), (_, top) = ax.get_xlim(), ax.get_ylim()
    heights = [top if math.isnan(bps) else bps for bps in least]
    stairs = [max(heights[n:]) for n in [0, *range(len(heights))]]
    edges, label = [max(0, left), *stores], "no scheduler succeeds"
    ax.fill_between(edges, 0, stairs, step="pre", color="#E9E9E9", zorder=0, label=label)
    ax.set(xlim=(left, right), ylim=(0, top))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
