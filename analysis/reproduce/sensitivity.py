"""The paper's scans of two parameters at once: (rho, beta), and bucket size against band."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from analysis.experiments.definition import BOUND
from analysis.experiments.measured import (
    CRITICAL,
    CRITICAL_LOST,
    DISCARDS,
    P99,
    headed,
)
from analysis.figures import charts
from analysis.report.content import Plot
from analysis.reproduce import statements as st
from analysis.reproduce.subset import (
    ResultSubset,
)
from analysis.shocks.measures import SCHEME
from lyapunov_qkd.display.tables import rounded, show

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
_PAPER_SETTING = {RHO: _PAPER_RHO, BETA: _PAPER_BETA}
_AXIS_LABELS = {
    RHO: r"guard band $\rho$",
    BETA: r"reserve fraction $\beta$",
    BUCKET: "bucket size (peak loads)",
    BAND: "hysteresis band (share of the store)",
}


def _others(subset: ResultSubset, metric: str) -> str:
    """The schedulers that the scan does not change, as a line under the panel."""
    labels = [p for p in subset.results.levels("policy") if p != SCHEME]
    means = {p: subset.results.estimate(p, metric).mean for p in labels}
    names = {BOUND: "bound"}
    return ", ".join(f"{names.get(p, p)} {x:.4g}" for p, x in means.items() if np.isfinite(x))


def heat_figure(
    name: str, x: str, y: str, headings: Mapping[str, str], subset: ResultSubset
) -> Plot:
    columns = {k: part.along(y) for k, part in subset.at({"policy": SCHEME}).along(x).items()}

    def draw(figure: Figure) -> None:
        axes = figure.subplots(1, len(headings), sharey=True)
        for ax, (metric, heading) in zip(axes, headings.items(), strict=True):
            means = pd.DataFrame(
                {
                    level: {k: point.values(SCHEME, metric).mean() for k, point in column.items()}
                    for level, column in columns.items()
                }
            )
            _heat_map(ax, means)
            ax.set(title=f"{heading}\n", xlabel=_AXIS_LABELS[x])
            ax.text(0, 1.03, _others(subset, metric), transform=ax.transAxes, size=7)
            if _PAPER_SETTING.get(x) in means.columns and _PAPER_SETTING.get(y) in means.index:
                left = list(means.columns).index(_PAPER_SETTING[x]) - 0.5
                bottom = list(means.index).index(_PAPER_SETTING[y]) - 0.5
                ax.add_patch(Rectangle((left, bottom), 1, 1, fill=False, ec="#D55E00", lw=1.5))
        axes[0].set_ylabel(_AXIS_LABELS[y])

    framed = ", and the paper's setting is framed" if x in _PAPER_SETTING else ""
    caption = (
        f"{SCHEME} on {subset.name}, as means over {len(subset.seeds)} seeds; the table has the "
        f"intervals. Darker is worse{framed}."
    )
    return Plot(name, caption, draw, (charts.WIDTH_IN, 3.2))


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


def _scan(name: str, x: str, y: str, headings: Mapping[str, str]) -> list[Any]:
    return [
        partial(heat_figure, name, x, y, headings),
        lambda subset: subset.table(name, "The values behind the figure", headings, folded=True),
    ]


def _unless_idle(found: st.Judgement, axis: str, *points: ResultSubset) -> st.Judgement:
    """For a comparison of `points` that differ along `axis`."""
    mechanisms = _ACTS_THROUGH[axis]
    activities = (point.activity(SCHEME, *mechanisms) for point in points)
    return st.unless_idle(found, mechanisms[0], *activities)


def _paper_setting(subset: ResultSubset, changes: dict[str, float]) -> ResultSubset:
    return subset.at(_PAPER_SETTING | changes)


def _valley(subset: ResultSubset) -> st.Judgement:
    parts = {}
    for axis, own in _PAPER_SETTING.items():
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
        _scan("rho-beta", RHO, BETA, headed(P99, DISCARDS, "cost")),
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
        _scan("bucket-band", BUCKET, BAND, headed(CRITICAL_LOST) | {_SWITCHES: "mode switches"}),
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
