"""The paper's "Robustness under key regimes and switches"."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from analysis.report.content import Plot
from analysis.reproduce import drawing, statements as st
from analysis.reproduce.subset import (
    BASELINES,
    DISCARDS,
    FIFO,
    METHODS,
    P99,
    PRIORITY,
    RECOVERY,
    SCHEME,
    WITH_RESERVE,
    ResultSubset,
)
from lyapunov_qkd.display.tables import Table
from lyapunov_qkd.scenario.supply import REGIMES

FORESEEING = "key-aware-foreknowledge"
_DEPTH, _DURATION = "resilience.reserve.mean_depth", "resilience.reserve.mean_duration_s"
_Printed = Mapping[str, Sequence[float]]
# As the paper prints them, for normal, degraded and outage.
_P99_S = {FIFO: (2.4, 4.0, 7.5), PRIORITY: (1.6, 2.6, 4.8), SCHEME: (0.8, 1.3, 2.1)}
_P99_CUT = {FIFO: (67, 68, 72), PRIORITY: (50, 50, 56)}
_DISCARDS = {FIFO: (6.0, 11.0, 18.0), SCHEME: (1.0, 2.0, 3.5)}
_DISCARD_CUT = {FIFO: (80, 80, 80)}


def _regimes_of(subset: ResultSubset) -> list[str]:
    return [regime for regime in REGIMES if regime in set(subset.detail("regimes")["regime"])]


def violin_figure(name: str, metric: str, what: str, subset: ResultSubset) -> Plot:
    regimes = _regimes_of(subset)

    def draw(figure: Figure) -> None:
        axes = figure.subplots(1, len(regimes), sharey=True, squeeze=False)[0]
        for ax, regime in zip(axes, regimes, strict=True):
            part = subset.regime(regime)
            samples = {label: part.values(label, metric) for label in subset.causal_policies}
            drawing.violins(ax, samples)
            drawing.note_rows(ax, [f"{sample.dropna().mean():.3g}" for sample in samples.values()])
            ax.set(title=regime.capitalize(), xlabel=drawing.HEADINGS[metric])
        drawing.legend_above(figure)

    caption = (
        f"{what} in each supply regime. A dot is one seed, the figure is the mean, and the "
        f"scales differ ({subset.name})."
    )
    return Plot(name, caption, draw, (drawing.WIDTH_IN, 3.6))


def regime_table(subset: ResultSubset) -> Table:
    parts = {regime: subset.regime(regime) for regime in _regimes_of(subset)}
    headings = drawing.headed(P99, DISCARDS, "cost")
    rows = [
        {"regime": regime, "scheduler": label}
        | {heading: part.results.estimate(label, metric) for metric, heading in headings.items()}
        for regime, part in parts.items()
        for label in part.policies
    ]
    return Table("regimes", f"Each regime's values ({drawing.basis(subset)}).", rows, folded=True)


def recovery_figure(subset: ResultSubset) -> Plot:
    table = subset.detail("recoveries")

    def draw(figure: Figure) -> None:
        switches = dict(list(table.groupby(["before", "after"], sort=False)))
        panels = {f"{a.capitalize()} to\n{b}": part for (a, b), part in switches.items()}
        axes = figure.subplots(1, len(panels) + 1, sharey=True)
        for ax, (title, part) in zip(
            axes, ({"All\nswitches": table} | panels).items(), strict=True
        ):
            times = {p: part.loc[part["policy"] == p, "time_s"] for p in subset.policies}
            drawing.violins(ax, times, ticks=2)
            shares = [part.loc[part["policy"] == p, "censored"].mean() for p in subset.policies]
            drawing.note_rows(ax, [f"{share:.0%}" if share > 0 else "" for share in shares])
            ax.set(title=title, xlabel="Recovery (s)")
        drawing.legend_above(figure)

    caption = (
        "Time from a switch until every class meets its quota again, with foreknowledge "
        "and without. The percentage is the share that had not "
        "recovered by the next switch; those count at the regime's length, which understates "
        f"them ({subset.name})."
    )
    return Plot("recovery", caption, draw, (drawing.WIDTH_IN, 4.6))


def tail_figure(subset: ResultSubset) -> Plot:
    def draw(figure: Figure) -> None:
        drawing.tail_curves(figure.add_subplot(), subset)
        drawing.legend_above(figure)

    caption = (
        "CCDF of the critical classes' waiting time. A lost message is never delivered, so a "
        "curve levels off at the share lost, or leaves the figure if none is. The bars at the "
        f"right are the intervals of that share ({drawing.basis(subset)})."
    )
    return Plot("critical-ccdf", caption, draw, (drawing.WIDTH_IN, 3.8))


def reserve_figure(subset: ResultSubset) -> Plot:
    def draw(figure: Figure) -> None:
        ax = figure.add_subplot()
        for label in subset.causal_policies:
            duration_s, depth = subset.values(label, _DURATION), 100 * subset.values(label, _DEPTH)
            style = drawing.line_style(subset, label)
            style["label"] += "" if depth.notna().any() else " (none)"
            ax.plot(duration_s, depth, linestyle="", markersize=5, **style)
        if ax.dataLim.xmax > 0:
            drawing.log_axis(ax, "x")
        ax.set(xlabel="Mean duration of an activation (s)", ylabel="Mean depth (% of the reserve)")
        ax.set_ylim(-4, 104)
        drawing.legend_above(figure)

    caption = (
        "Reserve activations, one mark for each seed that has any. Reserves differ in size, "
        "so all schedulers are measured by one yardstick: critical messages paid for from the "
        f"bottom tenth of the store ({subset.name})."
    )
    return Plot("reserve-depth-duration", caption, draw, (drawing.WIDTH_IN, 3.6))


def resilience_table(subset: ResultSubset) -> Table:
    headings = {
        RECOVERY: "Recovery (s), at least",
        "resilience.recovery.censored_share": "Share not recovered",
        "resilience.reserve.count": "Activations",
        "resilience.reserve_in_outage.count": "Of those, in outage",
        _DEPTH: "Depth (share)",
        _DURATION: "Duration (s)",
        "resilience.own_reserve.count": "Activations of its own reserve",
    }
    return drawing.points_table("resilience", subset, headings)


def _ordered(subset: ResultSubset) -> st.Judgement:
    parts: dict[str, st.Judgement] = {}
    for regime in REGIMES:
        tails = [(p, subset.regime(regime).tail(p)) for p in METHODS]
        pairs = st.falling(tails, st.shorter_tail)
        parts |= {f"{regime}, {pair}": part for pair, part in pairs.items()}
    return st.every(parts)


def _quickest(subset: ResultSubset) -> st.Judgement:
    tails = {r: {p: subset.regime(r).tail(p) for p in METHODS} for r in REGIMES}
    return st.every(
        {
            f"{r}, against {p}": st.shorter_tail(tails[r][SCHEME], tails[r][p])
            for r in REGIMES
            for p in BASELINES
        }
    )


def _steadier(subset: ResultSubset) -> st.Judgement:
    def spread(regime: str, policy: str) -> pd.Series:
        return st.scatter(subset.regime(regime).values(policy, P99))

    return st.every(
        {
            f"{r}, against {p}": st.below(spread(r, SCHEME), spread(r, p), "s from the median")
            for r in REGIMES[:2]
            for p in BASELINES
        }
    )


def _fewer_discards(subset: ResultSubset) -> st.Judgement:
    lost = {r: [subset.regime(r).values(p, DISCARDS) for p in (SCHEME, FIFO)] for r in REGIMES}
    return st.every({regime: st.below(a, b, "%") for regime, (a, b) in lost.items()})


def _foreknowledge_helps_all(subset: ResultSubset) -> st.Judgement:
    times = {p: [subset.values(q, RECOVERY) for q in (f"{p}-foreknowledge", p)] for p in METHODS}
    return st.every({p: st.below(told, blind, "s") for p, (told, blind) in times.items()})


def _fastest_recovery(subset: ResultSubset) -> st.Judgement:
    own = subset.values(SCHEME, RECOVERY)
    return st.every(
        {f"against {p}": st.below(own, subset.values(p, RECOVERY), "s") for p in BASELINES}
    )


def _recovery_cut(policy: str, baseline: str, subset: ResultSubset) -> st.Judgement:
    for label in policy, baseline:
        subset.values(label, RECOVERY)  # says so if that scheduler was not run
    table = subset.detail("recoveries")
    medians = [drawing.by_seed(table, p, "time_s", "median") for p in (policy, baseline)]
    return st.beside(st.reduction(*medians), "%")


def _lightest_tail(subset: ResultSubset) -> st.Judgement:
    delays_s = drawing.critical_delays_s(subset)[1:-2]
    tails = {p: 100 * drawing.delay_tail(subset, p, delays_s) for p in METHODS}
    return st.every(
        {
            f"over {d:.3g} s, against {p}": st.below(tails[SCHEME][d], tails[p][d], "%", True)
            for p in BASELINES
            for d in delays_s
        }
    )


def _far_tail(baseline: str, beyond_s: float, factor: float, subset: ResultSubset) -> st.Judgement:
    """A lost message waits for ever, so past every deadline this compares the shares lost."""
    own, other = (
        drawing.delay_tail(subset, p, np.array([beyond_s]))[beyond_s] for p in (SCHEME, baseline)
    )
    found = st.below(100 * own, 100 * other / factor, "%")
    if factor == 1:
        return found
    return replace(found, measured=f"against {baseline}'s over {factor:g}: {found.measured}")


def _deeper_but_shorter(subset: ResultSubset) -> st.Judgement:
    """The paper's priority baseline has a reserve here."""
    depths = [100 * subset.values(p, _DEPTH) for p in (SCHEME, WITH_RESERVE)]
    durations = [subset.values(p, _DURATION) for p in (SCHEME, WITH_RESERVE)]
    parts = {
        f"deeper than {WITH_RESERVE}": st.above(depths[0], depths[1], "%"),
        f"shorter than {WITH_RESERVE}": st.below(durations[0], durations[1], "s"),
    }
    if any(part.verdict == st.Agreement.NOT_MEASURED for part in parts.values()):
        return st.Judgement(st.Agreement.CANNOT_TELL, "no seed has an activation of both")
    activity = subset.activity(SCHEME, "reserve", "preemption")
    return st.every({n: st.unless_idle(part, "reserve", activity) for n, part in parts.items()})


