"""The paper's "Overall effectiveness": delay by class, discards, key efficiency, and the cost."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from analysis.experiments.definition import BOUND
from analysis.experiments.measured import (
    ACTIVE,
    DISCARDS,
    EFFICIENCY,
    HEADINGS,
    P99,
    TIMEOUTS,
    headed,
)
from analysis.figures import charts
from analysis.report.content import Plot
from analysis.reproduce import statements as st
from analysis.reproduce.subset import (
    BASELINES,
    FIFO,
    PRIORITY,
    STATIC,
    ResultSubset,
)
from analysis.shocks.measures import SCHEME
from lyapunov_qkd.display.style import colour_of, plain
from lyapunov_qkd.display.tables import Table
from lyapunov_qkd.estimates import estimate

# As the paper prints them: P99 in seconds under priority and its scheme, and the cut in percent.
_P99 = {
    "Prot": (0.31, 0.14, 55),
    "Disp": (1.7, 0.9, 47),
    "Meas": (3.1, 1.9, 39),
    "Mkt": (29, 14, 52),
    "Log": (48, 22, 54),
}
_DISCARDS = {FIFO: 10.0, PRIORITY: 5.2, STATIC: 3.7, SCHEME: 1.8}
_TIMEOUTS = {FIFO: 8.5, SCHEME: 1.2}
_PER_BIT = {FIFO: 0.42, PRIORITY: 0.58, SCHEME: 0.81}
_EFFICIENCY_GAIN = {PRIORITY: 40, FIFO: 93}


def _bars(ax: Axes, subset: ResultSubset, metric: str, heading: str | None = None) -> None:
    """One row for each scheduler, with its interval and its mean in figures."""
    found = [subset.results.estimate(label, metric) for label in subset.policies]
    means, errors = [e.mean for e in found], np.nan_to_num([e.half_width for e in found])
    colours = [colour_of(label) for label in subset.policies]
    ax.barh(range(len(found)), means, 0.65, xerr=errors, color=colours, error_kw={"lw": 0.8})
    ax.set(xlabel=heading or HEADINGS[metric], xlim=(0, None))
    charts.name_rows(ax, subset.policies)
    charts.note_rows(ax, [f"{mean:.3g}" for mean in means], ticks=3)


def delay_figure(subset: ResultSubset) -> Plot:
    def draw(figure: Figure) -> None:
        classes = subset.scenario.classes
        axes = figure.subplots(2, len(classes), sharey=True, squeeze=False)
        for (top, bottom), kind in zip(axes.T, classes, strict=True):
            _bars(top, subset, f"classes.{kind.name}.{P99}", "P99 delay (s)")
            top.set_title(f"{plain(kind.name)}\ndeadline {kind.deadline_ms / 1000:g} s", size=9)
            _bars(bottom, subset, f"classes.{kind.name}.{DISCARDS}", HEADINGS[DISCARDS])

    caption = (
        "Top: P99 delay of the served messages, by class and scheduler. That flatters a scheduler "
        f"which loses many, so the share lost is below it ({subset.basis})."
    )
    return Plot("p99-by-class", caption, draw, (charts.WIDTH_IN, 5.2))


def delay_table(subset: ResultSubset) -> Table:
    headings = {f"delay_served.{q.lower()}_s": f"{q} (s)" for q in ("median", "P95", "P99")}
    headings |= headed(DISCARDS)
    rows = []
    for name in subset.scenario.table.names:
        for row in subset.rows({f"classes.{name}.{m}": text for m, text in headings.items()}):
            p99_s = subset.values(row["scheduler"], f"classes.{name}.delay_all.p99_s")
            never = int(np.isinf(p99_s).sum())
            cell = f"∞ on {never} of {len(p99_s)} seeds" if never else estimate(p99_s)
            rows.append({"class": name} | row | {"P99 of all (s)": cell})
    caption = (
        "Delay of served messages, and of all messages with a lost one counted as never "
        f"delivered ({subset.basis})."
    )
    return Table("delays", caption, rows, folded=True)


def discard_figure(subset: ResultSubset) -> Plot:
    def draw(figure: Figure) -> None:
        left, middle, right = figure.subplots(1, 3, sharey=True)
        for ax, metric in (left, DISCARDS), (middle, EFFICIENCY), (right, "cost"):
            _bars(ax, subset, metric)
        for row, label in enumerate(subset.policies):
            start, active = (subset.results.estimate(label, m).mean for m in (TIMEOUTS, ACTIVE))
            left.barh(
                row, active, 0.65, start, fc="white", ec=colour_of(label), hatch="/////", lw=0
            )
        if subset.has_bound:
            right.axvline(subset.results.estimate(BOUND).mean, **charts.BOUND_LINE)
        kinds = [
            Patch(fc="#777777", label="timeouts"),
            Patch(fc="white", ec="#777777", hatch="/////", lw=0, label="active drops"),
        ]
        handles = [*kinds, *right.get_legend_handles_labels()[0]]
        figure.legend(handles=handles, loc="outside upper center", ncols=3)

    caption = (
        "Discards, split into timeouts and active drops (dropped or refused); key efficiency; and "
        f"the cost J ({subset.basis})."
    )
    return Plot("discards-efficiency-cost", caption, draw, (charts.WIDTH_IN, 3.2))


def _p99_is(name: str, policy: str, paper_s: float, subset: ResultSubset) -> st.Judgement:
    found = st.beside(subset.results.estimate(policy, f"classes.{name}.{P99}"), "s")
    deadline_s = subset.scenario.classes[subset.scenario.table.index(name)].deadline_ms / 1000
    if paper_s > deadline_s:
        reason = f"A {name} message is discarded at {deadline_s:g} s, so none is delivered later"
        return st.Judgement(st.Agreement.IMPOSSIBLE, f"{found.measured}. {reason}")
    return found


def _efficiency_is(policy: str, per_bit: float, subset: ResultSubset) -> st.Judgement:
    found = st.beside(estimate(subset.values(policy, EFFICIENCY) / 1000))
    table = subset.scenario.table
    if table.critical.any() and per_bit * (least := table.cheapest_bits[table.critical].min()) > 1:
        reason = (
            f"It would leave {1 / per_bit:.1f} key bits for a message, and a one-time pad spends "
            f"one on every bit sent (here at least {least})"
        )
        return st.Judgement(st.Agreement.IMPOSSIBLE, f"{found.measured}. {reason}")
    return found


def _efficiency_gain(baseline: str, subset: ResultSubset) -> st.Judgement:
    lost = st.reduction(subset.values(SCHEME, EFFICIENCY), subset.values(baseline, EFFICIENCY))
    return st.beside(lost.scaled(-1), "%")


def _lowest_tails(subset: ResultSubset) -> st.Judgement:
    return st.every(
        {
            f"{name}, against {other}": st.shorter_tail(
                *(subset.tail(policy, f"classes.{name}.") for policy in (SCHEME, other))
            )
            for name in subset.scenario.table.names
            for other in BASELINES
        }
    )


def _tail_not_median(subset: ResultSubset) -> st.Judgement:
    def gain(metric: str) -> pd.Series:
        return subset.values(PRIORITY, metric) - subset.values(SCHEME, metric)

    return st.above(gain(P99), gain("delay_served.median_s"), "s")


def _protection_in_time(subset: ResultSubset) -> st.Judgement:
    return st.below(subset.values(SCHEME, f"classes.Prot.{DISCARDS}"), 1.0, "% lost", or_equal=True)


def _timeouts_fall_most(subset: ResultSubset) -> st.Judgement:
    saved = [subset.values(FIFO, m) - subset.values(SCHEME, m) for m in (TIMEOUTS, ACTIVE)]
    return st.above(saved[0], saved[1], "points")


TOPIC = st.Topic(
    "Overall effectiveness",
    "overall",
    "A delay is a whole number of slots, so schedulers often tie at one slot. For a class whose "
    "deadline is one slot, such as Prot, they always do. The paper gives no rates for "
    "static-quota, so its place beside priority follows from our tuning.",
    (delay_figure, delay_table, discard_figure),
    (
        st.win("key-aware has a lower P99 delay than each baseline in every class", _lowest_tails),
        st.win("Its gain over priority is larger at P99 than at the median", _tail_not_median),
        st.Statement(
            "Its Prot P99 is within 150 ms (taken with lost messages counted)", _protection_in_time
        ),
        st.win("It discards less than each baseline", partial(st.beats_baselines, DISCARDS, "%")),
        st.win(
            "Discards fall from fifo to priority, static-quota and key-aware",
            partial(st.in_order, DISCARDS, "%"),
        ),
        st.win("Against fifo it saves more in timeouts than in active drops", _timeouts_fall_most),
        st.win(
            "It has a higher key efficiency than each baseline",
            partial(st.beats_baselines, EFFICIENCY, "per kbit", better=st.above),
        ),
        *(
            st.Statement(f"{name} P99, {policy}", partial(_p99_is, name, policy, s), f"{s:g} s")
            for name, printed in _P99.items()
            for policy, s in zip((PRIORITY, SCHEME), printed[:2], strict=True)
        ),
        *(
            st.cut(f"{name} P99, cut from priority", SCHEME, PRIORITY, f"classes.{name}.{P99}", cut)
            for name, (_, _, cut) in _P99.items()
        ),
        *(st.number(f"Discards, {p}", p, DISCARDS, value, "%") for p, value in _DISCARDS.items()),
        *(st.number(f"Timeouts, {p}", p, TIMEOUTS, value, "%") for p, value in _TIMEOUTS.items()),
        *(
            st.Statement(
                f"Critical messages per key bit, {p}", partial(_efficiency_is, p, x), f"{x:g}"
            )
            for p, x in _PER_BIT.items()
        ),
        *(
            st.Statement(f"Key efficiency, gain over {p}", partial(_efficiency_gain, p), f"{x:g}%")
            for p, x in _EFFICIENCY_GAIN.items()
        ),
    ),
)
