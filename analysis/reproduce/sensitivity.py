"""The paper's scans of two parameters at once: (rho, beta), and bucket size against band."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from analysis.experiments.definition import BOUND
from analysis.report.content import Plot
from analysis.reproduce import drawing
from analysis.reproduce import statements as st
from analysis.reproduce.subset import CRITICAL, DISCARDS, P99, SCHEME, ResultSubset
from lyapunov_qkd.errors import InputError

RHO, BETA = f"{SCHEME}.rho", f"{SCHEME}.beta"
BUCKET, BAND = f"{SCHEME}.bucket_scale", f"{SCHEME}.hysteresis_band"
_PAPER_RHO, _PAPER_BETA = 0.85, 0.1
_SWITCHES = "resilience.mode_switches"
_HEAT_MAPS = drawing.headed(P99, DISCARDS, "cost")
_CONTOURS = drawing.headed(CRITICAL) | {_SWITCHES: "Switches between OTP and AES"}


def _others(subset: ResultSubset, metric: str) -> str:
    """The schedulers that the scan does not change, as a line under the panel."""
    labels = [p for p in subset.results.levels("policy") if p != SCHEME]
    means = {p: subset.results.estimate(p, metric).mean for p in labels}
    names = {BOUND: "bound"}
    return ", ".join(f"{names.get(p, p)} {x:.4g}" for p, x in means.items() if np.isfinite(x))


def heat_figure(subset: ResultSubset) -> Plot:
    grids = {metric: drawing.grid_of(subset, SCHEME, metric, BETA, RHO) for metric in _HEAT_MAPS}

    def draw(figure: Figure) -> None:
        axes = figure.subplots(1, len(grids), sharey=True)
        for ax, (metric, means) in zip(axes, grids.items(), strict=True):
            drawing.heat_map(ax, means)
            ax.set_title(f"{_HEAT_MAPS[metric]}\n")
            ax.text(0, 1.03, _others(subset, metric), transform=ax.transAxes, size=7)
            ax.set_xlabel(r"Guard band $\rho$")
            if _PAPER_RHO in means.columns and _PAPER_BETA in means.index:
                x, y = means.columns.get_loc(_PAPER_RHO), means.index.get_loc(_PAPER_BETA)
                corners = np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]]) / 2
                ax.plot(x + corners[0], y + corners[1], color="#D55E00", linewidth=1.5)
        axes[0].set_ylabel(r"Reserve fraction $\beta$")

    caption = (
        "key-aware over its guard band and reserve fraction; darker is worse, and the paper's "
        f"setting is framed ({subset.name}, means over {len(subset.seeds)} seeds; the intervals "
        "are in the table)."
    )
    return Plot("rho-beta", caption, draw, (drawing.WIDTH_IN, 3.2))


def contour_figure(subset: ResultSubset) -> Plot:
    grids = {metric: drawing.grid_of(subset, SCHEME, metric, BAND, BUCKET) for metric in _CONTOURS}
    if min(grids[CRITICAL].shape) < 2:
        raise InputError("contours need at least two levels on each axis")

    def draw(figure: Figure) -> None:
        axes = figure.subplots(1, len(grids), sharey=True)
        for ax, (metric, means) in zip(axes, grids.items(), strict=True):
            _contours(ax, means, "cividis_r" if metric == _SWITCHES else "cividis")
            ax.set_title(f"{_CONTOURS[metric]}\n")
            ax.text(0, 1.03, _others(subset, metric), transform=ax.transAxes, size=7)
            ax.set_xlabel("Bucket size (peak loads)")
        axes[0].set_ylabel("Hysteresis band (share of the store)")

    caption = (
        "key-aware over its bucket size and hysteresis band; darker is worse. Contours are "
        f"interpolated between the dots ({subset.name}, means over {len(subset.seeds)} seeds; the "
        "intervals are in the table)."
    )
    return Plot("bucket-band", caption, draw, (drawing.WIDTH_IN, 3.4))


def _contours(ax: Axes, means: pd.DataFrame, colours: str) -> None:
    values = means.to_numpy(np.float64)
    least, most = np.nanmin(values), np.nanmax(values)
    levels = MaxNLocator(9).tick_values(least, max(most, least + 0.01))
    ax.figure.colorbar(ax.contourf(values, levels, cmap=colours), ax=ax, format="%g")
    rows, columns = np.indices(values.shape)
    ax.plot(columns.ravel(), rows.ravel(), ".", color="white", mec="black", mew=0.4, clip_on=False)
    drawing.label_grid(ax, means)


def _at(subset: ResultSubset, metric: str, levels: dict[str, float]) -> pd.Series:
    return subset.at(levels).values(SCHEME, metric)


def _valley(subset: ResultSubset) -> st.Judgement:
    centre = {RHO: _PAPER_RHO, BETA: _PAPER_BETA}
    return st.every(
        {
            f"against {axis} = {edge:g}": st.below(
                _at(subset, P99, centre), _at(subset, P99, centre | {axis: edge}), "s"
            )
            for axis in centre
            for edge in (min(subset.levels(axis)), max(subset.levels(axis)))
        }
    )


def _beta_suppresses(subset: ResultSubset) -> st.Judgement:
    series = [
        (f"beta = {beta:g}", _at(subset, DISCARDS, {RHO: _PAPER_RHO, BETA: beta}))
        for beta in sorted(subset.levels(BETA))
    ]
    return st.every(st.falling(series, "%"))


def _ridge(subset: ResultSubset) -> st.Judgement:
    low, usual = (
        _at(subset, DISCARDS, {RHO: rho, BETA: _PAPER_BETA})
        for rho in (min(subset.levels(RHO)), _PAPER_RHO)
    )
    return st.above(low, usual, "%")


def _ends_differ(axis: str, other: str, metric: str, subset: ResultSubset) -> st.Judgement:
    """The greatest level of `axis` against the least, in the mean over the `other` axis."""

    def mean_at(level: float) -> pd.Series:
        found = [_at(subset, metric, {axis: level, other: x}) for x in subset.levels(other)]
        return pd.concat(found, axis="columns").mean(axis="columns")

    most, least = mean_at(max(subset.levels(axis))), mean_at(min(subset.levels(axis)))
    return st.below(most, least) if metric == _SWITCHES else st.above(most, least, "%")


TOPICS = (
    st.Topic(
        "Guard band and reserve fraction",
        "rho-beta",
        "Above each panel are the values of the schedulers that these parameters do not affect. "
        "The degradation thresholds apply to the store less the reserve and are not retuned, so a "
        "large reserve can keep the scheme degraded throughout.",
        (heat_figure, partial(drawing.points_table, "rho-beta", headings=_HEAT_MAPS)),
        (
            st.Statement("P99 has a valley at rho = 0.85, beta = 0.1", _valley),
            st.Statement("Each rise in beta lowers discards", _beta_suppresses),
            st.Statement("A small rho raises discards", _ridge),
        ),
    ),
    st.Topic(
        "Bucket size and hysteresis band",
        "bucket-band",
        "Each claim compares the two ends of one axis, in the mean over the other.",
        (contour_figure, partial(drawing.points_table, "bucket-band", headings=_CONTOURS)),
        (
            st.Statement(
                "Larger buckets deliver more critical messages",
                partial(_ends_differ, BUCKET, BAND, CRITICAL),
            ),
            st.Statement(
                "A wider band delivers more critical messages",
                partial(_ends_differ, BAND, BUCKET, CRITICAL),
            ),
            st.Statement(
                "A wider band switches mode less often",
                partial(_ends_differ, BAND, BUCKET, _SWITCHES),
            ),
        ),
    ),
)