def _by_regime(
    what: str, metric: str, unit: str, values: _Printed, cuts: _Printed
) -> list[st.Statement]:
    claims = []
    for i, regime in enumerate(REGIMES):
        label = f"{what}, {regime}"
        found = [st.number(f"{label}, {p}", p, metric, x[i], unit) for p, x in values.items()]
        found += [
            st.cut(f"{label}, cut from {p}", SCHEME, p, metric, x[i]) for p, x in cuts.items()
        ]
        claims += [
            st.narrowed(claim, partial(ResultSubset.regime, regime=regime)) for claim in found
        ]
    return claims


TOPIC = st.Topic(
    "Regimes and switches",
    "regimes",
    "A message counts in the regime in which it is sent or discarded. The paper defines neither "
    "recovery nor a reserve's activation, so each caption gives the definition used here. A "
    "scheduler with foreknowledge raises its reserve ahead of a poorer regime; how far and how "
    "early was tuned for cost, and not for recovery.",
    (
        partial(violin_figure, "p99-by-regime", P99, "P99 delay of the served messages"),
        partial(violin_figure, "discards-by-regime", DISCARDS, "Discards"),
        regime_table,
        recovery_figure,
        tail_figure,
        reserve_figure,
        resilience_table,
    ),
    (
        st.win(
            "In each regime P99 falls from fifo to priority, static-quota and key-aware", _ordered
        ),
        st.win("In each regime key-aware has a lower P99 than each baseline", _quickest),
        st.win("key-aware's P99 varies least by seed, when normal or degraded", _steadier),
        st.win("It discards less than fifo in each regime", _fewer_discards),
        st.Statement(
            "Foreknowledge shortens recovery for all schedulers", _foreknowledge_helps_all
        ),
        st.win("key-aware recovers sooner than each baseline", _fastest_recovery),
        st.win("Its CCDF of critical waiting is nowhere above a baseline's", _lightest_tail),
        st.win("Beyond 5 s that CCDF is a tenth of fifo's", partial(_far_tail, FIFO, 5.0, 10)),
        st.win("Beyond 3 s it is below priority's", partial(_far_tail, PRIORITY, 3.0, 1)),
        st.Statement(
            "Its reserve activations are deeper but shorter than priority's", _deeper_but_shorter
        ),
        *_by_regime("P99", P99, "s", _P99_S, _P99_CUT),
        *_by_regime("Discards", DISCARDS, "%", _DISCARDS, _DISCARD_CUT),
        st.cut("Recovery of key-aware, cut by foreknowledge", FORESEEING, SCHEME, RECOVERY, 20),
        st.Statement(
            "Median recovery, cut from priority, with foreknowledge",
            partial(_recovery_cut, FORESEEING, f"{PRIORITY}-foreknowledge"),
            "35% to 45%",
        ),
        st.Statement(
            "Median recovery, cut from priority, without it",
            partial(_recovery_cut, SCHEME, PRIORITY),
            "30% to 40%",
        ),
    ),
)
