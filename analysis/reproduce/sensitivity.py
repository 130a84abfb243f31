"""The paper's scans of two parameters at once: (rho, beta), and bucket size against band."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from analysis.experiments.definition import BOUND
from analysis.report.content import Plot
from analysis.reproduce import drawing, statements as st
from analysis.reproduce.subset import CRITICAL, DISCARDS, P99, SCHEME, ResultSubset
from lyapunov_qkd.errors import InputError

RHO, BETA = f"{SCHEME}.rho", f"{SCHEME}.beta"
BUCKET, BAND = f"{SCHEME}.bucket_scale", f"{SCHEME}.hysteresis_band"
_ACTS_THROUGH = {
    RHO: ("tokens",),
    BETA: ("reserve", "preemption"),
    BUCKET: ("tokens",),
    BAND: ("aes",),
}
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


def _unless_idle(found: st.Judgement, axis: str, *points: ResultSubset) -> st.Judgement:
    """For a comparison of `points` that differ along `axis`."""
    mechanisms = _ACTS_THROUGH[axis]
    activities = (point.activity(SCHEME, *mechanisms) for point in points)
    return st.unless_idle(found, mechanisms[0], *activities)


def _paper_setting(subset: ResultSubset, changes: dict[str, float]) -> ResultSubset:
    return subset.at({RHO: _PAPER_RHO, BETA: _PAPER_BETA} | changes)


def _valley(subset: ResultSubset) -> st.Judgement:
    parts = {}
    for axis, own in (RHO, _PAPER_RHO), (BETA, _PAPER_BETA):
        levels, centre = subset.levels(axis), _paper_setting(subset, {})
        for edge in sorted({min(levels), max(levels)} - {own}):
            point = _paper_setting(subset, {axis: edge})
            found = st.shorter_tail(centre.tail(SCHEME), point.tail(SCHEME))
            parts[f"against {axis} = {edge:g}"] = _unless_idle(found, axis, centre, point)
    return st.every(parts)


def _fewer_discards(axis: str, first: ResultSubset, second: ResultSubset) -> st.Judgement:
    found = st.below(first.values(SCHEME, DISCARDS), second.values(SCHEME, DISCARDS), "%")
    return _unless_idle(found, axis, first, second)


def _beta_suppresses(subset: ResultSubset) -> st.Judgement:
    points = [
        (f"beta = {x:g}", _paper_setting(subset, {BETA: x})) for x in sorted(subset.levels(BETA))
    ]
    return st.every(st.falling(points, partial(_fewer_discards, BETA)))


def _ridge(subset: ResultSubset) -> st.Judgement:
    least = min(subset.levels(RHO))
    found = _fewer_discards(RHO, _paper_setting(subset, {}), _paper_setting(subset, {RHO: least}))
    return replace(found, measured=f"rho = {_PAPER_RHO:g} against {least:g}: {found.measured}")


def _ends_differ(axis: str, other: str, metric: str, subset: ResultSubset) -> st.Judgement:
    """The greatest level of `axis` against the least, in the mean over the `other` axis."""
    ends = [
        [subset.at({axis: level, other: x}) for x in subset.levels(other)]
        for level in (max(subset.levels(axis)), min(subset.levels(axis)))
    ]
    most, least = (
        pd.concat([point.values(SCHEME, metric) for point in end], axis="columns").mean(axis=1)
        for end in ends
    )
    found = st.below(most, least) if metric == _SWITCHES else st.above(most, least, "%")
    return _unless_idle(found, axis, *ends[0], *ends[1])


TOPICS = (
    st.Topic(
        "Guard band and reserve fraction",
        "rho-beta",
        "Above each panel are the values of the schedulers that these parameters do not affect. "
        "In the files as shipped beta alone sets the reserve, with no R_min or R_max. The "
        "thresholds for AES apply to the store less the reserve, so they are moved with beta to "
        "keep the switch at one level of the store.",
        (heat_figure, partial(drawing.points_table, "rho-beta", headings=_HEAT_MAPS)),
        (
            st.Statement("P99 has a valley at rho = 0.85, beta = 0.1", _valley),
            st.Statement("Each rise in beta lowers discards", _beta_suppresses),
            st.Statement("A small rho raises discards", _ridge),
        ),
        shown=2,
    ),
    st.Topic(
        "Bucket size and hysteresis band",
        "bucket-band",
        "Each claim compares the two ends of one axis, in the mean over the other. In the files "
        "as shipped the band widens about its middle, so the switch to AES stays where it is.",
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
        shown=2,
    ),
)
