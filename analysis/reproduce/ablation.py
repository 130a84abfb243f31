"""The paper's ablation: its scheme with one mechanism removed at a time."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.projections.polar import PolarAxes

from analysis.experiments.measured import (
    DISCARDS,
    EFFICIENCY,
    P99,
    RECOVERY,
)
from analysis.figures import charts
from analysis.report.content import Plot
from analysis.reproduce import statements as st
from analysis.reproduce.subset import (
    ResultSubset,
)
from analysis.shocks.measures import (
    ABLATIONS,
    NO_DEGRADATION,
    NO_FORECAST,
    NO_RESERVE,
    REMOVES,
    SCHEME,
    WRR,
)
from analysis.shocks.plots import plot_ablations
from analysis.shocks.section import NOT_TUNED, ablation_sentence, ablation_table
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.estimates import jackknife_values

_SPOKES = {
    P99: "P99 delay",
    DISCARDS: "Discards",
    EFFICIENCY: "Key efficiency",
    RECOVERY: "Recovery",
}
_UNITS = {P99: "s", DISCARDS: "%", EFFICIENCY: "per kbit", RECOVERY: "s"}


def paired(subset: ResultSubset, policy: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A scheduler's values and the full scheme's, by seed and spoke."""
    own, full = (pd.DataFrame({m: subset.values(p, m) for m in _SPOKES}) for p in (policy, SCHEME))
    seeds = own.index.intersection(full.index)
    return own.loc[seeds], full.loc[seeds]


def scores(own: pd.DataFrame, full: pd.DataFrame) -> pd.Series:
    """By spoke, from the means: 1 is the full scheme, 2 is perfect and 0 the worst."""
    x, f = own.mean(), full.mean()
    better = x.where(x.index == EFFICIENCY, f)
    return (2 * better / (x + f)).where(x != f, 1.0)


def area(subset: ResultSubset, policy: str) -> pd.Series:
    """Of the radar's polygon over the full scheme's, as jackknife values: one for each seed,
    whose mean is the area and whose spread gives its interval."""
    own, full = paired(subset, policy)

    def polygon(rows: FloatArray) -> float:
        halves = (pd.DataFrame(half, columns=own.columns) for half in np.hsplit(rows, 2))
        spokes = scores(*halves).to_numpy()
        return float(np.mean(spokes * np.roll(spokes, 1)))

    return pd.Series(jackknife_values(polygon, np.hstack([own, full])), own.index)


def radar_figure(subset: ResultSubset) -> Plot:
    means = {label: scores(*paired(subset, label)).tolist() for label in subset.policies}

    def draw(figure: Figure) -> None:
        radar = figure.add_subplot(1, 2, 1, projection="polar")
        assert isinstance(radar, PolarAxes)
        angles = np.pi / 4 + np.arange(len(_SPOKES) + 1) * 2 * np.pi / len(_SPOKES)
        for label, style in charts.line_styles(subset.policies).items():
            radar.plot(angles, [*means[label], means[label][0]], **style)
        radar.set_xticks(angles[:-1], _SPOKES.values())
        for angle, text in zip(angles, radar.get_xticklabels(), strict=False):
            text.set_horizontalalignment("left" if np.cos(angle) > 0 else "right")
        radar.set_ylim(0, 2.0)
        radar.set_yticks([0.5, 1, 1.5], ["", "1", "1.5"], size=7)
        radar.set_rlabel_position(0)
        plot_ablations(subset, figure.add_subplot(1, 2, 2))
        charts.legend_above(figure)

    caption = (
        "Left: further out is better. With x for a scheduler's mean and f for the full "
        "scheme's, a spoke is 2f/(f + x), or 2x/(f + x) for key efficiency, so "
        f"the full scheme is 1. Right: the cost, which the paper's radar leaves out "
        f"({subset.basis})."
    )
    return Plot("ablation-radar", caption, draw, (charts.WIDTH_IN, 3.7))


def _unless_idle(found: st.Judgement, label: str, subset: ResultSubset) -> st.Judgement:
    """For a claim about what the ablation `label` removes."""
    mechanisms = REMOVES[label]
    activities = (subset.activity(policy, *mechanisms) for policy in (SCHEME, label))
    return st.unless_idle(found, mechanisms[0], *activities)


def _largest_area(subset: ResultSubset) -> st.Judgement:
    return st.every({p: _unless_idle(st.below(area(subset, p), 1.0), p, subset) for p in ABLATIONS})


def _worse(label: str, metric: str, subset: ResultSubset, than: str = SCHEME) -> st.Judgement:
    if metric == P99:
        found = st.shorter_tail(subset.tail(than), subset.tail(label))
    else:
        judge = st.above if metric == EFFICIENCY else st.below
        found = judge(subset.values(than, metric), subset.values(label, metric), _UNITS[metric])
    return _unless_idle(found, label, subset)


def _worse_in(label: str, metrics: tuple[str, ...], subset: ResultSubset) -> st.Judgement:
    return st.every(
        {f"{_SPOKES[m]}, {SCHEME} against {label}": _worse(label, m, subset) for m in metrics}
    )


def _reserve_matters_most(subset: ResultSubset) -> st.Judgement:
    return st.every(
        {
            f"{_SPOKES[m]}, {other} against {NO_RESERVE}": _worse(NO_RESERVE, m, subset, other)
            for m in (P99, RECOVERY)
            for other in (SCHEME, *ABLATIONS)
            if other != NO_RESERVE
        }
    )


TOPIC = st.Topic(
    "Ablation",
    "ablation",
    "The paper does not say how its radar is scaled, so the table gives the plain differences. "
    + NOT_TUNED,
    (radar_figure, ablation_table),
    (
        st.Statement("The full scheme's radar area is larger than any ablation's", _largest_area),
        st.Statement("Removing the reserve harms P99 and recovery most", _reserve_matters_most),
        st.Statement(
            "Removing degradation lowers key efficiency and raises discards",
            partial(_worse_in, NO_DEGRADATION, (EFFICIENCY, DISCARDS)),
        ),
        st.Statement("Round robin in place of DRR raises P99", partial(_worse_in, WRR, (P99,))),
        st.Statement(
            "Removing the forecast harms all four", partial(_worse_in, NO_FORECAST, tuple(_SPOKES))
        ),
    ),
    headline=ablation_sentence,
    shown=2,
)
