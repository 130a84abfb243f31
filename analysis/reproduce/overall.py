"""The paper's "Overall effectiveness": delay by class, discards, key efficiency, and the cost."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from analysis.report.content import Plot
from analysis.reproduce import drawing, statements as st
from analysis.reproduce.subset import (
    ACTIVE,
    BASELINES,
    DISCARDS,
    EFFICIENCY,
    FIFO,
    METHODS,
    P99,
    PRIORITY,
    SCHEME,
    STATIC,
    TIMEOUTS,
    ResultSubset,
    colour,
)
from lyapunov_qkd.display.style import plain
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


def delay_figure(subset: ResultSubset) -> Plot:
    def draw(figure: Figure) -> None:
        classes = subset.scenario.classes
        axes = figure.subplots(2, len(classes), sharey=True, squeeze=False)
        for (top, bottom), kind in zip(axes.T, classes, strict=True):
            drawing.metric_bars(top, subset, f"classes.{kind.name}.{P99}", "P99 delay (s)")
            top.set_title(f"{plain(kind.name)}\ndeadline {kind.deadline_ms / 1000:g} s", size=9)
            drawing.metric_bars(bottom, subset, f"classes.{kind.name}.{DISCARDS}", "Discarded (%)")

    caption = (
        "Top: P99 delay of the served messages, by class and scheduler. That flatters a scheduler "
        f"which loses many, so the share lost is below it ({drawing.basis(subset)})."
    )
    return Plot("p99-by-class", caption, draw, (drawing.WIDTH_IN, 5.2))


def delay_table(subset: ResultSubset) -> Table:
    rows = []
    for name in subset.scenario.table.names:
        for label in subset.policies:
            found = partial(subset.values, label)
            row = {"class": name, "scheduler": label}
            over_all = found(f"classes.{name}.delay_all.p99_s")
            never = int(np.isinf(over_all).sum())
            rows.append(
                row
                | {
                    f"{which} (s)": estimate(
                        found(f"classes.{name}.delay_served.{which.lower()}_s")
                    )
                    for which in ("median", "P95", "P99")
                }
                | {
                    "discarded (%)": estimate(found(f"classes.{name}.{DISCARDS}")),
                    "P99 of all (s)": f"∞ on {never} of {len(over_all)} seeds"
                    if never
                    else estimate(over_all),
                }
            )
    caption = (
        "Delay of served messages, and of all messages with a lost one counted as never "
        f"delivered ({drawing.basis(subset)})."
    )
    return Table("delays", caption, rows, folded=True)


def discard_figure(subset: ResultSubset) -> Plot:
    def draw(figure: Figure) -> None:
        left, middle, right = figure.subplots(1, 3, sharey=True)
        timeouts = [subset.results.estimate(label, TIMEOUTS).mean for label in subset.policies]
        totals = {label: subset.results.estimate(label, DISCARDS) for label in subset.policies}
        drawing.bars(left, totals)
        for row, (label, total) in enumerate(totals.items()):
            active, start = total.mean - timeouts[row], timeouts[row]
            left.barh(row, active, 0.65, start, fc="white", ec=colour(label), hatch="/////", lw=0)
        left.set_xlabel(drawing.HEADINGS[DISCARDS])
        drawing.metric_bars(middle, subset, EFFICIENCY)
        drawing.metric_bars(right, subset, "cost")
        kinds = [
            Patch(fc="#777777", label="timeouts"),
            Patch(fc="white", ec="#777777", hatch="/////", lw=0, label="active drops"),
        ]
        handles = [*kinds, *right.get_legend_handles_labels()[0]]
        figure.legend(handles=handles, loc="outside upper center", ncols=3)

    caption = (
        "Discards, split into timeouts and active drops (dropped or refused); key efficiency; and "
        f"the cost J ({drawing.basis(subset)})."
    )
    return Plot("discards-efficiency-cost", caption, draw, (drawing.WIDTH_IN, 3.2))


def _deadline_s(subset: ResultSubset, name: str) -> float:
    return subset.scenario.classes[subset.scenario.table.index(name)].deadline_ms / 1000


def _p99_is(name: str, policy: str, paper_s: float, subset: ResultSubset) -> st.Judgement:
    found = st.beside(subset.results.estimate(policy, f"classes.{name}.{P99}"), "s")
    if paper_s > (deadline_s := _deadline_s(subset, name)):
        reason = f"A {name} message is discarded at {deadline_s:g} s, so none is delivered later"
        return st.impossible(reason, found.measured)
    return found


def _efficiency_is(policy: str, per_bit: float, subset: ResultSubset) -> st.Judgement:
    found = st.beside(estimate(subset.values(policy, EFFICIENCY) / 1000))
    table = subset.scenario.table
    if table.critical.any() and per_bit * (least := table.cheapest_bits[table.critical].min()) > 1:
        reason = (
            f"It would leave {1 / per_bit:.1f} key bits for a message, and a one-time pad spends "
            f"one on every bit sent (here at least {least})"
        )
        return st.impossible(reason, found.measured)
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


def _discards_fall(subset: ResultSubset) -> st.Judgement:
    series = [(p, subset.values(p, DISCARDS)) for p in METHODS]
    return st.every(st.falling(series, partial(st.below, unit="%")))


def _fewest_discards(subset: ResultSubset) -> st.Judgement:
    own = subset.values(SCHEME, DISCARDS)
    return st.every(
        {f"against {p}": st.below(own, subset.values(p, DISCARDS), "%") for p in BASELINES}
    )


def _timeouts_fall_most(subset: ResultSubset) -> st.Judgement:
    saved = [subset.values(FIFO, m) - subset.values(SCHEME, m) for m in (TIMEOUTS, ACTIVE)]
    return st.above(saved[0], saved[1], "points")


def _most_efficient(subset: ResultSubset) -> st.Judgement:
    own = subset.values(SCHEME, EFFICIENCY)
    return st.every(
        {f"against {p}": st.above(own, subset.values(p, EFFICIENCY), "per kbit") for p in BASELINES}
    )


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
        st.win("It discards less than each baseline", _fewest_discards),
        st.win("Discards fall from fifo to priority, static-quota and key-aware", _discards_fall),
        st.win("Against fifo it saves more in timeouts than in active drops", _timeouts_fall_most),
        st.win("It has a higher key efficiency than each baseline", _most_efficient),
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
